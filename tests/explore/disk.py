"""A disk that is slow and sometimes full, under the real spool."""

import asyncio

from gateway.mqtt.outbox import Outbox
from gateway.mqtt.spool import Spool, SpoolError


class Disk:
    def __init__(self, rng):
        self.full = False
        self.refusals = 0
        self._rng = rng
        self._slowest = rng.choice([0.001, 0.04])

    def replacements(self):
        async def in_thread(outbox, work):
            """The loop goes on while the work waits for its thread, and again before it hears."""
            await asyncio.sleep(self._rng.uniform(0, self._slowest))
            result = work()
            await asyncio.sleep(self._rng.uniform(0, self._slowest))
            return result

        writes = [(Spool, it, self._unless_full(getattr(Spool, it))) for it in ("append", "delete")]
        return [(Outbox, "_in_thread", in_thread), *writes]

    def _unless_full(self, write):
        def guarded(*arguments):
            if self.full:
                self.refusals += 1
                raise SpoolError("database or disk is full")
            return write(*arguments)

        return guarded
