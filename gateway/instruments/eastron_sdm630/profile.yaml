description: Three-phase energy meter
manufacturer: Eastron
model: SDM630

device:
  max_read: 80
  read_unlisted: false

defaults: {table: input, type: float32}

tags:
  current: {address: 48, unit: A, description: Sum of the phase currents}
  power: {address: 52, unit: W, description: Active power of all phases}
  apparent_power: {address: 56, unit: VA, description: Apparent power of all phases}
  reactive_power: {address: 60, unit: var, description: Reactive power of all phases}
  power_factor: {address: 62, description: Power factor of all phases}
  frequency: {address: 70, unit: Hz, description: Frequency}
  import_energy: {address: 72, unit: kWh, description: Active energy imported on all phases}
  export_energy: {address: 74, unit: kWh, description: Active energy exported on all phases}
  total_energy: {address: 342, unit: kWh, description: Total active energy of all phases}

groups:
  - repeat: {to: 3, stride: 2}
    tags:
      voltage_l{n}: {address: 0, unit: V, description: "Voltage of L{n} to neutral"}
      current_l{n}: {address: 6, unit: A, description: "Current of L{n}"}
      power_l{n}: {address: 12, unit: W, description: "Active power of L{n}"}
      apparent_power_l{n}: {address: 18, unit: VA, description: "Apparent power of L{n}"}
      reactive_power_l{n}: {address: 24, unit: var, description: "Reactive power of L{n}"}
      power_factor_l{n}: {address: 30, description: "Power factor of L{n}"}
      import_energy_l{n}: {address: 346, unit: kWh, description: "Active energy imported on L{n}"}
      export_energy_l{n}: {address: 352, unit: kWh, description: "Active energy exported on L{n}"}
      total_energy_l{n}: {address: 358, unit: kWh, description: "Total active energy of L{n}"}
