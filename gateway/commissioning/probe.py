"""Reading as much of a range as a device will give, and searching for the ranges that it has.

A device refuses quickly, so a refused range is halved again and again, until each address has been
read or refused. A request that gets no reply costs a whole timeout, so halving would be too slow
there. Instead single addresses are tried, the likeliest first, and from each that answers the
prober reads on in both directions. A search uses this second method on a whole table.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from gateway.bus import Link
from gateway.codec.field import BIT_TABLES, Table, read_request
from gateway.commissioning.contact import ask, opened
from gateway.modbus.errors import ILLEGAL_FUNCTION, BadReply, ExceptionReply, ModbusError
from gateway.modbus.requests import MAX_READ_BITS, MAX_READ_REGISTERS, unpack_bits
from gateway.plant import Bus, Station

_MAX_SILENT_ADDRESSES = 12  # in a row
_VALUE_WIDTHS = (2, 4)
_ROUND_NUMBERS = (1000, 0x1000, 100, 0x100)  # where makers begin a map, the likeliest first

#: Called before each address is tried, with how many have been and how many there are.
Progress = Callable[[int, int], None]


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
    #: The most addresses that one request has read.
    widest: int = 0
    #: The fewest addresses that could not be read at once, though they could be read in parts.
    too_wide: int | None = None
    #: Why the reading ended before every address was tried.
    given_up: str | None = None

    def ranges(self) -> list[range]:
        """The runs of addresses that were read."""
        starts = sorted(at for at in self.values if at - 1 not in self.values)
        ends = sorted(at + 1 for at in self.values if at + 1 not in self.values)
        return [range(*it) for it in zip(starts, ends, strict=True)]

    def data(self, address: int, count: int) -> bytes | None:
        wanted = range(address, address + count)
        if all(at in self.values for at in wanted):
            return b"".join(self.values[at].to_bytes(2) for at in wanted)
        return None


class _GiveUp(Exception):
    """Further requests would fail too, so the reading ends."""


async def read_dump(
    bus: Bus, station: Station, table: Table, addresses: range, progress: Progress = lambda *_: None
) -> Dump:
    """Raises `PortFault`."""
    dump = Dump(table, addresses)
    async with opened(bus) as link:
        with _until_given_up(dump):
            await _Prober(link, station, dump, progress).read_all()
    unread = (at for at in addresses if at not in dump.values and at not in dump.errors)
    dump.errors |= dict.fromkeys(unread, dump.given_up or "")
    return dump


async def search(bus: Bus, station: Station, dump: Dump, step: int, progress: Progress) -> None:
    """Try the round addresses, and then every `step`th. What is found is in `dump` at once, so a
    search can be cut short. Raises `PortFault`."""
    async with opened(bus) as link:
        with _until_given_up(dump):
            await _Prober(link, station, dump, progress).search(step)


@contextlib.contextmanager
def _until_given_up(dump: Dump) -> Iterator[None]:
    try:
        yield
    except _GiveUp as error:
        dump.given_up = str(error)


def _round_addresses(addresses: range) -> list[int]:
    """Round addresses, each followed by the next address, since some makers count from 1."""
    found = (
        at + offset
        for size in _ROUND_NUMBERS
        for at in range(addresses.start // size * size, addresses.stop, size)
        for offset in (0, 1)
    )
    return [at for at in dict.fromkeys(found) if at in addresses]


def _spread(addresses: range) -> Iterator[int]:
    """The ends, the middle, the quarters and so on. An address may come more than once."""
    yield addresses[-1]
    for power in reversed(range(len(addresses).bit_length())):
        yield from addresses[:: 2**power]


class _Prober:
    def __init__(self, link: Link, station: Station, dump: Dump, progress: Progress) -> None:
        self._link = link
        self._station = station
        self._dump = dump
        self._progress = progress
        self._bits = dump.table in BIT_TABLES
        # The limit for registers is made even, so that no request ends inside a 32-bit value.
        self._longest = MAX_READ_BITS if self._bits else MAX_READ_REGISTERS - 1
        # An address is tried alone, since the next one may not exist. It is then tried with the
        # next one, since some devices refuse to read half of a 32-bit value.
        self._widths = (1,) if self._bits else (1, 2)
        self._failed: dict[range, ModbusError] = {}

    async def read_all(self) -> None:
        dump, addresses = self._dump, self._dump.addresses
        try:
            for at in range(0, len(addresses), self._longest):
                await self._narrow(addresses[at : at + self._longest])
            await self._read_whole_values()
            await self._try_unanswered_addresses()
        finally:
            read_in_parts = (it for it in self._failed if all(at in dump.values for at in it))
            dump.too_wide = min(
                (len(it) for it in read_in_parts if len(it) > dump.widest), default=None
            )

    async def search(self, step: int) -> None:
        addresses = self._dump.addresses
        likely = dict.fromkeys([addresses[0], *_round_addresses(addresses), addresses[-1]])
        starts = [*likely, *(at for at in addresses[::step] if at not in likely)]
        usual: dict[int, None] = {}  # the widths that have been answered
        for done, at in enumerate(starts):
            self._progress(done, len(starts))
            widths = self._widths if at in likely or step == 1 else [*usual] or [1]
            if at not in self._dump.values and (width := await self._explore(at, widths)):
                usual[width] = None

    async def _narrow(self, span: range) -> None:
        error = await self._read(span)
        if error is None or not error.answered:
            return
        if len(span) == 1:
            self._dump.errors[span.start] = str(error)
            return
        half = 1 if len(span) == 2 else (len(span) + 2) // 4 * 2
        await self._narrow(span[:half])
        await self._narrow(span[half:])

    async def _read_whole_values(self) -> None:
        """Halving may have cut through a value that the device gives only whole."""
        for width in () if self._bits else _VALUE_WIDTHS:
            for at in self._dump.addresses:
                span = range(at, at + width)
                if all(it in self._dump.errors for it in span):
                    await self._read(span)

    async def _try_unanswered_addresses(self) -> None:
        """Tries single addresses where a request got no reply. The device may be absent, the
        request may have been too wide, or it may have covered one address that does not exist."""
        dump, addresses = self._dump, self._dump.addresses
        likely = _round_addresses(addresses)[: _MAX_SILENT_ADDRESSES // 2]
        starts = dict.fromkeys([addresses.start, *likely, *_spread(addresses)])
        silences = 0
        for done, at in enumerate(starts):
            if at in dump.values or at in dump.errors:
                continue
            self._progress(done, len(starts))
            if await self._explore(at, self._widths):
                silences = 0
                continue
            error = self._failed[range(at, at + 1)]
            dump.errors[at] = str(error)
            silences = 0 if error.answered else silences + 1
            if silences >= _MAX_SILENT_ADDRESSES:
                raise _GiveUp(f"given up after: {error}")

    async def _explore(self, at: int, widths: Iterable[int]) -> int | None:
        """Read the whole range that `at` is in. Returns the width that was answered, if any was."""
        for width in widths:
            if await self._try_read(range(at, at + width)):
                await self._follow(at + width, width, upwards=True)
                await self._follow(at, width, upwards=False)
                return width
        return None

    async def _follow(self, edge: int, width: int, *, upwards: bool) -> None:
        """Reads on from `edge`. The requests double in size until one fails, and then halve."""
        size, growing = width, True
        while size >= width:
            span = range(edge, edge + size) if upwards else range(edge - size, edge)
            if await self._try_read(span):
                edge = span.stop if upwards else span.start
                size *= 2 if growing and 2 * size <= self._longest else 1
            else:
                size, growing = size // 2, False

    async def _try_read(self, span: range) -> bool:
        within = span.start in self._dump.addresses and span[-1] in self._dump.addresses
        return within and await self._read(span) is None

    async def _read(self, span: range) -> ModbusError | None:
        """Reads the addresses into the dump, or returns the error. A request that has failed is not
        sent again."""
        dump = self._dump
        if span in self._failed:
            return self._failed[span]
        try:
            data = await self._ask(span)
        except ModbusError as error:
            dump.answered |= error.answered
            if isinstance(error, ExceptionReply) and error.code == ILLEGAL_FUNCTION:
                raise _GiveUp(error) from None
            self._failed[span] = error.with_traceback(None)
            return error
        dump.answered = True
        if self._bits:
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
