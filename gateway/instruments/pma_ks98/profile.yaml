# From PMA's "KS 98-1 Modbus", 9499-040-88718; section numbers are that manual's.
#
# The datum at integer address A is also a float32 at 0x8000 + 2 x A. Analog values are read there,
# so their shifts, strides and addresses below are twice the manual's.
description: Multifunction unit with controllers, programmers and free function blocks
manufacturer: PMA
model: KS 98-1

device:
  narrow_on: [4]  # the request exceeds a buffer whose size is not stated
  write_function: 16
  quirks: [unit_zero]  # the front port

options:
  controllers:
    description: How many CONTR, CONTR+ and PIDMA blocks the engineering has
    type: integer
    max: 30
    default: 1
  programmers:
    description: How many APROG and DPROG blocks the engineering has
    type: integer
    max: 40
    default: 0
  l1read: {description: The numbers of the L1READ blocks, type: list, min: 1, max: 20}
  l1write: {description: The numbers of the L1WRIT blocks, type: list, min: 1, max: 20, excludes: l1read}
  mbdata: {description: The numbers of the MBDATA blocks, type: list, min: 56, max: 60}

definitions:
  # A float is the same datum as its integer, so it may hold the integer's marks as well.
  - &float {type: float32, invalid: [-1.5e37, -32000, -32500]}
  - &failed {from: "controller_{n}_sensor_fail", reason: sensor_failure}
  # The bit does not say which of a controller's three inputs it means.
  - &maybe_failed {from: "controller_{n}_sensor_fail", quality: uncertain, reason: sensor_failure}
  - &modules
    0: none
    46: thermocouple input
    47: current output
    48: voltage output
    49: digital I/O
    76: frequency input
    77: resistance input
    78: voltage input

# What an undefined address reads as: -32000 by the text, -32500 by the example.
defaults: {type: int16, invalid: &undefined [-32000, -32500]}

