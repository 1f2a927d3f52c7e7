description: Flow and heat computer for gas, water and steam
manufacturer: Hartmann & Braun
model: TZA 401

device:
  timeout: 300ms  # the manual asks for more than 200 ms
  order: CDAB
  max_read: 2  # one value per request
  max_write: 2
  write_function: 16  # function 6 changes the unit id
  quirks: [long_write_reply, padded_bit_reply, no_broadcast]

options:
  program:
    description: The calculation program that is loaded; it decides what the values mean and which are polled
    choices: [P731, P735, P751, P761, P765]

definitions:
  - &input_fault {reason: sensor_failure}
  - &output_fault {reason: device_failure}
  - &beyond_limits {quality: uncertain, reason: out_of_range}
  - &flag {table: coil, stride: 1, internal: true}
  - &real {type: float32, stride: 2}

groups:
  # Counters, results and constants
  - defaults: *real
    groups:
      - repeat: {to: 2}
        tags:
          count{n}:
            address: 0
            description: Counter {n}
            status: {from: err_cnt, quality: uncertain, reason: device_uncertain}
      - repeat: {to: 14}
        tags:
          w{n}: {address: 4, description: "Computed value {n}"}
      - repeat: {to: 71}
        tags:
          konst{n:02}: {address: 100, access: rw, description: "Constant {n} of the loaded program"}

  # Channels. Each has a physical value, its electrical signal, and a fault flag for either.
  - repeat: {to: 6}
    tags:
      phy_e{n}:
        <<: *real
        address: 32
        description: Physical value of analog input E{n}
        status: [{<<: *input_fault, from: "err_e{n}"}, {<<: *beyond_limits, from: "pe_e{n}"}]
      sig_e{n}:
        <<: *real
        address: 62
        description: Signal at analog input E{n}, in mA, V or Ω
        status: {<<: *input_fault, from: "err_e{n}"}
      err_e{n}: {<<: *flag, address: 8, description: "The signal at E{n} is outside its limits"}
      pe_e{n}: {<<: *flag, address: 34, description: "The physical value of E{n} is outside its limits"}
  - repeat: {to: 2}
    tags:
      phy_ex{n}:
        <<: *real
        address: 52
        description: Physical value of extension input EX{n}
        status: [{<<: *input_fault, from: "err_ex{n}"}, {<<: *beyond_limits, from: "pe_ex{n}"}]
      sig_ex{n}:
        <<: *real
        address: 82
        description: Signal at extension input EX{n}, in mA, V or Ω
        status: {<<: *input_fault, from: "err_ex{n}"}
      err_ex{n}: {<<: *flag, address: 18, description: "The signal at EX{n} is outside its limits"}
      pe_ex{n}: {<<: *flag, address: 44, description: "The physical value of EX{n} is outside its limits"}

      phy_a{n}:
        <<: *real
        address: 46
        description: Physical value of analog output A{n}
        status: [{<<: *output_fault, from: "err_a{n}"}, {<<: *beyond_limits, from: "pe_a{n}"}]
      sig_a{n}:
        <<: *real
        address: 76
        description: Signal at analog output A{n}
        status: {<<: *output_fault, from: "err_a{n}"}
      err_a{n}: {<<: *flag, address: 15, description: "The signal at A{n} is outside its limits"}
      pe_a{n}: {<<: *flag, address: 41, description: "The physical value of A{n} is outside its limits"}

      phy_ax{n}:
        <<: *real
        address: 56
        description: Physical value of extension output AX{n}
        status: [{<<: *output_fault, from: "err_ax{n}"}, {<<: *beyond_limits, from: "pe_ax{n}"}]
      sig_ax{n}:
        <<: *real
        address: 86
        description: Signal at extension output AX{n}
        status: {<<: *output_fault, from: "err_ax{n}"}
      err_ax{n}: {<<: *flag, address: 20, description: "The signal at AX{n} is outside its limits"}
      pe_ax{n}: {<<: *flag, address: 46, description: "The physical value of AX{n} is outside its limits"}
  - tags:
      phy_eb:
        <<: *real
        address: 44
        description: Physical value of the frequency input
        status: [{<<: *input_fault, from: err_eb}, {<<: *beyond_limits, from: pe_eb}]
      sig_eb: {<<: *real, address: 74, description: Signal at the frequency input, status: {<<: *input_fault, from: err_eb}}
      err_eb: {<<: *flag, address: 14, description: "The frequency at EB1, EB4 or ENI is outside its limits"}
      pe_eb: {<<: *flag, address: 40, description: The physical value of the frequency input is outside its limits}

      phy_ab:
        <<: *real
        address: 50
        description: Physical value of binary output AB1
        status: [{<<: *output_fault, from: err_ab}, {<<: *beyond_limits, from: pe_ab}]
      sig_ab: {<<: *real, address: 80, description: Signal at binary output AB1, status: {<<: *output_fault, from: err_ab}}
      err_ab: {<<: *flag, address: 17, description: AB1 is outside its limits; the firmware does not set this yet}
      pe_ab: {<<: *flag, address: 43, description: The physical value of AB1 is outside its limits}

      phy_abx: {<<: *real, address: 60, description: Physical value of the extension's binary outputs, status: {<<: *output_fault, from: err_abx}}
      sig_abx: {<<: *real, address: 90, description: Signal at the extension's binary outputs, status: {<<: *output_fault, from: err_abx}}
      err_abx: {<<: *flag, address: 22, description: One of ABX1 to ABX3 is shorted or overloaded}

  # Binary outputs and the instrument's own faults
  - defaults: {table: coil}
    poll: [err_all]
    tags:
      err: {address: 0, description: The fault output is high}
      ab1: {address: 1, description: Binary output AB1 is high}
      err_all: {address: 7, description: The instrument has found some fault}
      err_ep1: {address: 27, description: The operating system's EPROM fails its checksum}
      err_ep2: {address: 28, description: The BASIC EPROM fails its checksum; the firmware does not set this yet}
      err_cnt: {address: 29, internal: true, description: The main counter fails its redundancy check}
    groups:
      - repeat: {to: 2, stride: 1}
        tags:
          gw{n}: {address: 2, description: "Limit output GW{n} is high"}
      - repeat: {to: 3, stride: 1}
        tags:
          abx{n}: {address: 4, description: "Extension output ABX{n} is high"}
      - repeat: {to: 4, stride: 1}
        tags:
          err_us{n}: {address: 23, description: Reserved; the firmware does not set this yet}

  # Binary inputs
  - defaults: {table: discrete}
    tags:
      eni: {address: 4, description: The NAMUR input is high}
    groups:
      - repeat: {to: 4, stride: 1}
        tags:
          eb{n}: {address: 0, description: "Binary input EB{n} is high"}
      - repeat: {to: 3, stride: 1}
        tags:
          ebx{n}: {address: 5, description: "Extension input EBX{n} is high"}

  # What each program makes of the values. A later group overrides an earlier one.
  - when: {program: none}
    poll: ["count?", "phy_*"]
  - when: {program: [P731, P735, P751, P761, P765]}
    poll: [count2, "phy_e[1256b]", phy_ex1, "phy_a[12]", "phy_ax[12]"]
    tags:
      count2: {description: Counter of the flow Q}
      phy_e1: {description: Pressure p}
      phy_e2: {description: Temperature T}
      phy_e5: {description: Differential pressure dp1 or volume flow Qv}
      phy_e6: {description: Differential pressure dp2}
      phy_eb: {description: Volume flow Qv from the frequency input}
      phy_ex1: {description: Temperature T at the extension}
  - when: {program: [P735, P751, P761, P765]}
    poll: [count1]
    tags:
      count1: {description: Counter of the thermal power P}
      phy_a1: {description: Thermal power P or flow Q}
  - when: {program: [P731, P735]}
    poll: ["phy_e[34]"]
    tags:
      phy_e4: {description: Humidity}
  - when: {program: [P751, P761]}
    poll: ["w[12]"]
    tags:
      w1: {description: Enthalpy H}
      w2: {description: Density}
  - when: {program: P731}  # gas flow
    tags:
      phy_e3: {description: Density at standard conditions}
      phy_a1: {description: Flow Q}
      phy_a2: &p731_output {description: "Q, T, humidity or p, as configured"}
      phy_ax1: {description: Flow Q}
      phy_ax2: *p731_output
  - when: {program: P735}  # thermal power of gas
    tags:
      phy_e3: {description: Net calorific value Hu}
      phy_a2: &p735_output {description: "P, Q, T, humidity or p, as configured"}
      phy_ax1: {description: Thermal power P or flow Q}
      phy_ax2: *p735_output
  - when: {program: P751}  # water
    poll: ["w[34]", phy_e3, phy_ex2]
    tags:
      w3: {description: Enthalpy Hw of the warm side}
      w4: {description: Enthalpy Hk of the cold side}
      phy_e2: {description: "Temperature Tw of the warm side, or T"}
      phy_e3: {description: Temperature Tk of the cold side}
      phy_ex1: {description: Temperature Tw of the warm side at the extension}
      phy_ex2: {description: Temperature Tk of the cold side at the extension}
      phy_a2: &p751_output {description: "P, Q, Tw, Tk, dT or T, as configured"}
      phy_ax1: *p751_output
      phy_ax2: *p751_output
  - when: {program: P761}  # steam
    tags:
      phy_a2: &p761_output {description: "P, Q, T or p, as configured"}
      phy_ax1: *p761_output
      phy_ax2: *p761_output
  - when: {program: P765}  # steam less the water that returns
    poll: ["w[1-4]", "phy_e[34]", phy_ex2]
    tags:
      w1: {description: Density of the steam}
      w2: {description: Density of the water}
      w3: {description: Enthalpy Hd of the steam}
      w4: {description: Enthalpy Hw of the water}
      phy_e3: {description: Temperature Tw of the water}
      phy_e4: {description: Differential pressure dpw or volume flow Qvw of the water}
      phy_e5: {description: Differential pressure dp1 or volume flow Qvd of the steam}
      phy_ex2: {description: Temperature Tw of the water at the extension}
      phy_a1: {description: "Power or flow of steam (Pd, Qd) or water (Pw, Qw), or the net power dP"}
      phy_a2: &p765_output {description: "Pd, Pw, dP, Qd, Qw, T, Tw or p, as configured"}
      phy_ax1: *p765_output
      phy_ax2: *p765_output
