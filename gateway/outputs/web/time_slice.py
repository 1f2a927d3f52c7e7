"""Sharing the event loop with the buses."""

import asyncio
import time

_SLICE = 0.001


class TimeSlice:
    """Long work awaits `yield_if_used_up` often, so that no poll waits much over a millisecond."""

    def __init__(self) -> None:
        self._until = time.monotonic() + _SLICE

    async def yield_if_used_up(self) -> None:
        if time.monotonic() >= self._until:
            await asyncio.sleep(0)
            self._until = time.monotonic() + _SLICE