groups:
  # 4.1: the device
  - poll: [device_state, safety_state, sensor_error, eeprom_error]
    tags:
      status_1: {address: 0x01, description: Device status word 1}
      sensor_error: {address: 0x01, bit: 0, description: Some sensor has failed}
      configuring: {address: 0x01, bit: 1, description: In configuration mode}
      in_safety_state: {address: 0x01, bit: 2, description: The safety state is active}
      eeprom_error: {address: 0x01, bit: 3, description: EEPROM fault}
      power_fail_check_active: {address: 0x01, bit: 4, description: The power-fail check is active}
      parameters_updated: {address: 0x01, bit: 5, description: A parameter has been updated}
      status_2: {address: 0x02, description: Device status word 2}
      engineering_present: {address: 0x02, bit: 0, description: An engineering is loaded}
      wiring_finished: {address: 0x02, bit: 1, description: The engineering's wiring is complete}
      parameter_menu_locked: {address: 0x02, bit: 2, description: The panel hides the parameters}
      configuration_menu_locked: {address: 0x02, bit: 3, description: The panel hides the configuration}
      main_menu_locked: {address: 0x02, bit: 4, description: The panel hides the main menu}
      field_port_read_only: {address: 0x02, bit: 5, description: The field port takes no writes}
      password_state:
        address: 0x16
        enum: {0: no password, 1: logged in, 2: logged out}
        description: State of the password protection
      basic_hardware: {address: 0x20, description: "2101: four relays; 2121: two current outputs, two relays; 2199: extended"}
      option_cards: {address: 0x21, description: "Four digits: two for option card B, two for card C"}
      software_options: {address: 0x22, description: Software options (unused)}
      software_code: {address: 0x23, description: Digits 7 to 10 of the software code number}
      software_version: {address: 0x24, description: Digits 11 and 12 of the software code number}
      operating_version: {address: 0x25, description: Version of the operator interface}
      eeprom_version: {address: 0x26, description: EEPROM version (unused)}
      hardware_code: {address: 0x27, description: Digits 6 to 9 of the hardware code number}
      modular_card: {address: 0x2C, type: bool, description: The modular option card C is fitted}
      engineering_length: {address: 0x2E, unit: B, description: Engineering memory in use; readable online}
  - repeat: {to: 4, stride: 1}
    tags:
      module_{n}: {address: 0x28, enum: *modules, description: "Module in slot {n} of option card C"}

  - defaults: {access: rw}
    tags:
      local_change: {address: 0x07, type: bool, max: 0, description: Parameters were changed locally; write false to clear}
      power_fail_check: {address: 0x0B, type: bool, min: 1, description: Power-fail check; write true to activate}
      clock_year:
        address: 0x30
        min: 0
        max: 2069
        write: {allowed: [0..99, 1970..2069]}
        verify: false  # it may read back in the other form
        description: "Clock: year, as 0-99 or 1970-2069"
      clock_month: {address: 0x31, min: 1, max: 12, description: "Clock: month"}
      clock_day: {address: 0x32, min: 1, max: 31, description: "Clock: day"}
      clock_hour: {address: 0x33, min: 0, max: 23, description: "Clock: hour"}
      clock_minute: {address: 0x34, min: 0, max: 59, description: "Clock: minute"}
      lock_parameter_menu: {address: 0x35, type: bool, description: Hide parameters and configuration on the panel}
      lock_configuration_menu: {address: 0x36, type: bool, description: Hide the configuration on the panel}
      lock_main_menu: {address: 0x37, type: bool, description: Hide the main menu and all below it on the panel}
      mains_frequency: {address: 0x43, enum: {0: 50 Hz, 1: 60 Hz}, description: Mains frequency}
      language: {address: 0x44, enum: {0: German, 1: English, 2: French}, description: Panel language}
      can_start_delay: {address: 0x48, min: 0, max: 10, description: CAN delay after power-on}

  - defaults: {access: rw, dangerous: true}
    tags:
      device_state:
        address: 0x05
        enum: {0: online, 1: configuration, 2: abort}
        write: {unverified: 2}
        description: Operating state; abort leaves configuration mode and drops its changes
      safety_state: {address: 0x06, type: bool, description: Safety state}
      delete_engineering: {address: 0x08, type: bool, min: 1, description: Write true to erase the engineering}
      finish_wiring: {address: 0x09, type: bool, min: 1, description: Write true to complete the wiring}
      debug_mode: {address: 0x0A, min: 0, max: 127, description: "Debug mode, one bit per input block"}
      debug_dinput: {address: 0x0A, bit: 6, description: Debug mode of DINPUT}
      lock_field_port: {address: 0x0C, type: bool, description: Make the field port read-only}
      field_address: {address: 0x10, min: 1, max: 247, verify: false, description: The field port's unit id; a write locks it}
      field_address_locked: {address: 0x11, type: bool, description: field_address takes no write}
      password_mode: {address: 0x14, min: 0, max: 3, description: What the password protects on the ports}
      password_attempts: {address: 0x15, min: 0, max: 99, description: Wrong passwords allowed before the engineering is erased}
      protocol:
        address: 0x40
        enum: {0: ISO 1745, 1: Profibus DP, 2: Interbus S, 3: Modbus}
        verify: false
        description: The field port's protocol
      baud_rate:
        address: 0x41
        enum: {0: not adjustable, 1: 2400 Bd, 2: 4800 Bd, 3: 9600 Bd, 4: 19200 Bd}
        min: 1
        max: 4
        verify: false
        description: The field port's speed
      device_address: {address: 0x42, min: 1, max: 247, verify: false, description: The field port's unit id}
      can_node_id: {address: 0x45, min: 1, max: 24, description: CAN node number; 1 is the network master}
      can_baud_rate:
        address: 0x46
        enum: {0: 10 kBd, 1: 20 kBd, 2: 50 kBd, 3: 100 kBd, 4: 125 kBd, 5: 250 kBd, 6: 500 kBd, 7: 800 kBd, 8: 1000 kBd}
        description: CAN speed
      offline_outputs:
        address: 0x47
        enum: {0: switch off, 1: freeze}
        description: What the outputs do on entering configuration mode
    groups:
      - repeat: {over: [1, 3, 4, 5, 6]}
        tags:
          debug_ainp{n}: {address: 0x0A, bit: "{n-1}", description: "Debug mode of AINP{n}"}

  # 4.2.1: L1WRIT blocks
  - repeat: {over: l1write, stride: 9}
    shift: 0x50
    defaults: {access: rw}
    tags:
      l1write_{n}_z: {address: 0, min: 0, max: 32767, description: All digital outputs; z1 is bit 0}
    groups:
      - repeat: {index: k, to: 15}
        tags:
          l1write_{n}_z{k}: {address: 0, bit: "{k-1}", description: "Digital output z{k}"}
  - repeat: {over: l1write, stride: 18}
    shift: 0x80A0
    defaults: *float
    poll: ["l1write_{n}_y?", "l1write_{n}_z"]
    groups:
      - repeat: {index: k, to: 8, stride: 2}
        tags:
          l1write_{n}_y{k}: {address: 2, access: rw, min: -29999, max: 200000, description: "Analog output Y{k}"}

  # 4.2.2: L1READ blocks
  - repeat: {over: l1read, stride: 9}
    shift: 0x50
    poll: ["l1read_{n}_d*"]
    tags:
      l1read_{n}_status_1: {address: 0, description: Digital inputs d1 to d6; d1 is bit 0}
      l1read_{n}_status_2: {address: 1, description: Digital inputs d7 to d12; d7 is bit 0}
    groups:
      - repeat: {index: k, to: 6}
        tags:
          l1read_{n}_d{k}: {address: 0, bit: "{k-1}", description: "Digital input d{k}"}
      - repeat: {index: k, from: 7, to: 12}
        tags:
          l1read_{n}_d{k}: {address: 1, bit: "{k-7}", description: "Digital input d{k}"}
  - repeat: {over: l1read, stride: 18}
    shift: 0x80A0
    defaults: *float
    poll: ["l1read_{n}_x?"]
    groups:
      - repeat: {index: k, to: 7, stride: 2}
        tags:
          l1read_{n}_x{k}: {address: 4, description: "Analog input X{k}"}

  # 4.3: MBDATA blocks
  - repeat: {over: mbdata, from: 56, stride: 0x20}
    shift: 0x8220
    defaults: *float
    poll: ["mbdata_{n}_*"]
    groups:
      - repeat: {index: k, to: 16, stride: 2}
        tags:
          mbdata_{n}_{k}: {address: 0, access: rw, description: "The parameter that the engineering maps to place {k}"}

  # 4.4: controllers
  - repeat: {to: controllers, stride: 0x2C}
    shift: 0x160
    poll:
      - controller_{n}_manual
      - controller_{n}_in_manual
      - controller_{n}_off
      - controller_{n}_is_off
      - controller_{n}_sensor_fail
      - controller_{n}_fault
    tags:
      controller_{n}_status_1: {address: 0x00, description: Status word 1}
      controller_{n}_switching_output_1: {address: 0x00, bit: 0, description: Switching output 1 is on}
      controller_{n}_switching_output_2: {address: 0x00, bit: 1, description: Switching output 2 is on}
      controller_{n}_in_manual: {address: 0x00, bit: 2, description: In manual mode}
      controller_{n}_y2_active: {address: 0x00, bit: 3, description: The second output value Y2 is in use}
      controller_{n}_is_off: {address: 0x00, bit: 4, description: The controller is switched off}
      controller_{n}_sensor_fail: {address: 0x00, bit: 5, description: The sensor has failed}
      controller_{n}_status_2: {address: 0x01, description: Status word 2}
      controller_{n}_p_only_active: {address: 0x01, bit: 4, description: Acting as P instead of PI (not PIDMA)}
      controller_{n}_fault: {address: 0x01, bit: 5, description: The controller is not in order}
      controller_{n}_status_3: {address: 0x02, description: Status word 3 (not PIDMA)}
      controller_{n}_override_minus_active: {address: 0x02, bit: 1, description: Override control OVC- is acting (not PIDMA)}
      controller_{n}_override_plus_active: {address: 0x02, bit: 2, description: Override control OVC+ is acting (not PIDMA)}
      controller_{n}_setpoint_status: {address: 0x03, description: Set point status word}
      controller_{n}_w2_active: {address: 0x03, bit: 0, description: The second set point W2 is in use}
      controller_{n}_internal_setpoint_active: {address: 0x03, bit: 1, description: "The internal set point is in use, not the external"}
      controller_{n}_setpoint_frozen: {address: 0x03, bit: 2, description: The effective set point is frozen}
      controller_{n}_gradient_suppressed: {address: 0x03, bit: 3, description: The set point gradient is suppressed}
      controller_{n}_tracking: {address: 0x03, bit: 4, description: Tracking is on}
      controller_{n}_tuning_status: {address: 0x04, description: Self-tuning status word}
      controller_{n}_process_at_rest: {address: 0x04, bit: 0, description: The process is at rest (not PIDMA)}
      controller_{n}_tuning_active: {address: 0x04, bit: 1, description: Self-tuning is running}
      controller_{n}_tuning_failed: {address: 0x04, bit: 2, description: Self-tuning ended with an error}
      controller_{n}_use_y2: {address: 0x07, type: bool, access: rw, description: Use the second output value Y2}
      controller_{n}_p_only: {address: 0x08, type: bool, access: rw, description: Act as P instead of PI (not PIDMA)}
      controller_{n}_manual: {address: 0x09, type: bool, access: rw, description: Manual instead of automatic mode}
      controller_{n}_tune: {address: 0x0A, type: bool, access: rw, description: Start self-tuning}
      controller_{n}_use_internal_setpoint: {address: 0x0B, type: bool, access: rw, description: "Use the internal set point, not the external"}
      controller_{n}_use_w2: {address: 0x0C, type: bool, access: rw, description: Use the second set point W2}
      controller_{n}_off: {address: 0x0D, type: bool, access: rw, description: Switch the controller off}
      controller_{n}_parameter_set: {address: 0x1F, access: rw, min: 1, max: 6, description: Parameter set in use (not PIDMA)}
      controller_{n}_tuning_parameter_set: {address: 0x20, description: Parameter set to be tuned}
      controller_{n}_heating_tuning_error: {address: 0x24, description: "Self-tuning error code for heating, 0-8 (not PIDMA)"}
      controller_{n}_cooling_tuning_error: {address: 0x28, description: "Self-tuning error code for cooling, 0-8 (not PIDMA)"}
  - repeat: {to: controllers, stride: 0x58}
    shift: 0x82C0
    defaults: *float
    poll:
      - controller_{n}_process_value
      - controller_{n}_active_setpoint
      - controller_{n}_setpoint
      - controller_{n}_output
      - controller_{n}_deviation
    tags:
      controller_{n}_active_setpoint: {address: 0x20, description: Effective set point}
      controller_{n}_process_value: {address: 0x22, status: *failed, description: Effective process value}
      controller_{n}_output: {address: 0x24, unit: "%", description: Effective output}
      controller_{n}_deviation: {address: 0x26, status: *failed, description: Control deviation}
      controller_{n}_x1: {address: 0x28, status: *maybe_failed, description: Main controlled variable}
      controller_{n}_x2: {address: 0x2A, status: *maybe_failed, description: Auxiliary controlled variable 2}
      controller_{n}_x3: {address: 0x2C, status: *maybe_failed, description: Auxiliary controlled variable 3}
      controller_{n}_position_feedback: {address: 0x2E, description: Actuator position feedback}
      controller_{n}_override_plus: {address: 0x30, description: Override control OVC+ (not PIDMA)}
      controller_{n}_override_minus: {address: 0x32, description: Override control OVC- (not PIDMA)}
      controller_{n}_external_setpoint: {address: 0x34, description: External set point}
      controller_{n}_setpoint_stored: {address: 0x36, access: rw, min: -29999, max: 200000, description: "Internal set point, non-volatile"}
      controller_{n}_setpoint: {address: 0x38, access: rw, min: -29999, max: 200000, description: "Internal set point, volatile"}
      controller_{n}_output_step:
        address: 0x3A
        unit: "%"
        access: rw
        min: -210
        max: 210
        verify: false  # a step that is wrongly reported as failed would be sent twice
        description: Move the manual output by this much
      controller_{n}_manual_output: {address: 0x3C, unit: "%", access: rw, min: -105, max: 105, description: Manual output}
      controller_{n}_heating_delay: {address: 0x42, description: Delay time for heating (not PIDMA)}
      controller_{n}_heating_rate: {address: 0x44, description: Rate of rise for heating (not PIDMA)}
      controller_{n}_heating_gain: {address: 0x46, description: Process gain for heating (not PIDMA)}
      controller_{n}_cooling_delay: {address: 0x4A, description: Delay time for cooling (not PIDMA)}
      controller_{n}_cooling_rate: {address: 0x4C, description: Rate of rise for cooling (not PIDMA)}
      controller_{n}_cooling_gain: {address: 0x4E, description: Process gain for cooling (not PIDMA)}

  # 4.5: programmers. Status word 2 means one thing in an APROG and another in a DPROG.
  - repeat: {to: programmers, stride: 0x16}
    shift: 0x688
    poll: ["programmer_{n}_running", "programmer_{n}_ended", "programmer_{n}_active_recipe", "programmer_{n}_segment"]
    tags:
      programmer_{n}_status_1: {address: 0x00, description: Status word 1}
      programmer_{n}_running: {address: 0x00, bit: 0, description: The program is running}
      programmer_{n}_ended: {address: 0x00, bit: 1, description: The program has ended}
      programmer_{n}_in_reset: {address: 0x00, bit: 2, description: The program is reset}
      programmer_{n}_block_error: {address: 0x00, bit: 3, description: A parameter block is faulty}
      programmer_{n}_loop_error: {address: 0x00, bit: 4, description: The parameter blocks form an endless loop}
      programmer_{n}_status_2: {address: 0x01, description: "Status word 2: an APROG's state, or a DPROG's tracks"}
      programmer_{n}_status_3: {address: 0x02, description: Status word 3 (DPROG only)}
      programmer_{n}_kind: {address: 0x02, invalid: [], internal: true, description: "Status word 3 as it comes, which is undefined in an APROG"}
      programmer_{n}_dprog_halted: {address: 0x02, bit: 0, description: The program is halted (DPROG only)}
      programmer_{n}_dprog_in_manual: {address: 0x02, bit: 1, description: In manual mode (DPROG only)}
      programmer_{n}_active_recipe: {address: 0x03, description: Recipe in use}
      programmer_{n}_segment: {address: 0x09, description: Current segment}
      programmer_{n}_run: {address: 0x0C, type: bool, access: rw, description: Run instead of stop}
      programmer_{n}_reset: {address: 0x0D, type: bool, access: rw, description: Reset instead of continue}
      programmer_{n}_search: {address: 0x0E, type: bool, access: rw, verify: false, description: Start a program search (APROG only)}
      programmer_{n}_f_key: {address: 0x0F, type: bool, access: rw, verify: false, description: The function of the auto/manual key}
      programmer_{n}_manual: {address: 0x10, type: bool, access: rw, description: Manual instead of automatic mode}
      programmer_{n}_recipe: {address: 0x12, access: rw, min: 1, max: 99, description: Recipe to use}
    groups:
      - defaults:
          address: 0x01
          valid_when: {from: "programmer_{n}_kind", is: *undefined}
        tags:
          programmer_{n}_aprog_halted: {bit: 0, description: The program is halted (APROG only)}
          programmer_{n}_aprog_in_manual: {bit: 1, description: In manual mode (APROG only)}
      - repeat: {index: k, to: 6}
        defaults:
          address: 0x01
          valid_when: {from: "programmer_{n}_kind", is: 0..63}
        tags:
          programmer_{n}_dprog_track_{k}: {bit: "{k-1}", description: "Track {k} is on (DPROG only)"}
  - repeat: {to: programmers, stride: 0x2C}
    shift: 0x8D10
    defaults: *float
    poll: ["programmer_{n}_net_time", "programmer_{n}_setpoint", "programmer_{n}_remaining_time"]
    tags:
      programmer_{n}_net_time: {address: 0x08, description: Net program time}
      programmer_{n}_gross_time: {address: 0x0A, description: Gross program time}
      programmer_{n}_setpoint: {address: 0x0C, description: Program set point (APROG only)}
      programmer_{n}_remaining_time: {address: 0x0E, description: Time left in the program}
      programmer_{n}_segment_end_value: {address: 0x10, description: End value of the current segment (APROG only)}
      programmer_{n}_segment_remaining_time: {address: 0x14, description: Time left in the segment}
      programmer_{n}_preset: {address: 0x26, access: rw, min: 0, max: 59999, description: "Preset: a segment (1-999) or a time"}
      programmer_{n}_manual_setpoint:
        address: 0x28
        access: rw
        min: -29999
        max: 999999
        description: Set point in manual mode; for a DPROG, six digits of 0 or 1
