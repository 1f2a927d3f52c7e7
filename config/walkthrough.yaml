# yaml-language-server: $schema=schema.json
#
# The plant of docs/getting-started/commissioning.md. `tagbridge simulate config/walkthrough.yaml`
# puts it on a serial port. It gives away the answers that the walk-through sets out to find.

gateway:
  id: walkthrough

buses:
  line1: {serial: /tmp/ttyWALK, baud: 9600}

devices:
  meter:
    bus: line1
    unit_id: 3
    order: CDAB
    addressing: modicon
    tags_file: walkthrough.csv
  thermostat:
    bus: line1
    unit_id: 7
    tags:
      temperature: {address: 0, type: int16, scale: 0.1, unit: °C}
