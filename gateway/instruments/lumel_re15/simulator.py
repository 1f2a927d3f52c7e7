"""A Lumel RE15 that heats an oven. Addresses and ranges are those of the manual's table 1."""

import math
from typing import ClassVar

from gateway.codec.field import Table
from gateway.modbus.errors import ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE, ExceptionReply
from gateway.modbus.requests import Function
from gateway.modbus.server import Query
from gateway.plant import Device
from gateway.simulator.device import SimulatedDevice

DECIMALS, INPUT_1_OFFSET, LOW_1, HIGH_1, LOW_2, HIGH_2 = range(4004, 4010)
INPUT_2_FUNCTION = 4011
SETPOINT_SOURCE, SETPOINT, SOFT_START, SELECTED_PROGRAM, CONTROL = range(4021, 4026)
PROGRAMS = range(4054, 4774, 48)
STATE, INPUT_1, INPUT_2, PROCESS_VALUE, ACTIVE_SETPOINT = range(4774, 4779)
SIGNAL_1, SIGNAL_2, SEGMENT, TIME_LEFT, CYCLES_LEFT = range(4779, 4784)

_OVER_RANGE_1, _OUTPUT_1, _RAMPING, _PROGRAMMED, _RUNNING = (1 << n for n in (1, 4, 9, 10, 11))
_UNDER_RANGE_2, _OVER_RANGE_2 = 1 << 2, 1 << 3
_DECIMAL_POINT = 0xC000
_DISPLAY_RANGE = (-999, 9999)

# By address: minimum, maximum and initial value.
_SETTINGS = {
    4000: (0, 17, 0),
    4001: (0, 1, 1),
    4002: (0, 200, 0),
    4003: (-1, 501, -1),
    DECIMALS: (0, 2, 1),
    INPUT_1_OFFSET: (-999, 999, 0),
    LOW_1: (*_DISPLAY_RANGE, -999),
    HIGH_1: (*_DISPLAY_RANGE, 8500),
    LOW_2: (*_DISPLAY_RANGE, 0),
    HIGH_2: (*_DISPLAY_RANGE, 1000),
    4010: (0, 5, 1),
    INPUT_2_FUNCTION: (0, 4, 1),
    4012: (0, 4, 0),
    **dict.fromkeys((4013, 4014), (0, 3, 1)),
    4015: (0, 18, 1),
    **dict.fromkeys((4016, 4017, 4018), (0, 18, 0)),
    **dict.fromkeys((4019, 4020), (0, 4, 0)),
    SETPOINT_SOURCE: (0, 2, 0),
    SETPOINT: (*_DISPLAY_RANGE, 1800),
    SOFT_START: (0, 999, 0),
    SELECTED_PROGRAM: (1, 15, 1),
    CONTROL: (0, 2, 0),
    **dict.fromkeys((4026, 4031), (0, 9999, 300)),
    **dict.fromkeys((4027, 4032), (0, 3600, 300)),
    **dict.fromkeys((4028, 4033), (0, 1000, 60)),
    **dict.fromkeys((4029, 4034), (1, 250, 20)),
    **dict.fromkeys((4030, 4035, 4036), (0, 999, 10)),
    4037: (0, 1, 0),
    4038: (0, 1000, 0),
    **dict.fromkeys(range(4039, 4051, 3), (*_DISPLAY_RANGE, 2500)),
    **dict.fromkeys(range(4040, 4051, 3), (0, 999, 20)),
    **dict.fromkeys(range(4041, 4051, 3), (0, 1, 0)),
    4052: (0, 1, 1),
    4053: (0, 2, 0),
}
# Every program starts as a ramp to 200.0, a hold, and a ramp down to 50.0.
_SEGMENTS = [(100, 2000), (0, 30), (50, 500)] + [(0, 0)] * 12
_PROGRAM = [(1, 99, 1), (0, 999, 0), (0, 1, 0)] + [
    it for rate, end in _SEGMENTS for it in ((0, 999, rate), (*_DISPLAY_RANGE, end), (0, 31, 0))
]
_SETTINGS |= {at: it for start in PROGRAMS for at, it in enumerate(_PROGRAM, start)}
_RATES = frozenset(at for start in PROGRAMS for at in range(start + 3, start + 48, 3))
_SETPOINTS = frozenset({SETPOINT, *range(4039, 4051, 3)})


