"""Reading as much of a range as a device will give."""

from dataclasses import dataclass, field

from gateway.bus import Link
from gateway.codec.field import BIT_TABLES, Table, read_request
from gateway.commissioning.contact import ask, opened
from gateway.modbus.errors import ILLEGAL_FUNCTION, BadReply, ExceptionReply, ModbusError
from gateway.modbus.requests import MAX_READ_BITS, MAX_READ_REGISTERS, unpack_bits
from gateway.plant import Bus, Station

_MAX_SILENCES = 12  # in a row; each costs a timeout, where a refusal costs next to nothing
_VALUE_WIDTHS = (2, 4)


@dataclass(slots=True)
class Dump:
    table: Table
    addresses: range
    #: By address, a register's 16 bits, or a bit's 0 or 1.
    values: dict[int, int] = field(default_factory=dict)
    #: Why each of the other addresses was not read.
    errors: dict[int, str] = field(default_factory=dict)
    #: Whether the device replied at all, if only to refuse.
    answered: bool = False
    #: The most that one request gave.
    widest: int = 0
    #: The least that the device refused to give at once, though it gave each part.
    too_wide: int | None = None

    def data(self, address: int, count: int) -> bytes | None:
        wanted = range(address, address + count)
        if all(at in self.values for at in wanted):
            return b"".join(self.values[at].to_bytes(2) for at in wanted)
        return None


class _Pointless(Exception):
    """No narrower request will do better."""


async def read_dump(bus: Bus, station: Station, table: Table, addresses: range) -> Dump:
    """Raises `PortFault`."""
    dump = Dump(table, addresses)
    async with opened(bus) as link:
        try:
            await _Prober(link, station, dump).read_all()
        except _Pointless as error:
            unread = (at for at in addresses if at not in dump.values and at not in dump.errors)
            dump.errors |= dict.fromkeys(unread, str(error))
    return dump


class _Prober:
    def __init__(self, link: Link, station: Station, dump: Dump) -> None:
        self._link = link
        self._station = station
        self._dump = dump
        self._silences = 0

    async def read_all(self) -> None:
        addresses = self._dump.addresses
        bits = self._dump.table in BIT_TABLES
        step = MAX_READ_BITS if bits else MAX_READ_REGISTERS - 1  # even, so that pairs stay whole
        for at in range(0, len(addresses), step):
            await self._narrow(addresses[at : at + step])
        # Some devices give a value only whole, and halving may have cut through it.
        for width in () if bits else _VALUE_WIDTHS:
            for at in addresses:
                span = range(at, at + width)
                if all(it in self._dump.errors for it in span):
                    await self._read(span)

    async def _narrow(self, span: range) -> None:
        error = await self._read(span)
        if error is None:
            return
        # Silence may mean no device, or one that says nothing to a read that is too wide.
        narrowest = span[: min(2, len(span) - 1)]
        if not self._dump.answered and narrowest:
            await self._read(narrowest)
        if not self._dump.answered:
            raise _Pointless(error)
        if len(span) == 1:
            self._dump.errors[span.start] = error
            return
        half = 1 if len(span) == 2 else (len(span) + 2) // 4 * 2
        await self._narrow(span[:half])
        await self._narrow(span[half:])
        if all(at in self._dump.values for at in span):
            self._dump.too_wide = min(len(span), self._dump.too_wide or len(span))

    async def _read(self, span: range) -> str | None:
        """None, or what went wrong."""
        try:
            data = await self._ask(span)
        except ModbusError as error:
            if isinstance(error, ExceptionReply) and error.answered:
                self._dump.answered, self._silences = True, 0
                if error.code == ILLEGAL_FUNCTION:
                    raise _Pointless(error) from None
            else:
                self._silences += 1
                if self._silences >= _MAX_SILENCES:
                    raise _Pointless(f"given up after: {error}") from None
            return str(error)
        self._dump.answered, self._silences = True, 0
        dump = self._dump
        if dump.table in BIT_TABLES:
            values = [int(bit) for bit in unpack_bits(data, len(span))]
        else:
            values = [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]
        for at, value in zip(span, values, strict=True):
            dump.values[at] = value
            dump.errors.pop(at, None)
        dump.widest = max(dump.widest, len(span))
        return None

    async def _ask(self, span: range) -> bytes:
        request = read_request(self._dump.table, span.start, len(span), padded_bits=True)
        try:
            return await ask(self._link, self._station, request)
        except (BadReply, ExceptionReply) as error:
            if not error.transient:
                raise
        return await ask(self._link, self._station, request)
