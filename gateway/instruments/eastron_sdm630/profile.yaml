description: Three-phase energy meter
manufacturer: Eastron
model: SDM630

device:
  max_read: 80
  read_unlisted: false

defaults: {table: input, type: float32}

poll: [current, power, apparent_power, reactive_power, power_factor, frequency, import_energy, export_energy, total_energy]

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
    poll:
      - voltage_l{n}
      - current_l{n}
      - power_l{n}
      - apparent_power_l{n}
      - reactive_power_l{n}
      - power_factor_l{n}
      - import_energy_l{n}
      - export_energy_l{n}
      - total_energy_l{n}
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

  # The rest are polled only when asked for.
  - tags:
      line_voltage_l1_l2: {address: 200, unit: V, description: Voltage between L1 and L2}
      line_voltage_l2_l3: {address: 202, unit: V, description: Voltage between L2 and L3}
      line_voltage_l3_l1: {address: 204, unit: V, description: Voltage between L3 and L1}
      average_line_voltage: {address: 206, unit: V, description: Average voltage between the phases}
      average_voltage: {address: 42, unit: V, description: Average voltage to neutral}
      average_current: {address: 46, unit: A, description: Average of the phase currents}
      neutral_current: {address: 224, unit: A, description: Current in the neutral}
      phase_angle: {address: 66, unit: °, description: Phase angle of all phases}
      negated_power_factor: {address: 254, description: The power factor with the opposite sign; not in every protocol sheet}
      import_reactive_energy: {address: 76, unit: kvarh, description: Reactive energy imported on all phases}
      export_reactive_energy: {address: 78, unit: kvarh, description: Reactive energy exported on all phases}
      total_reactive_energy: {address: 344, unit: kvarh, description: Total reactive energy of all phases}
      apparent_energy: {address: 80, unit: kVAh, description: Apparent energy of all phases}
      ampere_hours: {address: 82, unit: Ah, description: Current summed over time}
      power_demand: {address: 84, unit: W, description: Demand of active power}
      max_power_demand: {address: 86, unit: W, description: Highest demand of active power}
      apparent_power_demand: {address: 100, unit: VA, description: Demand of apparent power}
      max_apparent_power_demand: {address: 102, unit: VA, description: Highest demand of apparent power}
      neutral_current_demand: {address: 104, unit: A, description: Demand of current in the neutral}
      max_neutral_current_demand: {address: 106, unit: A, description: Highest demand of current in the neutral}
      average_voltage_thd: {address: 248, unit: "%", description: Average THD of the voltages to neutral}
      average_current_thd: {address: 250, unit: "%", description: Average THD of the phase currents}
      line_voltage_thd_l1_l2: {address: 334, unit: "%", description: THD of the voltage between L1 and L2}
      line_voltage_thd_l2_l3: {address: 336, unit: "%", description: THD of the voltage between L2 and L3}
      line_voltage_thd_l3_l1: {address: 338, unit: "%", description: THD of the voltage between L3 and L1}
      average_line_voltage_thd: {address: 340, unit: "%", description: Average THD of the voltages between the phases}
  - repeat: {to: 3, stride: 2}
    tags:
      phase_angle_l{n}: {address: 36, unit: °, description: "Phase angle of L{n}"}
      voltage_thd_l{n}: {address: 234, unit: "%", description: "THD of the voltage of L{n} to neutral"}
      current_thd_l{n}: {address: 240, unit: "%", description: "THD of the current of L{n}"}
      current_demand_l{n}: {address: 258, unit: A, description: "Demand of current on L{n}"}
      max_current_demand_l{n}: {address: 264, unit: A, description: "Highest demand of current on L{n}"}
      import_reactive_energy_l{n}: {address: 364, unit: kvarh, description: "Reactive energy imported on L{n}"}
      export_reactive_energy_l{n}: {address: 370, unit: kvarh, description: "Reactive energy exported on L{n}"}
      total_reactive_energy_l{n}: {address: 376, unit: kvarh, description: "Total reactive energy of L{n}"}
