"""Which unit ids answer, and at which line settings."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from gateway.bus import Link
from gateway.codec.field import Table, read_request
from gateway.commissioning.contact import ask, opened
from gateway.modbus.errors import BadReply, Disconnected, ExceptionReply, ModbusError
from gateway.modbus.framing import Framing
from gateway.plant import Bus, Station

#: A unit whose reply was late or garbled is asked again, with this many times the timeout.
SLOW_FACTOR = 5
_SECOND_CHANCES = 8  # a limit, since on a noisy line every unit's reply is garbled
_UNIT_LOADS = 32  # what one RS-485 segment carries without a repeater
_USUAL_STARTS = (0, 1, 100, 0x100, 1000, 1001, 2000, 3000, 4000, 0x1000, 0x2000, 30001, 40001)


@dataclass(frozen=True, slots=True)
class Location:
    """The one register or bit that each unit is asked for."""

    table: Table = "holding"
    address: int = 0


@dataclass(frozen=True, slots=True)
class FoundUnit:
    unit_id: int
    location: Location
    #: The exception that it replied with, if any. Even that shows that the device is there.
    refusal: str | None
    #: Whether it answered only with the longer timeout.
    slow: bool = False


@dataclass(slots=True)
class ScanResult:
    """What a scan found at one baud rate and parity."""

    bus: Bus
    asked: int
    found: dict[int, FoundUnit] = field(default_factory=dict)
    garbled: list[int] = field(default_factory=list)
    hang_ups: int = 0
    #: How often a converter replied that it could not reach the unit.
    converter_replies: int = 0

    @property
    def ignores_unit_id(self) -> bool:
        return self.bus.framing == "tcp" and len(self.found) == self.asked > _UNIT_LOADS


#: Called before each unit is asked.
Progress = Callable[[ScanResult, int], None]


async def scan_bus(
    bus: Bus, units: Sequence[int], location: Location, timeout: float, progress: Progress
) -> ScanResult:
    """Asks each unit for one register or bit. Raises `PortFault`."""
    result = ScanResult(bus, len(units))
    async with opened(bus) as link:
        late = []
        for unit in units:
            progress(result, unit)
            await _scan_unit(link, Station(unit, timeout), location, result)
            sender = _sender(bus.framing, _received(link))
            by_converter = sender == unit and bus.framing == "tcp" and result.converter_replies
            if (
                sender is not None
                and sender in units
                and sender not in result.found
                and not by_converter
            ):
                late.append(sender)
        for unit in list(dict.fromkeys([*late, *result.garbled]))[:_SECOND_CHANCES]:
            if unit not in result.found:
                await _scan_unit(link, Station(unit, SLOW_FACTOR * timeout), location, result)
                if unit in result.found and unit not in result.garbled:
                    result.found[unit] = replace(result.found[unit], slow=True)
        for unit, found in result.found.items():
            if found.refusal and (unit == 1 or not result.ignores_unit_id):
                station = Station(unit, timeout * (SLOW_FACTOR if found.slow else 1))
                if readable := await _find_readable(link, station):
                    result.found[unit] = replace(found, location=readable, refusal=None)
    result.found = dict(sorted(result.found.items()))
    result.garbled = sorted({*result.garbled} - result.found.keys())
    return result


async def _scan_unit(link: Link, station: Station, location: Location, result: ScanResult) -> None:
    unit = station.unit_id
    error = await _try(link, station, location)
    if error is None:
        result.found[unit] = FoundUnit(unit, location, None)
    elif isinstance(error, ExceptionReply) and not error.answered:
        result.converter_replies += 1
    elif isinstance(error, ExceptionReply):
        # Many meters have only input registers, so try that table before noting a refusal.
        other = replace(location, table="input")
        works = location.table == "holding" and await _try(link, station, other) is None
        result.found[unit] = (
            FoundUnit(unit, other, None) if works else FoundUnit(unit, location, str(error))
        )
    elif isinstance(error, BadReply):
        result.garbled.append(unit)
    elif isinstance(error, Disconnected):
        result.hang_ups += 1
    if link.recent and link.recent[-1].received.startswith(link.recent[-1].sent):
        result.bus = replace(result.bus, echo=result.bus.framing != "tcp")


async def _find_readable(link: Link, station: Station) -> Location | None:
    """Tries the addresses where register maps usually begin. It stops at the first request that
    gets no reply, since each of those costs a timeout."""
    registers: tuple[Table, ...] = ("holding", "input")
    locations = [Location(table, at) for at in _USUAL_STARTS for table in registers]
    for location in [*locations, Location("coil"), Location("discrete")]:
        error = await _try(link, station, location)
        if error is None:
            return location
        if not error.answered:
            break
    return None


async def _try(link: Link, station: Station, location: Location) -> ModbusError | None:
    try:
        await ask(link, station, read_request(location.table, location.address, 1))
    except ModbusError as error:
        return error
    return None


def _received(link: Link) -> bytes:
    """What came back during the last exchange, less an adapter's echo."""
    return link.recent[-1].received.removeprefix(link.recent[-1].sent) if link.recent else b""


def _sender(framing: Framing, received: bytes) -> int | None:
    """The unit that the bytes seem to come from. That need not be the unit that was asked: a slow
    device's reply arrives while the scan is asking a later one."""
    if framing == "ascii":
        start = re.match(rb":([0-9A-F]{2})", received)
        return int(start[1], 16) if start else None
    return next(iter(received[6:] if framing == "tcp" else received), None)
