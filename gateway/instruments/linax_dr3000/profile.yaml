description: Videographic recorder with 40 universal, 12 math and 20 digital channels
model: LINAX DR3000

device:
  max_read: 123
  # The text and batch ports take no other function, even for one register.
  write_function: 16
  # Reading the limit port at 3216 can move its cursor, so no read may stray there.
  read_unlisted: false
  # The 64-bit example in 2.6.3 is the 32-bit one with zeros added.
  quirks: [keeps_float32]

options:
  precision:
    description: The width of the floats that are read and written, in bits
    choices: [32, 64]
    default: 32

definitions:
  # The first case that fits counts, so the usual one leads.
  - &status_byte
    - {is: 0x80, quality: good}
    - {is: 0x81, quality: good, limit: low, code: true}
    - {is: 0x82, quality: good, limit: high, code: true}
    - {is: 0x83, quality: good, limit: both, code: true}
    - {is: 0x84..0xFF, quality: good, code: true}
    - {is: 0x41, quality: uncertain, limit: low, code: true}
    - {is: 0x42, quality: uncertain, limit: high, code: true}
    - {is: 0x43, quality: uncertain, limit: both, code: true}
    - {is: 0x40..0x7F, quality: uncertain, code: true}
    - {is: [0x01, 0x07], reason: sensor_failure, code: true}
    - {is: 0x02, reason: over_range, code: true}
    - {is: 0x03, reason: under_range, code: true}
    - {is: 0x08, reason: not_available, code: true}
    - {is: 0x00..0x3F, reason: invalid_value, code: true}

  # A channel is a status register and a float. The 64-bit area lies 5000 above the 32-bit one.
  - &channels
    - {when: {precision: 32}, defaults: {type: float32, stride: 3}}
    - {when: {precision: 64}, defaults: {type: float64, stride: 5}, shift: 5000}

groups:
  - repeat: {to: 40}
    variants: *channels
    poll: "universal_{n}"
    tags:
      universal_{n}:
        address: 201
        access: rw
        status: {from: "universal_{n}_status", cases: *status_byte}
        write: {status_word: {good: 0x80, uncertain: 0x40, bad: 0x00}}
        description: Universal input {n}
      universal_{n}_status:
        address: 200
        type: uint16
        bits: [0, 7]
        internal: true
        description: Status byte of universal input {n}
      universal_{n}_alarms:
        address: 200
        type: uint16
        bits: [8, 15]
        description: Violated limits of universal input {n}, one bit for each of its first eight
      universal_{n}_total:
        address: 801
        status: {from: "universal_{n}_total_status", cases: *status_byte}
        description: Totalizer of universal input {n}
      universal_{n}_total_status:
        address: 800
        type: uint16
        bits: [0, 7]
        internal: true
        description: Status byte of the totalizer of universal input {n}

  - repeat: {to: 12}
    variants: *channels
    poll: "math_{n}"
    tags:
      math_{n}:
        address: 1501
        status: {from: "math_{n}_status", cases: *status_byte}
        description: Result of math channel {n}
      math_{n}_status:
        address: 1500
        type: uint16
        bits: [0, 7]
        internal: true
        description: Status byte of math channel {n}
      math_{n}_alarms:
        address: 1500
        type: uint16
        bits: [8, 15]
        description: Violated limits of math channel {n}, one bit for each of its first eight
      math_{n}_total:
        address: 1701
        status: {from: "math_{n}_total_status", cases: *status_byte}
        description: Totalizer of math channel {n}
      math_{n}_total_status:
        address: 1700
        type: uint16
        bits: [0, 7]
        internal: true
        description: Status byte of the totalizer of math channel {n}

  - repeat: {to: 20}
    variants: *channels
    tags:
      digital_{n}_total:
        address: 1301
        status: {from: "digital_{n}_total_status", cases: *status_byte}
        description: Pulse count or operating time of digital input {n}
      digital_{n}_total_status:
        address: 1300
        type: uint16
        bits: [0, 7]
        internal: true
        description: Status byte of the totalizer of digital input {n}
      digital_{n}_alarms:
        address: 1300
        type: uint16
        bits: [8, 15]
        description: Violated limits of digital input {n}, one bit for each of its first eight

  - repeat: {to: 12}
    tags:
      math_{n}_state:
        address: 1800
        bit: "{n-1}"
        description: State of math channel {n}, if its result is one

  # Each input is written in a register of its own, which leaves the other inputs alone.
  - repeat: {to: 20}
    poll: "digital_{n}"
    tags:
      digital_{n}:
        address: 1240
        type: uint32
        order: CDAB
        bit: "{n-1}"
        access: rw
        write: {address: 1200, type: uint16, stride: 1}
        description: State of digital input {n}

  # The register reads as one bit for each relay, but is written as a relay's number and its state.
  - repeat: {to: 12}
    poll: "relay_{n}"
    tags:
      relay_{n}:
        address: 3152
        bit: "{n-1}"
        access: rw
        write: {address: 3152, high_byte: "{n}"}
        description: Whether relay {n} is active

  - tags:
      all_digitals:
        address: 1240
        type: uint32
        order: CDAB
        access: rw
        max: 0xFFFFF
        description: All 20 digital inputs at once, with input 1 in bit 0
      batch_status:
        address: 3088
        description: The recorder's answer to the last batch command
        enum:
          0: ok
          1: entries_missing
          2: no_user
          3: already_running
          4: not_configured
          5: controlled_by_input
          7: automatic_number
          9: error

  # The manual reads the batch port only from its start. Depending on that register keeps it so.
  - defaults: {valid_when: {from: batch_status, is: 0..255}}
    tags:
      batch_1_active: {address: 3089, bit: 8, description: Whether batch 1 is running}
      batch_2_active: {address: 3089, bit: 0, description: Whether batch 2 is running}
      batch_3_active: {address: 3090, bit: 8, description: Whether batch 3 is running}
      batch_4_active: {address: 3090, bit: 0, description: Whether batch 4 is running}

  # The same values again, from the areas that keep floats and statuses apart.
  - variants:
      - {when: {precision: 32}, defaults: {type: float32, stride: 2}}
      - {when: {precision: 64}, defaults: {type: float64, stride: 4}, shift: 4000}
    groups:
      - repeat: {to: 40}
        tags:
          mirror_universal_{n}:
            address: 4000
            status: {from: "mirror_universal_{n}_status", cases: *status_byte}
            description: Universal input {n}, from the area of bare floats
      - repeat: {to: 12}
        variants: [{when: {precision: 64}, shift: 200}]
        tags:
          mirror_math_{n}:
            address: 4200
            status: {from: "mirror_math_{n}_status", cases: *status_byte}
            description: Result of math channel {n}, from the area of bare floats

  - repeat: {to: 40, stride: 1}
    tags:
      mirror_universal_{n}_status:
        address: 6800
        bits: [0, 7]
        internal: true
        description: Status byte of universal input {n}, from the area of statuses

  - repeat: {to: 12, stride: 1}
    tags:
      mirror_math_{n}_status:
        address: 6900
        bits: [0, 7]
        internal: true
        description: Status byte of math channel {n}, from the area of statuses

  - repeat: {to: 20, stride: 1}
    tags:
      mirror_digital_{n}:
        address: 1200
        bit: 0
        description: State of digital input {n}, from its own register
