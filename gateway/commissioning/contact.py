"""Opening a bus and sending it requests, for the commands that run without a poller."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import replace

from gateway.bus import Link, link_for
from gateway.modbus.errors import TARGET_SILENT, Disconnected, ExceptionReply, NoReply, OutOfStep
from gateway.modbus.requests import Request
from gateway.plant import Bus, Station

_CONVERTER_TIMEOUT, _KNOWN_CONVERTER_TIMEOUT = 4.0, 30.0
_REOPEN_PAUSE = 0.6  # a little longer than a link waits before it tries to connect again


class PortFault(Exception):
    """The port cannot be opened, or the address takes no connection."""


@contextlib.asynccontextmanager
async def opened(bus: Bus) -> AsyncIterator[Link]:
    """Yields a link to the bus. At the end, it waits for replies that are still due."""
    link = link_for(bus)
    try:
        yield link
        await link.settle()
    finally:
        link.close()


async def ask(link: Link, station: Station, request: Request) -> bytes:
    """Returns the reply's data. Raises `PortFault`, or the `ModbusError` of a request that was
    sent.

    The request is repeated once if its reply may belong to another request. If the port has worked
    before and now cannot be opened, it is tried once more after a pause.
    """
    station = replace(station, timeout=max(station.timeout, _minimum_timeout(link)))
    for last_try in (not link.requests, True):
        try:
            with contextlib.suppress(OutOfStep):
                return await link.transact(station, request, repeatable=True)
            return await link.transact(station, request, repeatable=True)
        except Disconnected as error:
            if error.in_doubt:
                raise
            fault = str(error)
        if last_try:
            break
        # A device that takes one client may need a moment to notice that the last one has left.
        await asyncio.sleep(_REOPEN_PAUSE)
    raise PortFault(fault)


def _minimum_timeout(link: Link) -> float:
    """The least time to wait for a reply over Modbus TCP.

    A converter or a shared bus answers for a silent unit with an exception, but only after its own
    timeout. A long wait costs nothing while every request gets some reply, so it applies until the
    first one gets none.
    """
    if link.bus.framing != "tcp" or link.errors[NoReply.reason]:
        return 0.0
    answers_for_others = any(it.error == str(ExceptionReply(TARGET_SILENT)) for it in link.recent)
    return _KNOWN_CONVERTER_TIMEOUT if answers_for_others else _CONVERTER_TIMEOUT