class Simulator(SimulatedDevice):
    """Values are stored as displayed, without the decimal point, so 180.0 is 1800.

    Rates are per minute, and hold times are in minutes.
    """

    functions: ClassVar[frozenset[int]] = frozenset({3, 6, 16, 17})

    def __init__(self, device: Device) -> None:
        super().__init__(device.station.unit_id)
        #: The simulator enforces the configured `max_read`, `max_write` and `write_function`,
        #: as a converter in front of a real controller might.
        self._dialect = device.dialect
        self._registers = self.memory["holding"]
        self._registers |= {at: initial & 0xFFFF for at, (_, _, initial) in _SETTINGS.items()}
        self._registers |= dict.fromkeys(range(STATE, CYCLES_LEFT + 1), 0)
        self._registers[STATE] = self._registers[DECIMALS] << 14
        self._now = 0.0
        self._oven = 1750.0
        self._setpoint = float(self._get(SETPOINT))
        self._minutes_held = 0.0  # minutes spent in the present hold
        self.advance(0)

    def serve(self, query: Query) -> bytes | None:
        if query.function is Function.REPORT_SERVER_ID:
            return query.reply(bytes([0x68, 1, 0, 0]))
        if query.function is Function.WRITE_REGISTERS and self._dialect.write_function == 6:
            raise ExceptionReply(ILLEGAL_FUNCTION)
        reads = query.function is Function.READ_HOLDING_REGISTERS
        if query.count > (self._dialect.max_read if reads else self._dialect.max_write):
            raise ExceptionReply(ILLEGAL_VALUE)
        return super().serve(query)

    def write(self, table: Table, address: int, values: list[int]) -> None:
        """Store all values or none. Limits that depend on other registers use their new values."""
        written = dict(enumerate(values, address))
        if any(at >= STATE or at not in self._registers for at in written):
            raise ExceptionReply(ILLEGAL_ADDRESS)
        after = self._registers | written
        for at in written.keys() & _SETTINGS.keys():
            low, high = _limits(at, after)
            if not low <= _signed(after[at]) <= high:
                raise ExceptionReply(ILLEGAL_VALUE)
        self._registers |= written
        if DECIMALS in written:
            self._set_state(_DECIMAL_POINT, written[DECIMALS] << 14)
        if written.get(CONTROL) == 2 or (written.get(CONTROL) and not self._get(SEGMENT)):
            self._minutes_held = 0.0
            self._registers |= {
                CONTROL: 1,
                SEGMENT: 1,
                CYCLES_LEFT: self._get(self._program_address),
            }
        self._move_setpoint(0)

    def advance(self, seconds: float) -> None:
        elapsed, self._now = max(seconds - self._now, 0), seconds
        self._move_setpoint(elapsed / 60)
        self._oven += (self._setpoint - self._oven) * (1 - math.exp(-elapsed / 10))
        input_1 = self._oven + 3 * math.sin(seconds / 3) + self._get(INPUT_1_OFFSET)
        input_2 = 215 + 5 * math.sin(seconds / 20)
        combined = {2: input_1 + input_2, 3: input_1 - input_2, 4: (input_1 + input_2) / 2}
        signal = min(max(400 + 2 * (self._setpoint - input_1), 0), 1000)
        self._put(INPUT_1, input_1)
        self._put(INPUT_2, input_2)
        self._put(PROCESS_VALUE, combined.get(self._get(INPUT_2_FUNCTION), input_1))
        self._put(SIGNAL_1, signal)
        cycle = self._get(4029)
        self._set_state(_OUTPUT_1, _OUTPUT_1 * (seconds % cycle < cycle * signal / 1000))

    def fail_sensor(self, failed: bool) -> None:
        self._set_state(_OVER_RANGE_1, _OVER_RANGE_1 * failed)

    def fail_input_2(self, *, under: bool = False, over: bool = False) -> None:
        """Mark the additional input as under or over its range. No argument clears the fault."""
        bits = _UNDER_RANGE_2 * under | _OVER_RANGE_2 * over
        self._set_state(_UNDER_RANGE_2 | _OVER_RANGE_2, bits)

    @property
    def _program_address(self) -> int:
        return PROGRAMS[self._get(SELECTED_PROGRAM) - 1]

    def _move_setpoint(self, minutes: float) -> None:
        source, state = self._get(SETPOINT_SOURCE), 0
        if source == 1:
            self._run_program(minutes)
            state = _PROGRAMMED | _RUNNING * self._get(CONTROL)
        elif source == 2:
            self._setpoint = self._get(INPUT_2)
        elif rate := self._get(SOFT_START):
            state = _RAMPING * (self._ramp(self._get(SETPOINT), rate, minutes) > 0)
        else:
            self._setpoint = self._get(SETPOINT)
        self._set_state(_RAMPING | _PROGRAMMED | _RUNNING, state)
        self._put(ACTIVE_SETPOINT, self._setpoint)

    def _run_program(self, minutes: float) -> None:
        while self._get(CONTROL):
            at = self._program_address + 3 * self._get(SEGMENT)
            if rate := self._get(at):
                left = self._ramp(self._get(at + 1), rate, minutes)
            else:
                self._minutes_held += minutes
                left = self._get(at + 1) - self._minutes_held
            self._put(TIME_LEFT, min(max(math.ceil(left), 0), 9999))
            if left > 0:
                return
            minutes, self._minutes_held = -left, 0.0
            if self._get(SEGMENT) < 15:
                self._registers[SEGMENT] += 1
            elif self._get(CYCLES_LEFT) > 1:
                self._registers |= {SEGMENT: 1, CYCLES_LEFT: self._get(CYCLES_LEFT) - 1}
            else:
                self._registers |= {SEGMENT: 0, CYCLES_LEFT: 0, CONTROL: 0}

    def _ramp(self, target: int, rate: int, minutes: float) -> float:
        """Move the set point towards `target` for `minutes`.

        Returns how many more minutes it needs, which is negative if it arrived early.
        """
        speed = rate / 10 * 10.0 ** self._get(DECIMALS)
        distance = target - self._setpoint
        self._setpoint += math.copysign(min(abs(distance), speed * minutes), distance)
        return abs(distance) / speed - minutes

    def _get(self, address: int) -> int:
        return _signed(self._registers[address])

    def _put(self, address: int, value: float) -> None:
        self._registers[address] = round(value) & 0xFFFF

    def _set_state(self, mask: int, bits: int) -> None:
        self._registers[STATE] = self._registers[STATE] & ~mask | bits


def _limits(address: int, registers: dict[int, int]) -> tuple[int, int]:
    low, high, _ = _SETTINGS[address]
    if address in (LOW_1, LOW_2):
        return low, _signed(registers[address + 1])
    if address in (HIGH_1, HIGH_2):
        return _signed(registers[address - 1]), high
    if address - 1 in _RATES and not registers[address - 1]:
        return 0, 999
    if address - 1 in _RATES or address in _SETPOINTS:
        return _signed(registers[LOW_1]), _signed(registers[HIGH_1])
    return low, high


def _signed(word: int) -> int:
    return word - 0x10000 if word & 0x8000 else word
