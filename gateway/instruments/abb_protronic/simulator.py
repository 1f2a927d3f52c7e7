"""The ABB Protronic, with every slot fitted and library 3.6.

Each REAL is stored once, as a pair of registers. Reads of the copies from 820 on, and of the
mantissa/exponent areas, are computed from that pair.

The manual describes neither exception codes nor control behaviour, so both are made up. An
unassigned address is refused, and a loop follows the set point that was written last.
"""

import math
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from gateway.codec.field import BIT_TABLES, Field, Table
from gateway.modbus.errors import ILLEGAL_ADDRESS, ILLEGAL_VALUE, ExceptionReply
from gateway.plant import Device
from gateway.simulator.device import SimulatedDevice, to_bytes, to_words

Mode = Literal["manual", "automatic", "cascade"]


def _addresses(text: str, step: int = 1) -> set[int]:
    """Expand a list of ranges: "1-3 7" gives {1, 2, 3, 7}."""
    ranges = [part.split("-") for part in text.split()]
    return {at for ends in ranges for at in range(int(ends[0]), int(ends[-1]) + 1, step)}


def _repeated(addresses: Iterable[int], times: int, stride: int) -> set[int]:
    return {at + n * stride for at in addresses for n in range(times)}


_LOOPS, _LOOP_REGISTERS, _LOOP_COILS = 4, 150, 40

# These sets list a 32-bit value by its first address, which is even. The manual gives the type of
# only one program parameter, number 17, which is a time. The others are taken to be REALs.
_PROGRAM_TIMES = _repeated([15034], 10, 200)
_WRITABLE_REALS = (
    _addresses("70 262 264 268 942-1036", 2)
    | _repeated(_addresses("72-76", 2), 7, 8)
    | _repeated(
        _addresses("176-182 190 192 196 220 222 228-236 240 244 246", 2), 4, _LOOP_REGISTERS
    )
    | _repeated(_addresses("254 258 260 266 270-284", 2), 4, _LOOP_REGISTERS)
    | _addresses("10000-16998", 2) - _PROGRAM_TIMES
)
_REALS = (
    _WRITABLE_REALS
    | _addresses("0-58 750-758 770 772 806", 2)
    | _repeated(_addresses("150-192 196-216 224 228-260", 2), 4, _LOOP_REGISTERS)
)
_WRITABLE_LONGS = (
    {1042} | _PROGRAM_TIMES | _repeated(_addresses("194 286-296", 2), 4, _LOOP_REGISTERS)
)
_LONGS = _WRITABLE_LONGS | {804, 1038, 1040, 1044, 1046}
_WRITABLE_INTS = _addresses("801 802 902-933 1048-1051")
_INTS = _WRITABLE_INTS | _addresses("226 376 526 676 795-803 810-816 934-941 1052-1054")
_WRITABLE_PAIRS = _WRITABLE_REALS | _WRITABLE_LONGS
_WRITABLE_COILS = _addresses("221-266 290 291 293-306 308 314") | _repeated(
    _addresses("320 324 328 329 337 342-344"), 4, _LOOP_COILS
)
_COILS = (
    _WRITABLE_COILS
    | _addresses("0-2 99-102 151-196 307-319")
    | _repeated(_addresses("11-14"), 7, 10)
    | _repeated(_addresses("105-107"), 6, 4)
    | _repeated(_addresses("320-329 331-341"), 4, _LOOP_COILS)
)
# What library 3.6 added (section 7.3)
_LIBRARY_3_6_REGISTERS = _repeated(_addresses("220-223 244-247"), 4, _LOOP_REGISTERS) | _addresses(
    "934-1054"
)
_LIBRARY_3_6_COILS = _repeated(_addresses("342-344"), 4, _LOOP_COILS) | {307, 308}
# From the address of a copy to that of its original
_COPIES = {
    820 + 20 * loop + 2 * n: original + loop * _LOOP_REGISTERS
    for loop in range(_LOOPS)
    for n, original in enumerate((238, 160, 164, 168, 170, 184))
}
_MAX_WRITE = 60

_KEYBOARD, _KEY_MAC, _KEY_LOOP = 900, 0x10, 0x40
_KEY_CODES = frozenset(1 << bit for bit in range(10))
_SHOWN_LOOP, _SHOW_LOOP_COILS = 799, range(294, 298)
_CLOCK, _NEW_TIME, _SET_CLOCK = 1038, 1042, 308
_AE01_ERROR, _COMMUNICATING = 1, 311

