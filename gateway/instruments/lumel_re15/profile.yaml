description: Temperature and process controller with 15 set point programs
manufacturer: Lumel
model: RE15

device:
  timeout: 1.2s  # it may take a whole second to begin its reply
  read_unlisted: false  # 4051 does not exist

definitions:
  # The operator can move the decimal point at any time, so these limits are in display digits.
  - &level {decimals_from: decimal_point, raw_min: -999, raw_max: 9999}
  - &band {decimals_from: decimal_point, raw_min: 0, raw_max: 999}
  - &signals {0: 0-20 mA, 1: 4-20 mA, 2: 0-10 V, 3: 0-5 V}
  - &combined {from: input_2_function, is: 2..4}
  - &remote {from: setpoint_source, is: 2}

defaults: {type: int16}

poll:
  - input_1
  - input_2
  - process_value
  - setpoint
  - active_setpoint
  - control_signal_?
  - output_?
  - manual
  - soft_start
  - program_mode
  - program_running
  - program_blocked
  - binary_input
  - current_segment
  - segment_time_left
  - cycles_left

groups:
  # Measured values
  - tags:
      input_1:
        address: 4775
        decimals_from: decimal_point
        description: Measured value of the main input
        status:
          - {from: input_1_under_range, reason: under_range}
          - {from: input_1_over_range, reason: over_range}
      input_2:
        address: 4776
        decimals_from: decimal_point
        description: Measured value of the additional input
        status:
          - {from: input_2_under_range, reason: under_range}
          - {from: input_2_over_range, reason: over_range}
      process_value:
        address: 4777
        decimals_from: decimal_point
        description: The value under control
        status:
          - {from: input_1_under_range, reason: under_range}
          - {from: input_1_over_range, reason: over_range}
          - {from: input_2_under_range, reason: under_range, only_when: *combined}
          - {from: input_2_over_range, reason: over_range, only_when: *combined}
      active_setpoint:
        address: 4778
        decimals_from: decimal_point
        description: The set point in force
        status:
          - {from: input_2_under_range, reason: under_range, only_when: *remote}
          - {from: input_2_over_range, reason: over_range, only_when: *remote}
      control_signal_1: {address: 4779, scale: 0.1, unit: "%", description: Control signal Y1 of the main loop}
      control_signal_2: {address: 4780, scale: 0.1, unit: "%", description: Control signal Y2 of the auxiliary loop}
      current_segment: {address: 4781, description: The segment that the program is in}
      segment_time_left: {address: 4782, description: Time until that segment ends}
      cycles_left: {address: 4783, description: Cycles until the program ends}

  # The state register
  - defaults: {address: 4774, type: uint16}
    tags:
      device_state: {description: All 16 state bits as one number}
      input_1_under_range: {bit: 0, internal: true, description: The main input is below its range or shorted}
      input_1_over_range: {bit: 1, internal: true, description: The main input is above its range or open}
      input_2_under_range: {bit: 2, internal: true, description: The additional input is below its range}
      input_2_over_range: {bit: 3, internal: true, description: The additional input is above its range}
      manual: {bit: 8, description: The controller is in manual mode}
      soft_start: {bit: 9, description: The set point is ramping}
      program_mode: {bit: 10, description: The set point comes from a program}
      program_running: {bit: 11, description: The program is running}
      program_blocked: {bit: 12, description: The program waits because the deviation is too large}
      binary_input: {bit: 13, description: The binary input is closed}
      decimal_point: {bits: [14, 15], invalid: 3, internal: true, description: Decimal places in force}
    groups:
      - repeat: {to: 4}
        tags:
          output_{n}: {bit: "{n+3}", description: "Output {n} is on"}

  # Settings
  - defaults: {access: rw}
    tags:
      input_1_type:
        address: 4000
        description: Sensor or signal at the main input
        enum:
          0: Pt100
          1: Pt1000
          2: Ni100
          3: Cu100
          4: J
          5: T
          6: K
          7: S
          8: R
          9: B
          10: E
          11: N
          12: chromel-copel
          13: 0-400 ohm
          14: 0-20 mA
          15: 4-20 mA
          16: 0-10 V
          17: 0-5 V
      input_1_wiring: {address: 4001, enum: {0: 2-wire, 1: 3-wire}, description: How a resistance sensor is connected}
      line_resistance: {address: 4002, scale: 0.1, min: 0, max: 20, unit: Ω, description: Resistance of the sensor's leads}
      cold_junction:
        address: 4003
        scale: 0.1
        min: -0.1
        max: 50.1
        description: Fixed cold junction temperature; -0.1 and 50.1 select automatic compensation
      decimal_places: {address: 4004, min: 0, max: 2, description: Decimal places; 2 needs a linear input}
      input_1_offset: {<<: *level, address: 4005, raw_max: 999, description: Correction added to the measured value}
      input_1_low: {<<: *level, address: 4006, description: Lower end of the main input's range}
      input_1_high: {<<: *level, address: 4007, description: Upper end of the main input's range}
      input_2_low: {<<: *level, address: 4008, description: Lower end of the additional input's range}
      input_2_high: {<<: *level, address: 4009, description: Upper end of the additional input's range}
      input_2_type:
        address: 4010
        description: Signal at the additional input
        enum: {0: 0-20 mA, 1: 4-20 mA, 2: 0-10 V, 3: 0-5 V, 4: 0-100 ohm, 5: 0-1000 ohm}
      input_2_function:
        address: 4011
        description: What the additional input is used for
        enum: {0: setpoint, 1: measurement, 2: sum, 3: difference, 4: mean}
      binary_input_function:
        address: 4012
        description: What the binary input does
        enum: {0: unused, 1: stop_control, 2: manual, 3: end_program, 4: hold_program}
      setpoint_source:
        address: 4021
        description: Where the set point comes from
        enum: {0: constant, 1: program, 2: input_2}
      setpoint: {<<: *level, address: 4022, description: The constant set point}
      soft_start_rate: {address: 4023, scale: 0.1, min: 0, max: 99.9, description: Ramp rate of the set point in a soft start}
      selected_program: {address: 4024, min: 1, max: 15, description: The program to run}
      program_control:
        address: 4025
        description: Stops, continues or restarts the program; a restart never reads back
        enum: {0: stop, 1: continue, 2: restart}
        write: {unverified: [2]}
      proportional_band: {address: 4026, scale: 0.1, min: 0, max: 999.9, description: Proportional band}
      integral_time: {address: 4027, min: 0, max: 3600, description: Integral time}
      derivative_time: {address: 4028, min: 0, max: 1000, description: Derivative time}
      cycle_time: {address: 4029, min: 1, max: 250, description: Switching period of the output}
      hysteresis: {<<: *band, address: 4030, description: Hysteresis of on-off control}
      auxiliary_proportional_band: {address: 4031, scale: 0.1, min: 0, max: 999.9, description: Proportional band of the auxiliary loop}
      auxiliary_integral_time: {address: 4032, min: 0, max: 3600, description: Integral time of the auxiliary loop}
      auxiliary_derivative_time: {address: 4033, min: 0, max: 1000, description: Derivative time of the auxiliary loop}
      auxiliary_cycle_time: {address: 4034, min: 1, max: 250, description: Switching period of the auxiliary loop}
      auxiliary_hysteresis: {<<: *band, address: 4035, description: Hysteresis of the auxiliary loop}
      dead_band: {<<: *band, address: 4036, description: Neutral zone of three-state control}
      control_action: {address: 4037, enum: {0: reverse, 1: direct}, description: Direction of control}
      manual_reset: {address: 4038, scale: 0.1, min: 0, max: 100, unit: "%", description: Bias of the control signal while the integral time is 0}
      resume_control: {address: 4052, type: bool, description: Constant control goes on after a power cut}
      autotune: {address: 4053, enum: {0: "off", 1: identification, 2: oscillation}, description: Self-tuning method}
    groups:
      - repeat: {to: 2, stride: 1}
        tags:
          analog_output_{n}_range: {address: 4013, enum: *signals, description: "Signal of analog output {n}"}
          bargraph_{n}:
            address: 4019
            description: What bar graph {n} shows
            enum: {0: control_signal_1, 1: control_signal_2, 2: input_1, 3: input_2, 4: setpoint}
      - repeat: {to: 4, stride: 3}
        tags:
          output_{n}_function:
            address: 4015
            stride: 1
            min: 0
            max: 18
            description: What drives output {n}; the labels are the display's symbols
            enum: {0: unused, 1: Y1, 2: Y2-c, 3: Y2-S, 6: dbh, 7: dbl, 8: dbhl, 9: db, 12: Eout, 13: EOP, 18: trSP}
          alarm_{n}_setpoint: {<<: *level, address: 4039, description: "Threshold of the alarm on output {n}"}
          alarm_{n}_hysteresis: {<<: *band, address: 4040, description: "Hysteresis of the alarm on output {n}"}
          alarm_{n}_latch: {address: 4041, type: bool, description: "The alarm on output {n} is stored"}

  # Programs
  - repeat: {index: p, to: 15, stride: 48}
    defaults: {access: rw}
    tags:
      program_{p}_cycles: {address: 4054, min: 1, max: 99, description: How many times the program runs}
      program_{p}_blocking_band: {<<: *band, address: 4055, description: The deviation at which the program waits}
      program_{p}_resume: {address: 4056, type: bool, description: The program goes on after a power cut}
    groups:
      - repeat: {index: s, to: 15, stride: 3}
        tags:
          program_{p}_segment_{s}_rate:
            address: 4057
            scale: 0.1
            min: 0
            max: 99.9
            description: Ramp rate of the set point; 0 makes the segment a hold
          # A condition takes whole numbers, and a rate of 0.5 is a ramp too.
          program_{p}_segment_{s}_rate_tenths:
            address: 4057
            access: r
            internal: true
            description: The ramp rate, unscaled
          program_{p}_segment_{s}_setpoint:
            <<: *level
            address: 4058
            valid_when: {from: "program_{p}_segment_{s}_rate_tenths", is: 1..999}
            description: Set point at the end of a ramp
          program_{p}_segment_{s}_hold_time:
            address: 4058
            min: 0
            max: 999
            valid_when: {from: "program_{p}_segment_{s}_rate_tenths", is: 0}
            description: Length of a hold
          program_{p}_segment_{s}_blocking: {address: 4059, bit: 4, description: The blocking band applies in this segment}
        groups:
          - repeat: {to: 4}
            tags:
              program_{p}_segment_{s}_output_{n}: {address: 4059, bit: "{n-1}", description: "Output {n} is on in this segment"}
