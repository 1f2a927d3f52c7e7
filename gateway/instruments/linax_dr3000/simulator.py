"""The LINAX DR3000 recorder with its math, batch and telealarm options.

The manual names no exception codes, so refusals use the standard's.
"""

import math
import struct
from array import array
from collections import deque

from gateway.codec.field import Table
from gateway.instruments.linax_dr3000.simulator_ports import BatchPort, LimitPort
from gateway.modbus.errors import ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE, ExceptionReply
from gateway.modbus.requests import Function
from gateway.modbus.server import Query
from gateway.plant import Device
from gateway.simulator.device import SimulatedDevice, to_bytes, to_words

OPEN_CIRCUIT, INVALID, UNCERTAIN, OK = 0x01, 0x04, 0x40, 0x80

_MAX_REGISTERS = 123
# Where each kind of channel starts in the 32-bit area.
_UNIVERSAL, _UNIVERSAL_TOTAL, _DIGITAL_TOTAL, _MATH, _MATH_TOTAL = 200, 800, 1300, 1500, 1700
_FLOAT64_OFFSET = 5000
# Where the same channels start in three more areas: of float32 only, float64 only and status only.
_MIRRORS = {_UNIVERSAL: (4000, 8000, 6800), _MATH: (4200, 8400, 6900)}
_DIGITAL, _DIGITAL_BITS, _MATH_BITS, _RELAYS = 1200, 1240, 1800, 3152
_TEXT_PORT, _BATCH_PORT, _LIMIT_PORT = 3024, 3088, 3216
_PORT_SIZES = {_TEXT_PORT: 20, _BATCH_PORT: 40, _LIMIT_PORT: 20}
_ERROR_VALUE = -999999.0