# Addresses in loop 1
_SET_POINTS = frozenset({228, 230, 232, 234, 236, 266})
_MANUAL_OUTPUT, _OUTPUT_MAX, _OUTPUT_MIN = 196, 190, 192
_CHANGE_MODE = 324
_SET_MODE: dict[int, Mode] = {342: "manual", 343: "automatic", 344: "cascade"}
_MODE_INDICATORS: dict[int, tuple[Mode, ...]] = {
    325: ("automatic",),
    326: ("manual",),
    327: ("cascade",),
    339: ("manual", "automatic"),
    340: ("manual", "cascade"),
}
_NEXT_MODE: dict[Mode, Mode] = {"manual": "automatic", "automatic": "cascade", "cascade": "manual"}

_SPAN = 400.0  # the process value at full output
_TIME_CONSTANT = 8.0  # seconds


@dataclass(slots=True)
class _Loop:
    set_point: float
    process_value: float
    mode: Mode = "automatic"


class Simulator(SimulatedDevice):
    functions = frozenset({1, 2, 3, 4, 5, 6, 8, 15, 16})

    def __init__(self, device: Device) -> None:
        super().__init__(device.station.unit_id)
        pairs = (at + half for at in _REALS | _LONGS for half in (0, 1))
        self.memory["holding"] = dict.fromkeys([*pairs, *_INTS], 0)
        self.memory["coil"] = dict.fromkeys(_COILS, 0) | {_COMMUNICATING: 1}
        #: The codes of the keys that have been pressed.
        self.keys: list[int] = []
        #: By address, the first word of each 32-bit value whose second word is not yet written.
        self._first_words: dict[int, int] = {}
        self._missing: dict[Table, set[int]] = {}
        self._seconds = 0.0
        self._loops = [_Loop(level, level) for level in (133.5, 80.0, 60.0, 40.0)]
        for number, loop in enumerate(self._loops):
            self._put_reals(number, dict.fromkeys(_SET_POINTS, loop.set_point))
            self._put_reals(number, {_OUTPUT_MAX: 100, _MANUAL_OUTPUT: 25, 222: _SPAN, 246: _SPAN})
            self.put(_real(11002 + 1000 * number), 1.5)
        self.advance(0)

    def read(self, table: Table, address: int, count: int) -> list[int]:
        """Functions 2 and 4 read the same data as functions 1 and 3."""
        self._check_assigned(table, address, count)
        if table in BIT_TABLES:
            return super().read("coil", address, count)
        return [self._register(at) for at in range(address, address + count)]

    def write(self, table: Table, address: int, values: list[int]) -> None:
        self._check_assigned(table, address, len(values))
        if table == "coil":
            self._write_coils(address, values)
        else:
            self._write_registers(address, values)
        self.advance(self._seconds)

    def advance(self, seconds: float) -> None:
        fraction = 1 - math.exp(-max(seconds - self._seconds, 0) / _TIME_CONSTANT)
        self._seconds = seconds
        for number, loop in enumerate(self._loops):
            output = self._output(number)
            loop.process_value += (output / 100 * _SPAN - loop.process_value) * fraction
            measured = round(loop.process_value + 0.3 * math.sin(seconds / 3), 2)
            deviation = round(measured - loop.set_point, 2)
            self._put_reals(number, dict.fromkeys((160, 172, 174, 238), loop.set_point))
            self._put_reals(number, dict.fromkeys((164, 166, 168), measured))
            self._put_reals(number, {170: deviation, 186: deviation, 188: deviation / _SPAN * 100})
            self._put_reals(number, {184: output})
            self.put(_real(2 * number), measured)  # the first four analog inputs
            for coil, modes in _MODE_INDICATORS.items():
                self.memory["coil"][coil + number * _LOOP_COILS] = int(loop.mode in modes)

    def fail_sensor(self, failed: bool) -> None:
        self.memory["coil"][_AE01_ERROR] = int(failed)

    def remove_library_3_6(self) -> None:
        """Become an older controller, on which that library's addresses are unassigned."""
        self._missing = {"holding": _LIBRARY_3_6_REGISTERS, "coil": _LIBRARY_3_6_COILS}

    def _check_assigned(self, table: Table, address: int, count: int) -> None:
        missing = self._missing.get("coil" if table in BIT_TABLES else "holding", set())
        if any({at, _real_address(at & ~1)} & missing for at in range(address, address + count)):
            raise ExceptionReply(ILLEGAL_ADDRESS)

    def _output(self, number: int) -> float:
        loop, shift = self._loops[number], number * _LOOP_REGISTERS
        manual, low, high = (
            float(self.get(_real(at + shift))) for at in (_MANUAL_OUTPUT, _OUTPUT_MIN, _OUTPUT_MAX)
        )
        wanted = manual if loop.mode == "manual" else loop.set_point / _SPAN * 100
        return min(max(wanted, low, 0), max(high, 0), 100)

    def _put_reals(self, loop: int, values: dict[int, float]) -> None:
        for address, value in values.items():
            self.put(_real(address + loop * _LOOP_REGISTERS), value)

    def _register(self, address: int) -> int:
        even, half = address & ~1, address & 1
        if (real := _real_address(even)) is not None:
            return _to_mantissa(float(self.get(_real(real))))[half] & 0xFFFF
        return super().read("holding", _COPIES.get(even, even) + half, 1)[0]

    def _write_registers(self, address: int, values: list[int]) -> None:
        if len(values) > _MAX_WRITE:
            raise ExceptionReply(ILLEGAL_VALUE)
        if address == _KEYBOARD and len(values) == 1:
            self._press(values[0])
            return
        if not all(map(_writable, range(address, address + len(values)))):
            raise ExceptionReply(ILLEGAL_ADDRESS)
        for at, word in enumerate(values, address):
            if at in _WRITABLE_INTS:
                self.memory["holding"][at] = word
            elif at % 2 == 0:
                self._first_words[at] = word
            elif at - 1 in self._first_words:
                self._write_pair(at - 1, self._first_words.pop(at - 1), word)
            else:
                raise ExceptionReply(ILLEGAL_VALUE)

    def _write_pair(self, address: int, first: int, second: int) -> None:
        if (real := _real_address(address)) is not None:
            address, (first, second) = real, _from_mantissa(first, second)
        (value,) = struct.unpack(">f", to_bytes([second, first]))
        if address in _REALS and not math.isfinite(value):
            raise ExceptionReply(ILLEGAL_VALUE)
        self.memory["holding"] |= {address: first, address + 1: second}
        for number, loop in enumerate(self._loops):
            if address - number * _LOOP_REGISTERS in _SET_POINTS:
                loop.set_point = value

    def _write_coils(self, address: int, values: list[int]) -> None:
        if not _WRITABLE_COILS.issuperset(range(address, address + len(values))):
            raise ExceptionReply(ILLEGAL_ADDRESS)
        for at, bit in enumerate(values, address):
            if bit and not self.memory["coil"][at]:
                self._on_rising_edge(at)
            self.memory["coil"][at] = bit

    def _on_rising_edge(self, coil: int) -> None:
        registers = self.memory["holding"]
        if coil in _SHOW_LOOP_COILS:
            registers[_SHOWN_LOOP] = _SHOW_LOOP_COILS.index(coil)
        elif coil == _SET_CLOCK:
            registers |= {_CLOCK + half: registers[_NEW_TIME + half] for half in (0, 1)}
        for number, loop in enumerate(self._loops):
            in_loop_1 = coil - number * _LOOP_COILS
            if in_loop_1 == _CHANGE_MODE:
                loop.mode = _NEXT_MODE[loop.mode]
            elif in_loop_1 in _SET_MODE:
                loop.mode = _SET_MODE[in_loop_1]

    def _press(self, code: int) -> None:
        if code not in _KEY_CODES:
            raise ExceptionReply(ILLEGAL_VALUE)
        self.keys.append(code)
        shown = self.memory["holding"][_SHOWN_LOOP]
        if code == _KEY_MAC:
            self._loops[shown].mode = _NEXT_MODE[self._loops[shown].mode]
        elif code == _KEY_LOOP:
            self.memory["holding"][_SHOWN_LOOP] = (shown + 1) % _LOOPS


