"""A PMA KS 98-1 that is loaded with the function blocks named in the device's options.

Each value is stored once. It reads as an int16 at its address A and as a float32 at 0x8000 + 2 x A.
Controllers are CONTR+ blocks, numbered from 101; programmers are APROG blocks, from 201.
"""

import math
import struct
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass

from gateway.codec.field import Table
from gateway.instruments.pma_ks98.simulator_blocks import FunctionBlocks
from gateway.modbus.errors import DEVICE_FAILURE, ILLEGAL_ADDRESS, ILLEGAL_VALUE, ExceptionReply
from gateway.modbus.requests import MAX_READ_REGISTERS, Function
from gateway.modbus.server import Query
from gateway.plant import Device
from gateway.simulator.device import SimulatedDevice, to_bytes, to_words


@dataclass(frozen=True, slots=True)
class _Between:
    low: float
    high: float

    def __contains__(self, value: object) -> bool:
        return isinstance(value, int | float) and self.low <= value <= self.high


#: By offset: the initial value, and the values that may be written, or None if it is read-only.
_Layout = Mapping[int, tuple[float, Container[float] | None]]


def _read_only(values: Mapping[int, float]) -> _Layout:
    return {offset: (value, None) for offset, value in values.items()}


_FLOAT_AREA = 0x8000
_UNDEFINED_INTEGER, _UNDEFINED_FLOAT = 0x810C, -1.5e37
_SWITCH, _ANALOG = range(2), _Between(-29999, 200000)
_STATE, _SAFETY, _DELETE, _WIRING, _POWER_FAIL, _READ_ONLY = 0x05, 0x06, 0x08, 0x09, 0x0B, 0x0C
_FIELD_ADDRESS, _ADDRESS_LOCK, _DEVICE_ADDRESS, _FREEZE = 0x10, 0x11, 0x42, 0x47
_FIRST_BLOCK_ADDRESS = 0x50
_AMBIENT, _GAIN, _TIME_CONSTANT = 20.0, 4.0, 20.0
_PROGRAM_LENGTH, _SEGMENT_LENGTH = 3600.0, 600.0

_DEVICE: _Layout = {
    **_read_only({0x01: 0, 0x02: 0, 0x16: 0, 0x20: 2121, 0x21: 208, 0x22: 0, 0x23: 7254}),
    **_read_only({0x24: 21, 0x25: 8, 0x26: 0, 0x27: 6300, 0x2C: 1, 0x2E: 4096}),
    **_read_only({0x28: 46, 0x29: 47, 0x2A: 0, 0x2B: 0}),
    **dict.fromkeys([_SAFETY, _READ_ONLY, _ADDRESS_LOCK, 0x35, 0x36, 0x37, 0x43], (0, _SWITCH)),
    _STATE: (0, range(3)),
    0x07: (0, [0]),
    _DELETE: (0, [1]),
    _WIRING: (1, [1]),
    0x0A: (0, range(128)),
    _POWER_FAIL: (0, [1]),
    _FIELD_ADDRESS: (1, range(1, 248)),
    0x14: (0, range(4)),
    0x15: (3, range(100)),
    0x30: (2026, {*range(100), *range(1970, 2070)}),
    0x31: (1, range(1, 13)),
    0x32: (1, range(1, 32)),
    0x33: (0, range(24)),
    0x34: (0, range(60)),
    0x40: (3, range(4)),
    0x41: (3, range(1, 5)),
    _DEVICE_ADDRESS: (1, range(1, 248)),
    0x44: (0, range(3)),
    0x45: (1, range(1, 25)),
    0x46: (1, range(9)),
    _FREEZE: (0, _SWITCH),
    0x48: (0, range(11)),
}
_L1WRITE: _Layout = {0: (0, range(32768)), **dict.fromkeys(range(1, 9), (0, _ANALOG))}
_L1READ = _read_only({0: 0b000101, 1: 0, **{offset: 10 * (offset - 1) for offset in range(2, 9)}})
_MBDATA: _Layout = {offset: (offset, _ANALOG) for offset in range(16)}
_CONTROLLER: _Layout = {
    **_read_only(dict.fromkeys([*range(0x05), *range(0x10, 0x1B), *range(0x21, 0x29)], 0)),
    **_read_only({0x11: 178.5, 0x1A: 150, 0x20: 1}),
    **dict.fromkeys(range(0x07, 0x0E), (0, _SWITCH)),
    0x0B: (1, _SWITCH),
    0x1B: (180, _ANALOG),
    0x1C: (180, _ANALOG),
    0x1D: (0, _Between(-210, 210)),
    0x1E: (40, _Between(-105, 105)),
    0x1F: (1, range(1, 7)),
}
_PROGRAMMER: _Layout = {
    **_read_only(dict.fromkeys(range(0x0B), 0)),
    0x02: (math.nan, None),  # only a DPROG has this word
    0x0C: (1, _SWITCH),
    **dict.fromkeys(range(0x0D, 0x11), (0, _SWITCH)),
    0x12: (1, range(1, 100)),
    0x13: (0, _Between(0, 59999)),
    0x14: (0, _Between(-29999, 999999)),
}


