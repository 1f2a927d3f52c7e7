"""The latest requests and their replies, newest first."""

import heapq
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel

from gateway.bus import Exchange
from gateway.outputs.web.snapshot import Snapshot
from gateway.outputs.web.time_slice import TimeSlice
from gateway.text import printable

_SHOWN = 50


class FrameSelection(BaseModel):
    """What the page asks for, in its query string."""

    #: Empty for every bus.
    bus: str = ""
    #: Only exchanges that failed.
    problems: bool = False


async def frames(
    snapshot: Snapshot, exchanges: Mapping[str, Sequence[Exchange]], selection: FrameSelection
) -> list[dict[str, Any]]:
    time_slice = TimeSlice()
    latest: list[tuple[Exchange, str, bool]] = []
    for bus in (it.bus for it in snapshot.buses if selection.bus in ("", it.bus.name)):
        await time_slice.yield_if_used_up()
        latest += [
            (it, bus.name, bus.framing == "ascii")
            for it in exchanges.get(bus.name, ())
            if it.error or not selection.problems
        ]
        latest = heapq.nlargest(_SHOWN, latest, key=lambda it: it[0].time)
    return [_frame(*it) for it in latest]


def _frame(exchange: Exchange, bus: str, as_text: bool) -> dict[str, Any]:
    frame = {"time": exchange.time, "bus": bus, "unit_id": exchange.unit_id}
    if exchange.request.writes:
        # What is written may be an instrument's password, and the page has no login.
        error = exchange.error and exchange.error.partition(": ")[0]
        return frame | {"meaning": exchange.request.meaning.partition(" = ")[0], "error": error}
    return frame | {
        "meaning": exchange.request.meaning,
        "error": exchange.error,
        "sent": _frame_text(exchange.sent, as_text),
        "received": _frame_text(exchange.received, as_text),
    }


def _frame_text(data: bytes, as_text: bool) -> str:
    if as_text:
        return printable(data.decode("latin-1").removesuffix("\r\n"))
    return data.hex(" ").upper()
