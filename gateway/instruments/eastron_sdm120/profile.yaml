description: Single-phase energy meter
manufacturer: Eastron
model: SDM120

device:
  max_read: 80
  read_unlisted: false

defaults: {table: input, type: float32}

poll: [voltage, current, power, apparent_power, reactive_power, power_factor, frequency, import_energy, export_energy, total_energy]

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
  phase_angle: {address: 36, unit: °, description: Phase angle; not in every protocol sheet}
  import_reactive_energy: {address: 76, unit: kvarh, description: Reactive energy imported}
  export_reactive_energy: {address: 78, unit: kvarh, description: Reactive energy exported}
  total_reactive_energy: {address: 344, unit: kvarh, description: Total reactive energy}
  power_demand: {address: 84, unit: W, description: Demand of active power}
  max_power_demand: {address: 86, unit: W, description: Highest demand of active power}
  import_power_demand: {address: 88, unit: W, description: Demand of imported power}
  max_import_power_demand: {address: 90, unit: W, description: Highest demand of imported power}
  export_power_demand: {address: 92, unit: W, description: Demand of exported power}
  max_export_power_demand: {address: 94, unit: W, description: Highest demand of exported power}
  current_demand: {address: 258, unit: A, description: Demand of current}
  max_current_demand: {address: 264, unit: A, description: Highest demand of current}
