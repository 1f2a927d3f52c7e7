description: Single-phase energy meter
manufacturer: Eastron
model: SDM120

device:
  max_read: 80
  read_unlisted: false

defaults: {table: input, type: float32}

tags:
  voltage: {address: 0, unit: V, description: Voltage}
  current: {address: 6, unit: A, description: Current}
  power: {address: 12, unit: W, description: Active power}
  apparent_power: {address: 18, unit: VA, description: Apparent power}
  reactive_power: {address: 24, unit: var, description: Reactive power}
  power_factor: {address: 30, description: Power factor}
  frequency: {address: 70, unit: Hz, description: Frequency}
  import_energy: {address: 72, unit: kWh, description: Active energy imported}
  export_energy: {address: 74, unit: kWh, description: Active energy exported}
  total_energy: {address: 342, unit: kWh, description: Total active energy}