class Simulator(SimulatedDevice):
    functions = frozenset(
        {Function.READ_HOLDING_REGISTERS, Function.WRITE_REGISTER, Function.WRITE_REGISTERS}
    )
    takes_broadcasts = False

    def __init__(self, device: Device) -> None:
        super().__init__(device.station.unit_id)
        self.events: deque[str] = deque(maxlen=100)
        self.limits = LimitPort(self.events)
        self.batches = BatchPort(self.events)
        #: The relays that are set to Remote. A write to any other is ignored.
        self.remote_relays = set(range(1, 13))
        #: For how many seconds a written universal input stays valid.
        self.timeout = 60.0
        #: Whether a written float64 is rounded to a float32, as the manual's 2.6.3 suggests.
        self.keeps_float32 = True
        self._written_at: dict[int, float] = {}
        self._now = 0.0
        self._sensor_failed = False
        self._registers = self.memory["holding"]
        self._registers.update({_MATH_BITS: 0b11, _RELAYS: 0})
        self._set_digitals(0b1000)
        self.advance(0)

    def serve(self, query: Query) -> bytes | None:
        if query.count > _MAX_REGISTERS:
            raise ExceptionReply(ILLEGAL_VALUE)
        single = query.function is Function.WRITE_REGISTER
        if single and query.address in (_TEXT_PORT, _BATCH_PORT, _DIGITAL_BITS, _DIGITAL_BITS + 1):
            raise ExceptionReply(ILLEGAL_FUNCTION)
        return super().serve(query)

    def read(self, table: Table, address: int, count: int) -> list[int]:
        if address in (_BATCH_PORT, _LIMIT_PORT) and count <= _PORT_SIZES[address]:
            data = (self.batches if address == _BATCH_PORT else self.limits).read()
            return to_words(data.ljust(2 * count, b"\0"))[:count]
        return super().read(table, address, count)

    def write(self, table: Table, address: int, values: list[int]) -> None:
        end = address + len(values)
        if len(values) <= _PORT_SIZES.get(address, 0):
            self._write_port(address, to_bytes(values))
        elif address == end - 1 == _RELAYS:
            self._write_relay(*divmod(values[0], 256))
        elif address >= _DIGITAL and end <= _DIGITAL + 20:
            _require(max(values) <= 1)
            self._registers.update(enumerate(values, address))
            self._set_digitals(sum(self._registers[_DIGITAL + n] << n for n in range(20)))
        elif address >= _DIGITAL_BITS and end <= _DIGITAL_BITS + 2:
            self._registers.update(enumerate(values, address))
            low, high = self.read(table, _DIGITAL_BITS, 2)
            self._set_digitals(high << 16 | low)
        else:
            self._write_universals(address, values)

    def advance(self, seconds: float) -> None:
        self._now = seconds
        for n in range(1, 41):
            if n not in self._written_at:
                self._measure(n)
            elif seconds - self._written_at[n] > self.timeout:
                self.set_channel(_UNIVERSAL, n, INVALID, _ERROR_VALUE)
            self.set_channel(_UNIVERSAL_TOTAL, n, OK, 1000 * n + _level(n) * seconds / 3600)
        for n in range(1, 13):
            mean = (_signal(2 * n, seconds) + _signal(2 * n + 1, seconds)) / 2
            self.set_channel(_MATH, n, OK, mean)
            self.set_channel(_MATH_TOTAL, n, OK, 500 * n + _level(2 * n) * seconds / 3600)
        for n in range(1, 21):
            self.set_channel(_DIGITAL_TOTAL, n, OK, 100 * n + seconds // n)

    def fail_sensor(self, failed: bool) -> None:
        self._sensor_failed = failed
        self._written_at.pop(1, None)
        self._measure(1)

    def _measure(self, n: int) -> None:
        if n == 1 and self._sensor_failed:
            self.set_channel(_UNIVERSAL, n, OPEN_CIRCUIT, _ERROR_VALUE)
        else:
            self.set_channel(_UNIVERSAL, n, OK, _signal(n, self._now))

    def set_channel(self, area: int, n: int, status: int, value: float) -> None:
        """Store channel `n`'s status and value in every area that has them.

        `area` is the first 32-bit address of that kind of channel, such as 200 for the inputs.
        """
        if area == _UNIVERSAL and status >= UNCERTAIN:
            status |= self.limits.violations(n, value)
        try:
            float32 = to_words(struct.pack(">f", value))
        except OverflowError:
            float32 = to_words(struct.pack(">f", math.copysign(math.inf, value)))
        float64 = to_words(struct.pack(">d", value))
        places = [(area, [status, *float32]), (area + _FLOAT64_OFFSET, [status, *float64])]
        places += zip(_MIRRORS.get(area, ()), (float32, float64, [status]), strict=False)
        for start, words in places:
            self._registers.update(enumerate(words, start + (n - 1) * len(words)))

    def _write_universals(self, address: int, values: list[int]) -> None:
        """Accept only whole channels. A written channel counts as set to Modbus Slave."""
        is_float64 = address >= _FLOAT64_OFFSET
        layout = struct.Struct(">xBd" if is_float64 else ">xBf")
        first, misaligned = divmod(
            address - _UNIVERSAL - _FLOAT64_OFFSET * is_float64, layout.size // 2
        )
        count, rest = divmod(len(values), layout.size // 2)
        if misaligned or rest or first < 0 or first + count > 40:
            raise ExceptionReply(ILLEGAL_ADDRESS)
        for n, (status, value) in enumerate(layout.iter_unpack(to_bytes(values)), first + 1):
            self._written_at[n] = self._now
            quality = OK if status >= OK else UNCERTAIN if status >= UNCERTAIN else INVALID
            stored = array("f", [value])[0] if self.keeps_float32 else value
            self.set_channel(_UNIVERSAL, n, quality, stored)

    def _write_port(self, address: int, data: bytes) -> None:
        text = data.decode("latin-1")
        if address == _TEXT_PORT:
            self.events.append(text.removesuffix(" "))
        else:
            port = self.batches if address == _BATCH_PORT else self.limits
            port.command(data[0], data[1], text[2:].removesuffix(" "))

    def _write_relay(self, number: int, state: int) -> None:
        _require(1 <= number <= 12 and state <= 1)
        if number in self.remote_relays:
            others = self._registers[_RELAYS] & ~(1 << number - 1)
            self._registers[_RELAYS] = others | state << number - 1

    def _set_digitals(self, bits: int) -> None:
        self._registers.update({_DIGITAL + n: bits >> n & 1 for n in range(20)})
        self._registers.update({_DIGITAL_BITS: bits & 0xFFFF, _DIGITAL_BITS + 1: bits >> 16 & 0xF})


def _level(n: int) -> float:
    return 20 + n * 62 % 70


def _signal(n: int, seconds: float) -> float:
    return round(_level(n) + 2 * math.sin(seconds / 7 + n), 2)


def _require(condition: bool) -> None:
    if not condition:
        raise ExceptionReply(ILLEGAL_VALUE)
