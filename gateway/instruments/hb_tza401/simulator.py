"""A Hartmann & Braun TZA 401 that meters steam. Addresses are those of the manual's tables."""

import math
from typing import ClassVar

from gateway.codec.field import Field, Table
from gateway.modbus.errors import ILLEGAL_ADDRESS, ILLEGAL_VALUE, ExceptionReply
from gateway.modbus.requests import Function, pack_bits
from gateway.modbus.server import Query, exception_pdu
from gateway.plant import Device
from gateway.simulator.device import SimulatedDevice, to_bytes

COUNT_1, COUNT_2, RESULTS, PHYSICAL, SIGNALS = 0, 2, 4, 32, 62
VARIABLES = range(0, 98, 2)
CONSTANTS = range(100, 242, 2)
ERR, ERR_ALL, ERR_E1, ERR_EP1 = 0, 7, 8, 27

_POWER, _FLOW = 9.6, 12.0  # MW and t/h
_RESULT_LEVELS = (2943.0, 4.3, 2943.0, 335.0)
# E1 to E6, EB, A1, A2, AB, EX1, EX2, AX1, AX2 and ABX
_CHANNEL_LEVELS = (
    10.0,
    250.0,
    80.0,
    45.0,
    160.0,
    40.0,
    120.0,
    _POWER,
    _FLOW,
    0,
    249.0,
    79.0,
    9.6,
    10,
    0,
)


class Simulator(SimulatedDevice):
    functions: ClassVar[frozenset[int]] = frozenset({1, 2, 3, 6, 8, 16})
    takes_broadcasts: ClassVar[bool] = False

    def __init__(self, device: Device) -> None:
        super().__init__(device.station.unit_id)
        self.memory["coil"] = dict.fromkeys(range(48), 0)
        self.memory["discrete"] = dict.fromkeys(range(9), 0)
        for address in VARIABLES:
            self.put(_real(address), 0.0)
        for address in CONSTANTS:
            self.put(_real(address), 1.0)
        self.advance(0)

    def respond(self, pdu: bytes) -> bytes | None:
        reply = super().respond(pdu)
        # The TZA 401 refuses a wrong count with exception 2, not with the standard's 3.
        if reply == exception_pdu(pdu[0], ILLEGAL_VALUE) and _has_wrong_count(pdu):
            return exception_pdu(pdu[0], ILLEGAL_ADDRESS)
        return reply

    def serve(self, query: Query) -> bytes | None:
        match query.function:
            case Function.READ_COILS | Function.READ_DISCRETE_INPUTS:
                table: Table = "coil" if query.function is Function.READ_COILS else "discrete"
                bits = [*map(bool, self.read(table, query.address, query.count))]
                return query.reply(pack_bits(bits).ljust(query.count // 8 + 1, b"\0"))
            case Function.WRITE_REGISTER:
                _require(query.address == 0, ILLEGAL_ADDRESS)
                _require(1 <= int.from_bytes(query.data) <= 255, ILLEGAL_VALUE)
                self.unit_id = int.from_bytes(query.data)
                return query.reply()
            case Function.WRITE_REGISTERS:
                super().serve(query)
                return query.reply() + bytes([len(query.data)])
        return super().serve(query)

    def read(self, table: Table, address: int, count: int) -> list[int]:
        _require(table != "holding" or (count == 2 and address % 2 == 0), ILLEGAL_ADDRESS)
        return super().read(table, address, count)

    def write(self, table: Table, address: int, values: list[int]) -> None:
        _require(address in CONSTANTS and len(values) == 2, ILLEGAL_ADDRESS)
        # The instrument stores constants as decimal digits, so it cannot hold NaN or infinity.
        _require(math.isfinite(_real(address).unpack(to_bytes(values))), ILLEGAL_VALUE)
        super().write(table, address, values)

    def advance(self, seconds: float) -> None:
        self.put(_real(COUNT_1), round(1520 + _POWER * seconds / 3600, 3))
        self.put(_real(COUNT_2), round(1900 + _FLOW * seconds / 3600, 3))
        for number, level in enumerate(_RESULT_LEVELS):
            self.put(_real(RESULTS + 2 * number), round(level * _ripple(seconds, number), 2))
        for number, level in enumerate(_CHANNEL_LEVELS):
            factor = _ripple(seconds, number) if level else 0
            self.put(_real(PHYSICAL + 2 * number), round(level * factor, 2))
            self.put(_real(SIGNALS + 2 * number), round(4 + 10 * factor, 2))

    def fail_sensor(self, failed: bool) -> None:
        self._set_fault(ERR_E1, failed)

    def fail_eprom(self, failed: bool) -> None:
        """Set or clear an EPROM fault. It belongs to no channel, so every value stays `good`."""
        self._set_fault(ERR_EP1, failed)

    def _set_fault(self, flag: int, failed: bool) -> None:
        coils = self.memory["coil"]
        coils[flag] = int(failed)
        coils[ERR] = coils[ERR_ALL] = coils[ERR_E1] | coils[ERR_EP1]


def _real(address: int) -> Field:
    return Field("holding", address, "float32", "CDAB")


def _ripple(seconds: float, phase: int) -> float:
    return 1 + 0.02 * math.sin(seconds / 7 + phase)


def _has_wrong_count(pdu: bytes) -> bool:
    if pdu[0] == Function.WRITE_REGISTERS:
        return pdu[3:6] != b"\x00\x02\x04"
    return pdu[0] <= Function.READ_HOLDING_REGISTERS


def _require(condition: bool, code: int) -> None:
    if not condition:
        raise ExceptionReply(code)