def _real(address: int) -> Field:
    return Field("holding", address, "float32", "CDAB")


def _writable(address: int) -> bool:
    even = address & ~1
    return address in _WRITABLE_INTS or bool({even, _real_address(even)} & _WRITABLE_PAIRS)


def _real_address(address: int) -> int | None:
    """For an address in a mantissa/exponent area, the address of the same REAL. Else None."""
    if 2000 <= address < 4000:
        real = _COPIES.get(address - 2000, address - 2000)
    elif address >= 20000:
        real = address - 10000
    else:
        return None
    return real if real in _REALS else None


def _to_mantissa(value: float) -> tuple[int, int]:
    """The method of the manual's section 5.4.1. It avoids the codec, so tests can compare them."""
    exponent = 0
    while abs(value) >= 1:
        value, exponent = value / 10, exponent + 1
    return int(value * 10000 + math.copysign(0.5, value)), exponent


def _from_mantissa(mantissa: int, exponent: int) -> list[int]:
    """The value as a float32, low word first.

    The exponent is read as unsigned, so a negative one overflows and is refused.
    """
    signed = int.from_bytes(mantissa.to_bytes(2), signed=True)
    try:
        return to_words(struct.pack(">f", signed / 10000 * 10.0**exponent))[::-1]
    except OverflowError:
        raise ExceptionReply(ILLEGAL_VALUE) from None
