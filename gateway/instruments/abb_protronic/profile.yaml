# Section numbers are those of ABB's Modbus interface description, 42/62-50040 EN, revision 04.
description: Process controller with up to four loops and a programmer
manufacturer: ABB
model: Protronic 100/500/550, Digitric 500

device:
  order: CDAB
  max_write: 60
  read_unlisted: false

options:
  loops:
    description: How many control loops are polled by default. All four have tags.
    type: integer
    min: 1
    max: 4
    default: 1
  floats:
    description: How REAL values travel. mantissa has four digits and needs firmware 1.149.
    choices: [ieee, mantissa]
    default: ieee

definitions:
  # The mantissa comes first, though a 32-bit number has its low word first.
  - &mantissa {type: mantissa_exponent, order: ABCD}
  - &ieee {when: {floats: ieee}, defaults: {type: float32}}
  - &real [*ieee, {when: {floats: mantissa}, shift: 2000, defaults: *mantissa}]
  - &real_parameter [*ieee, {when: {floats: mantissa}, shift: 10000, defaults: *mantissa}]

poll: [ae01, ae02]

groups:
  - repeat: {to: loops}
    poll:
      - l{n}_ww
      - l{n}_wakt
      - l{n}_xdigi
      - l{n}_d
      - l{n}_xw
      - l{n}_pid_y_out
      - l{n}_regler_*
      - l{n}_gw?_out

  # Analog inputs and outputs
  - variants: *real
    groups:
      - repeat: {to: 2, stride: 2}
        tags:
          ae0{n}:
            address: 0
            status: {from: "ae0{n}err", reason: sensor_failure}
            description: Analog input {n} of the basic unit
      - tags:
          aa01:
            address: 70
            access: rw
            status: {from: aa01bue, reason: device_failure}
            description: Analog output of the basic unit
      - repeat: {index: slot, to: 7, stride: 8}
        groups:
          - repeat: {to: 4, stride: 2}
            tags:
              ae{slot}{n}:
                address: 4
                status: {from: "ae{slot}{n}err", reason: sensor_failure}
                description: Analog input {n} of slot {slot}
          - repeat: {to: 3, stride: 2}
            tags:
              aa{slot}{n}:
                address: 72
                access: rw
                status: {from: "aa{slot}{n}bue", reason: device_failure}
                description: Analog output {n} of slot {slot}

  # Their error flags
  - defaults: {table: coil, internal: true}
    groups:
      - repeat: {to: 2, stride: 1}
        tags:
          ae0{n}err: {address: 1, description: "Analog input {n} of the basic unit has failed"}
      - repeat: {index: slot, to: 7, stride: 10}
        groups:
          - repeat: {to: 4, stride: 1}
            tags:
              ae{slot}{n}err: {address: 11, description: "Analog input {n} of slot {slot} has failed"}
      - tags:
          aa01bue: {address: 99, description: The analog output of the basic unit has failed}
      - repeat: {to: 3, stride: 1}  # slot 1 is one coil short of the others' stride
        tags:
          aa1{n}bue: {address: 100, description: "Analog output {n} of slot 1 has failed"}
      - repeat: {index: slot, from: 2, to: 7, stride: 4}
        groups:
          - repeat: {to: 3, stride: 1}
            tags:
              aa{slot}{n}bue: {address: 105, description: "Analog output {n} of slot {slot} has failed"}

  # Binary inputs and outputs
  - defaults: {table: coil}
    groups:
      - repeat: {to: 4, stride: 1}
        tags:
          be0{n}: {address: 151, description: "Binary input {n} of the basic unit"}
          ba0{n}: {address: 221, access: rw, description: "Binary output {n} of the basic unit"}
      - repeat: {index: slot, to: 7, stride: 6}
        groups:
          - repeat: {to: 6, stride: 1}
            tags:
              be{slot}{n}: {address: 155, description: "Binary input {n} of slot {slot}"}
              ba{slot}{n}: {address: 225, access: rw, description: "Binary output {n} of slot {slot}"}

  # The loops' REAL values
  - variants: *real
    groups:
      - repeat: {index: loop, to: 4, stride: 20}  # copies, side by side for one request
        tags:
          l{loop}_ww: {address: 820, description: Active set point}
          l{loop}_wakt: {address: 822, description: Current set point}
          l{loop}_xdigi: {address: 824, description: Process value on the digital display}
          l{loop}_d: {address: 826, description: Input of the derivative action}
          l{loop}_xw: {address: 828, description: Control deviation}
          l{loop}_pid_y_out: {address: 830, unit: "%", description: Controller output}
      - repeat: {index: loop, to: 4, stride: 150}
        tags:
          l{loop}_ytrack: {address: 162, description: Value that the output tracks}
          l{loop}_xana: {address: 166, description: Process value on the bar graph}
          l{loop}_wana: {address: 172, description: Set point on the bar graph}
          l{loop}_wdigi: {address: 174, description: Set point on the digital display}
          l{loop}_xw_eu: {address: 186, description: Control deviation in engineering units}
          l{loop}_xw_prz: {address: 188, unit: "%", description: Control deviation in percent}
          l{loop}_ymax: {address: 190, access: rw, unit: "%", description: Upper output limit}
          l{loop}_ymin: {address: 192, access: rw, unit: "%", description: Lower output limit}
          l{loop}_yhand: {address: 196, access: rw, unit: "%", description: Output in manual mode}
          l{loop}_kp_steuer: {address: 198, description: Scheduled gain G}
          l{loop}_ks_steuer: {address: 200, description: Scheduled process gain Gs}
          l{loop}_tn_steuer: {address: 202, description: Scheduled reset time Tr}
          l{loop}_tv_steuer: {address: 204, description: Scheduled derivative time Td}
          l{loop}_y0_steuer: {address: 206, description: Scheduled manual reset MR}
          l{loop}_tt_steuer: {address: 208, description: Scheduled dead time Tt}
          l{loop}_t1_steuer: {address: 210, description: Scheduled time constant T1}
          l{loop}_pid_i_out: {address: 212, description: Integral part of the output}
          l{loop}_pid_d_out: {address: 214, description: Derivative part of the output}
          l{loop}_yin: {address: 216, description: Externally supplied output value}
          l{loop}_scal_lo: {address: 220, access: rw, description: Low end of the loop's scale (library 3.6)}
          l{loop}_scal_hi: {address: 222, access: rw, description: High end of the loop's scale (library 3.6)}
          l{loop}_ba_yout: {address: 224, unit: "%", description: Duty cycle of an on/off controller}
          l{loop}_wcomputer: {address: 228, access: rw, description: Set point from a computer}
          l{loop}_v: {address: 240, access: rw, description: Ratio set point}
          l{loop}_vistdigi: {address: 242, description: Actual ratio on the digital display}
          l{loop}_ana_lo: {address: 244, access: rw, description: Low end of the bar graph (library 3.6)}
          l{loop}_ana_hi: {address: 246, access: rw, description: High end of the bar graph (library 3.6)}
          l{loop}_lambda: {address: 248, description: Not used by the controller}
          l{loop}_xana_skal: {address: 250, description: Process value scaled for display}
          l{loop}_wana_skal: {address: 252, description: Set point scaled for display}
          l{loop}_ycomputer: {address: 254, access: rw, unit: "%", description: Output from a computer (DDC)}
          l{loop}_w_folge: {address: 256, description: Set point passed to the inner loop of a cascade}
          l{loop}_ymin_br: {address: 258, access: rw, description: Low output selection of the override controller}
          l{loop}_ymax_br: {address: 260, access: rw, description: High output selection of the override controller}
          l{loop}_wext: {address: 266, access: rw, description: External set point}
        groups:
          - repeat: {to: 5, stride: 2}
            tags:
              l{loop}_es{n}: {address: 150, description: "General-purpose input {n}"}
          - repeat: {to: 4, stride: 2}
            tags:
              l{loop}_k{n}: {address: 176, access: rw, description: "Constant K{n}"}
              l{loop}_wsoll{n-1}: {address: 230, access: rw, description: "Target set point {n}"}
          - repeat: {to: 8, stride: 2}
            tags:
              l{loop}_r{n}: {address: 270, access: rw, description: "Free REAL variable {n}"}
          # The originals of the six copies. Listing them lets a request pass over them.
          - defaults: {internal: true}
            tags:
              l{loop}_wakt_original: {address: 160, description: "The register that l{loop}_wakt copies"}
              l{loop}_xdigi_original: {address: 164, description: "The register that l{loop}_xdigi copies"}
              l{loop}_d_original: {address: 168, description: "The register that l{loop}_d copies"}
              l{loop}_xw_original: {address: 170, description: "The register that l{loop}_xw copies"}
              l{loop}_pid_y_out_original: {address: 184, description: "The register that l{loop}_pid_y_out copies"}
              l{loop}_ww_original: {address: 238, description: "The register that l{loop}_ww copies"}
      - defaults: {access: rw}
        tags:
          l1_ymin_hr: {address: 262, description: Low output selection of the main controller in override control}
          l1_ymax_hr: {address: 264, description: High output selection of the main controller in override control}
          l1_skal: {address: 268, description: Scale factor of load/air control}
      - repeat: {index: loop, to: 4, stride: 24}
        groups:
          - repeat: {from: 5, to: 16, stride: 2}
            tags:
              l{loop}_k{n}: {address: 942, access: rw, description: "Weighting factor K{n} (library 3.6)"}

  # The one online parameter that section 6.2 names
  - variants: *real_parameter
    repeat: {index: loop, to: 4, stride: 1000}
    tags:
      l{loop}_kp: {address: 11002, access: rw, description: Proportional gain (firmware 1.149)}

  # The loops' whole numbers
  - repeat: {index: loop, to: 4, stride: 150}
    defaults: {type: int16}
    tags:
      l{loop}_time_dps_man:
        address: 194
        type: int32
        access: rw
        min: -2147483647
        description: For how long a step output is switched on in manual mode
      inds_loop{loop}: {address: 226, description: "Position in the display sequence of loop {loop}"}
      ww_loop{loop}: {address: 795, stride: 1, description: "Index of the set point that loop {loop} uses"}
      l{loop}_setz_w: {address: 1048, stride: 1, access: rw, description: Selects the set point's source (library 3.6)}
    groups:
      - repeat: {to: 2, stride: 2}
        defaults: {type: uint32, access: rw, max: 4294967294, unit: ms}
        tags:
          l{loop}_t{n}: {address: 286, description: "Free time variable {n}"}
      - repeat: {to: 4, stride: 2}
        defaults: {type: int32, access: rw, min: -2147483647}
        tags:
          l{loop}_d{n}: {address: 290, description: "Free DINT variable {n}"}

  # The loops' coils
  - repeat: {index: loop, to: 4, stride: 40}
    defaults: {table: coil}
    tags:
      l{loop}_b1: {address: 320, access: rw, description: Switches ES1/ES2 to the fixed value}
      l{loop}_a_vorb: {address: 321, description: Automatic mode is preselected}
      l{loop}_m_vorb: {address: 322, description: Manual mode is preselected}
      l{loop}_c_vorb: {address: 323, description: Cascade mode is preselected}
      l{loop}_betart_um: {address: 324, access: rw, verify: false, description: Changes the operating mode}
      l{loop}_regler_auto: {address: 325, description: In automatic mode}
      l{loop}_regler_man: {address: 326, description: In manual mode}
      l{loop}_regler_c: {address: 327, description: In cascade mode}
      l{loop}_hand_m: {address: 328, access: rw, description: Step output that raises}
      l{loop}_hand_w: {address: 329, access: rw, description: Step output that lowers}
      l{loop}_w_status: {address: 331, description: State of the set point}
      l{loop}_v_f: {address: 332, description: Whether control is to a fixed value or a ratio}
      l{loop}_pid_ps: {address: 337, access: rw, description: Switches between the two parameter sets}
      l{loop}_spaktiv: {address: 338, description: Self-tuning is running}
      l{loop}_man_auto: {address: 339, description: In manual or automatic mode}
      l{loop}_man_cas: {address: 340, description: In manual or cascade mode}
      l{loop}_wext_aktiv: {address: 341, description: The external set point is in use}
    groups:
      - repeat: {to: 4, stride: 1}
        tags:
          l{loop}_gw{n}_out: {address: 333, description: "Alarm {n}"}
      - defaults: {access: rw, verify: false}
        tags:
          l{loop}_setz_man: {address: 342, description: Switches to manual mode (library 3.6)}
          l{loop}_setz_auto: {address: 343, description: Switches to automatic mode (library 3.6)}
          l{loop}_setz_casc: {address: 344, description: Switches to cascade mode (library 3.6)}

  # Tables and state corrections
  - variants: *real
    tags:
      tab4ae: {address: 758, description: Input of table 4}
    groups:
      - repeat: {to: 4, stride: 2}
        tags:
          tab0{n}: {address: 750, description: "Output of table {n}"}
      - repeat: {to: 2, stride: 2}
        tags:
          zk0{n}: {address: 770, description: "Output of state correction {n}"}

  # The programmer, which the manual also calls the time scheduler
  - tags:
      pg_nr_akt: {address: 800, type: int16, description: Number of the active program}
      pg_schnell: {address: 801, type: int16, access: rw, description: Speed of the programmer}
      pg_nr_sel: {address: 802, type: int16, access: rw, min: 0, max: 9, description: "Selected program, counted from 0"}
      pg_seg: {address: 803, type: int16, description: Segment that the program is in}
      pg_lauf: {address: 804, type: uint32, unit: ms, description: Time since the program started}
      pg_nlauf: {address: 1044, type: int32, description: Net time that the program has run (library 3.6)}
      pg_segzeit: {address: 1046, type: int32, description: Time that the segment has run (library 3.6)}
      pg_zyklen: {address: 1052, type: int16, description: Repetitions completed (library 3.6)}
      pg_betrieb: {table: coil, address: 309, description: A program is running}
      pg_reset: {table: coil, address: 314, access: rw, verify: false, dangerous: true, description: Resets the programmer}
      prg_ende: {table: coil, address: 315, description: The program has ended}
    groups:
      - variants: *real
        tags:
          w_p: {address: 806, description: Set point from the programmer}
      - repeat: {to: 4, stride: 1}
        tags:
          prg_ba{n}: {table: coil, address: 316, description: "Binary track {n} of the programmer"}

  # The display
  - tags:
      a_loop:
        address: 799
        type: int16
        enum: {0: loop 1, 1: loop 2, 2: loop 3, 3: loop 4}
        description: The loop on display
    groups:
      - defaults: {table: coil, access: rw, verify: false}
        tags:
          steps_b: {address: 290, description: A rising edge shows the previous item}
          steps_f: {address: 291, description: A rising edge shows the next item}
          stepw_f: {address: 293, description: A rising edge shows the set point}
          pos_ww: {address: 298, description: A rising edge shows the active set point}
          pos_y: {address: 299, description: A rising edge shows the output}
        groups:
          - repeat: {to: 4, stride: 1}
            tags:
              slh_loop{n}: {address: 294, description: "A rising edge shows loop {n}"}
      - repeat: {to: 6, stride: 1}
        tags:
          flag_{n}: {table: coil, address: 301, access: rw, description: "Flag {n} on the display"}

  # The clock, the modules and communication
  - defaults: {type: int16}
    tags:
      lateralnr: {address: 810, description: Address in lateral communication}
      rtc_datum: {address: 1038, type: int32, unit: s, description: The clock's date and time (library 3.6)}
      rtc_zbit: {address: 1040, type: int32, unit: ms, description: The clock's time (library 3.6)}
      neu_datum: {address: 1042, type: int32, access: rw, min: -2147483647, description: Time to set the clock to (library 3.6)}
      rtc_status: {address: 1053, description: State of the clock (library 3.6)}
      rtc_error: {address: 1054, description: Error code of the clock (library 3.6)}
      mod0err: {address: 934, description: Error code of the basic unit's I/O (library 3.6)}
    groups:
      - repeat: {to: 7, stride: 1}
        tags:
          mod{n}err: {address: 935, description: "Error code of module {n} (library 3.6)"}
      - repeat: {to: 6, stride: 1}
        tags:
          lateral{n}: {address: 811, description: "State of lateral link {n}"}
      - repeat: {to: 32, stride: 1}
        tags:
          int_{n:02}: {address: 902, access: rw, description: "Free INT variable {n}"}
  - defaults: {table: coil}
    tags:
      noconnect_b0: {address: 0, description: Always false}
      remote: {address: 300, access: rw, dangerous: true, description: Remote operation over the serial interface}
      dpaktiv: {address: 307, description: Profibus DP is communicating (library 3.6)}
      setz_datum: {address: 308, access: rw, verify: false, description: Sets the clock (library 3.6)}
      maccount: {address: 310, description: Internal timer of a mode change}
      comaktiv: {address: 311, description: Communication is unbroken}
      ww_um: {address: 312, description: Reserved}
      cas_track: {address: 313, description: The outer loop tracks while the cascade is open}