class Simulator(SimulatedDevice):
    functions = frozenset({3, 4, 6, 16, 23})

    def __init__(self, device: Device) -> None:
        super().__init__(device.station.unit_id)
        options = device.options
        #: By integer address; NaN reads as undefined.
        self.values: dict[int, float] = {}
        #: The registers that one reply can hold. The manual does not say how many.
        self.buffer_size = MAX_READ_REGISTERS
        self._allowed: dict[int, Container[float]] = {}
        self._controllers = [0x160 + 0x2C * n for n in range(options["controllers"])]
        self._programmers = [0x688 + 0x16 * n for n in range(options["programmers"])]
        self._sensor_failed = False
        self._seconds = 0.0
        self._add_blocks(_DEVICE, [0])
        self._add_blocks(_L1READ, (0x50 + 9 * (block - 1) for block in options["l1read"]))
        self._add_blocks(_L1WRITE, (0x50 + 9 * (block - 1) for block in options["l1write"]))
        self._add_blocks(_MBDATA, (0x110 + 0x10 * (block - 56) for block in options["mbdata"]))
        self._add_blocks(_CONTROLLER, self._controllers)
        self._add_blocks(_PROGRAMMER, self._programmers)
        self.values[_FIELD_ADDRESS] = self.values[_DEVICE_ADDRESS] = self.unit_id or 1
        self.blocks = FunctionBlocks(
            [
                *options["l1read"],
                *options["l1write"],
                *options["mbdata"],
                *range(101, 101 + len(self._controllers)),
                *range(201, 201 + len(self._programmers)),
            ]
        )
        self._run(0)

    def serve(self, query: Query) -> bytes | None:
        if query.function is not Function.READ_WRITE_REGISTERS:
            return super().serve(query)
        configuring = bool(self.values[_STATE])
        data = self.blocks.answer(query.data, configuring=configuring, read_only=self._write_locked)
        return query.reply(data)

    def read(self, table: Table, address: int, count: int) -> list[int]:
        first = self._integer_address(address)
        if count > self.buffer_size:
            raise ExceptionReply(DEVICE_FAILURE)
        found = [self.values.get(at, math.nan) for at in range(first, first + count)]
        if address < _FLOAT_AREA:
            return [
                _UNDEFINED_INTEGER if math.isnan(it) else _clamp_to_int16(it) & 0xFFFF
                for it in found
            ]
        floats = [_UNDEFINED_FLOAT if math.isnan(it) else it for it in found]
        return to_words(struct.pack(f">{count}f", *floats))[:count]

    def write(self, table: Table, address: int, values: list[int]) -> None:
        first = self._integer_address(address)
        if first not in self._allowed:
            raise ExceptionReply(ILLEGAL_ADDRESS)
        if self._locked(first) or (address >= _FLOAT_AREA and len(values) % 2):
            raise ExceptionReply(ILLEGAL_VALUE)
        numbers = struct.iter_unpack(">h" if address < _FLOAT_AREA else ">f", to_bytes(values))
        for at, (value,) in enumerate(numbers, first):
            if at in self._allowed and not self._locked(at):
                if value not in self._allowed[at]:
                    raise ExceptionReply(ILLEGAL_VALUE)  # the earlier values stay written
                self._store(at, value)
                self._run(0)

    def advance(self, seconds: float) -> None:
        elapsed, self._seconds = max(0.0, seconds - self._seconds), seconds
        self._run(elapsed)

    def fail_sensor(self, failed: bool) -> None:
        self._sensor_failed = failed
        self._run(0)

    @property
    def _write_locked(self) -> bool:
        """Whether writes are locked. The lock does not apply to the front port, which is unit 0."""
        return bool(self.unit_id and self.values[_READ_ONLY])

    def _add_blocks(self, layout: _Layout, bases: Iterable[int]) -> None:
        for base in bases:
            for offset, (value, allowed) in layout.items():
                self.values[base + offset] = value
                if allowed is not None:
                    self._allowed[base + offset] = allowed

    def _integer_address(self, address: int) -> int:
        """The key in `values` for a request's first address, which must be a value's start."""
        at, mid_float = (address, 0) if address < _FLOAT_AREA else divmod(address - _FLOAT_AREA, 2)
        if mid_float or at not in self.values:
            raise ExceptionReply(ILLEGAL_ADDRESS)
        return at

    def _locked(self, at: int) -> bool:
        return self._write_locked or (at == _FIELD_ADDRESS and bool(self.values[_ADDRESS_LOCK]))

    def _store(self, at: int, value: float) -> None:
        values = self.values
        values[at] = value
        if at == _STATE and value != 1:
            self.blocks.leave_configuration(keep=value == 0)
            values[at] = 0
        elif at in (_FIELD_ADDRESS, _DEVICE_ADDRESS):
            values[_FIELD_ADDRESS] = values[_DEVICE_ADDRESS] = value
            values[_ADDRESS_LOCK] = at == _FIELD_ADDRESS
            self.unit_id = self.unit_id and int(value)
        elif at == _DELETE:
            self._erase()
        elif at - 0x1B in self._controllers:  # the stored set point also sets the volatile one
            values[at + 1] = value
        elif at - 0x1D in self._controllers:  # a step moves the manual output, and reads as 0
            values[at], values[at + 1] = 0, min(max(values[at + 1] + value, -105), 105)

    def _erase(self) -> None:
        for at in [at for at in self.values if at >= _FIRST_BLOCK_ADDRESS]:
            del self.values[at]
            self._allowed.pop(at, None)
        self._controllers, self._programmers = [], []
        self.values[_WIRING] = self.values[0x2E] = 0
        self.blocks.erase()

    def _run(self, elapsed: float) -> None:
        v = self.values
        v[0x01] = _status_word(
            self._sensor_failed, v[_STATE], v[_SAFETY], 0, v[_POWER_FAIL], v[0x07]
        )
        v[0x02] = _status_word(not v[_DELETE], v[_WIRING], v[0x35], v[0x36], v[0x37], v[_READ_ONLY])
        for base in self._controllers:
            if not v[_STATE]:
                self._run_controller(base, elapsed)
            elif not v[_FREEZE]:
                v[base + 0x12] = 0
        for base in self._programmers:
            self._run_programmer(base, 0 if v[_STATE] else elapsed)

    def _run_controller(self, base: int, elapsed: float) -> None:
        v = self.values
        y2, p_only, manual, tuning, internal, w2, off = (v[base + n] for n in range(0x07, 0x0E))
        failed = self._sensor_failed and base == self._controllers[0]
        setpoint = v[base + (0x1C if internal else 0x1A)]
        output = min(max((setpoint - _AMBIENT) / _GAIN, 0), 100)
        target = setpoint + 0.4 * math.sin(self._seconds / 7)
        if off or manual:
            output = 0 if off else v[base + 0x1E]
            target = _AMBIENT + _GAIN * output
        actual = v[base + 0x11]
        actual += (target - actual) * (1 - math.exp(-elapsed / _TIME_CONSTANT))
        v[base] = _status_word(output > 0, 0, manual, y2, off, failed)
        v[base + 1] = _status_word(0, 0, 0, 0, p_only)
        v[base + 3] = _status_word(w2, internal)
        v[base + 4] = _status_word(abs(target - actual) < 1, tuning)
        v.update(enumerate([setpoint, actual, output, actual - setpoint, actual], base + 0x10))
        v[base + 0x17] = output

    def _run_programmer(self, base: int, elapsed: float) -> None:
        """Every recipe is one ramp, from 20 to 200 in six segments."""
        v = self.values
        run, reset, manual = v[base + 0x0C], v[base + 0x0D], v[base + 0x10]
        net = 0 if reset else min(v[base + 4] + elapsed * run, _PROGRAM_LENGTH)
        gross = 0 if reset else v[base + 5] + elapsed
        ended = net == _PROGRAM_LENGTH
        segment = min(net // _SEGMENT_LENGTH + 1, 6)
        segment_end = segment * _SEGMENT_LENGTH
        setpoint = v[base + 0x14] if manual else _AMBIENT + net / 20
        v[base] = _status_word(run and not (reset or ended), ended, reset)
        v[base + 1] = _status_word(0, manual)
        v.update(enumerate([v[base + 0x12], net, gross, setpoint, _PROGRAM_LENGTH - net], base + 3))
        v.update(enumerate([_AMBIENT + segment_end / 20, segment, segment_end - net], base + 8))


def _status_word(*bits: float) -> int:
    return sum(1 << place for place, bit in enumerate(bits) if bit)


def _clamp_to_int16(value: float) -> int:
    return min(max(round(value), -0x8000), 0x7FFF)
