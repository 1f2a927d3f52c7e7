"""Sharing the event loop with the buses."""

import asyncio
import time

_SLICE = 0.001


class Pace:
    """Long work awaits `step` often, and so never holds the loop for much over a millisecond."""

    def __init__(self) -> None:
        self._until = time.monotonic() + _SLICE

    async def step(self) -> None:
        if time.monotonic() >= self._until:
            await asyncio.sleep(0)
            self._until = time.monotonic() + _SLICE
