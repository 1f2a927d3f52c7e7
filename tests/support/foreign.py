"""Other programs' files, and what their imports read."""

from gateway.codec.counters import Counters
from gateway.codec.field import BIT_TABLES
from gateway.codec.sample import all_in_full
from gateway.config import load_config
from gateway.modbus.requests import pack_bits
from gateway.polling.planner import Planner
from gateway.simulator.device import to_bytes

HOME_ASSISTANT = """\
modbus:
  - name: Heat pump
    type: tcp
    host: 192.0.2.1
    port: 502
    sensors:
      - name: Außen °C
        address: &outside 1
        scale: 0.1
        precision: 1
        unit_of_measurement: °C
        min_value: -40
      - {name: Pair, address: 2, data_type: custom, structure: ">bBf", count: 3, slave: 2}
    switches:
      - {name: Boost, address: 9, command_on: 0xAA, verify: {address: 10}}
    covers:
      - {name: Flap, address: 11}
    climates:
      - name: Room
        address: 20
        target_temp_register: 21
        hvac_mode_register: {address: 22, values: {state_off: 0, state_heat: [1, 2]}}
script:
  calibrate:
    sequence:
      - action: modbus.write_register
        data: {hub: Heat pump, address: 30, value: 1}
"""

TELEGRAF = """\
[agent]
  interval = "1m30s"

[[inputs.modbus]]
  name = "Zähler"
  controller = "tcp://192.0.2.1:502"
  slave_id = 1
  holding_registers = [
    { name = "volts", byte_order = "AB", data_type = "UINT16", scale = 0.1, address = [0] },
    { name = "energy", byte_order = "CDAB", data_type = "UFIXED", scale = 0.1, address = [1, 2] },
  ]

[[inputs.modbus]]
  name = "line"
  controller = "file:///dev/ttyNONE"
  configuration_type = "request"
  [[inputs.modbus.request]]
    slave_id = 2
    register = "input"
    fields = [{ address = 0, name = "half", type = "FLOAT16" }]
    [inputs.modbus.request.tags]
      room = "attic"
"""


def load_text(text, folder, **environ):
    (folder / "imported.yaml").write_text(text)
    config = load_config(folder / "imported.yaml", "run", environ)
    assert not config.warnings
    return config.devices


def values_of(device, **tables):
    """One poll of a device whose tables hold these lists, from address 0 on."""
    planner = Planner(device, [device.tags[it] for it in device.polled])
    replies = []
    for table, start, end in (it.span for it in planner.plan.blocks):
        words = [*tables.get(table, []), *[0] * end][start:end]
        replies.append(pack_bits([*map(bool, words)]) if table in BIT_TABLES else to_bytes(words))
    samples = all_in_full(planner.plan.decode(replies))
    planner.derivation.finish(samples, Counters(), None)
    return {name: it.get("label", it["value"]) for name, it in samples.items()}
