"""A request from a client of a shared bus. It waits in the bus's queue as a command does."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from gateway.bus import Link
from gateway.bus.retries import Retries
from gateway.codec.field import Table
from gateway.modbus import errors
from gateway.modbus.errors import Disconnected, ExceptionReply, ModbusError
from gateway.modbus.framing import Frame
from gateway.modbus.replies import as_request
from gateway.modbus.requests import Function, Request
from gateway.modbus.server import Query, exception_pdu, parse_query
from gateway.plant import Bus, Device, Dialect, Station

log = logging.getLogger(__name__)

#: A write that has waited longer may have been given up by its client, and sent again.
WRITE_EXPIRY = 3.0
_READ_EXPIRY = 30.0
_LOOPBACK_TEST = 0  # of function 8; the others can restart a device or silence it


@dataclass(eq=False, slots=True)
class Client:
    address: str
    #: Whether it has closed its connection, and so wants nothing more.
    gone: bool = False


class SharedRequest:
    #: Where its write shows: anywhere, for all we know.
    addresses = None
    not_before = -math.inf

    def __init__(
        self,
        client: Client,
        frame: Frame,
        arrived: float,
        devices: Sequence[Device],
        clock: Callable[[], float],
    ) -> None:
        """`devices` are those of the bus. Raises the `ExceptionReply` that refuses it."""
        bus = devices[0].bus
        assert bus.share
        self.sender = client
        self._query = parse_query(frame.pdu)
        request = as_request(frame.pdu)
        assert request
        diagnostic = self._query.function is Function.DIAGNOSTICS
        self._writes = request.writes or (diagnostic and self._query.address != _LOOPBACK_TEST)
        if self._writes and not bus.share.writes:
            raise ExceptionReply(errors.ILLEGAL_FUNCTION)
        known = next((it for it in devices if it.station.unit_id == frame.unit), None)
        self.station = known.station if known else _station(bus, frame.unit)
        if self.station.broadcast and not request.writes:
            raise ExceptionReply(errors.NO_PATH)
        if self._query.function is Function.WRITE_REGISTERS:  # some devices' reply is longer
            dialect = replace(known.dialect if known else Dialect(), write_function=16)
            request = dialect.write(self._query.address, self._query.data)
        self._request = request
        self._clock = clock
        self._expires = arrived + (WRITE_EXPIRY if self._writes else _READ_EXPIRY)
        self.has_written = False
        #: The reply's PDU, or None after a broadcast.
        self.answer: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()

    async def take_turn(self, link: Link) -> None:
        code = None
        try:
            data = await self._transact(link)
        except ExceptionReply as refusal:
            code = refusal.code
        except ModbusError as error:
            no_path = isinstance(error, Disconnected) and not error.in_doubt
            code = errors.NO_PATH if no_path else errors.TARGET_SILENT
        if self.has_written:
            log.info(
                "bus %s: %s wrote to unit %d: %s (%s)",
                *(link.bus.name, self.sender.address, self.station.unit_id),
                *(_in_words(self._query), ExceptionReply(code) if code else "ok"),
            )
        if code is not None:
            self._refuse(code)
        else:
            self.answer.set_result(None if self.station.broadcast else self._reply(data))

    async def abandon(self) -> None:
        self._refuse(errors.DEVICE_BUSY)

    async def _transact(self, link: Link) -> bytes:
        """Trying again is left to the client, except where we passed over a reply ourselves."""
        if self._request.mirrored and link.state.may_echo_unnoticed and not self.station.broadcast:
            # An adapter's echo would pass for the confirmation. Any read shows if there is one.
            with contextlib.suppress(ModbusError):
                await link.transact(self.station, self._echo_test(), repeatable=True)
        retries = Retries(0)
        while True:
            self._check_wanted()
            try:
                return await link.transact(
                    self.station,
                    self._request,
                    repeatable=not self._writes,
                    last_check=self._last_check,
                )
            except ModbusError as error:
                if self._writes or not retries.spend(error):
                    raise

    def _echo_test(self) -> Request:
        table: Table = "coil" if self._query.function is Function.WRITE_COIL else "holding"
        return Dialect().read(table, self._query.address, 1)

    def _check_wanted(self) -> None:
        if self.sender.gone or self._clock() > self._expires:
            raise ExceptionReply(errors.DEVICE_BUSY)

    def _last_check(self) -> None:
        self._check_wanted()
        self.has_written = self._writes

    def _reply(self, data: bytes) -> bytes:
        if self._query.function <= Function.READ_DISCRETE_INPUTS:
            data = data[: (self._query.count + 7) // 8]  # some devices add a byte
        return self._query.reply(data)

    def _refuse(self, code: int) -> None:
        self.answer.set_result(exception_pdu(self._query.function, code))


def _station(bus: Bus, unit_id: int) -> Station:
    assert bus.share
    return Station(unit_id, bus.share.timeout, broadcast=unit_id == 0 and bus.framing != "tcp")


def _in_words(query: Query) -> str:
    """Without the values, since one may be a password."""
    both = query.function is Function.READ_WRITE_REGISTERS
    address, count = (
        (query.write_address, len(query.data) // 2) if both else (query.address, query.count)
    )
    if query.function is Function.DIAGNOSTICS:
        return f"function 8, subfunction {address}"
    return f"function {query.function:d}, address {address}, count {count}"
