"""Resuming a task as soon as its reply has been read."""

import asyncio
from collections.abc import Callable
from contextvars import Context
from typing import Any


class WakeUp(asyncio.Future[None]):
    """A future that one task awaits, and that resumes the task inside `fire`.

    A plain future resumes it in the loop's next turn. That doubles the turns for each request, and
    keeps the wire waiting while they pass. Cancelling works as usual.
    """

    _waiter: tuple[Callable[[Any], object], Context] | None = None

    def add_done_callback(self, fn: Callable[[Any], object], /, *, context: Any = None) -> None:
        self._waiter = fn, context

    def fire(self) -> None:
        """Only a callback of the loop may call this, since one task cannot run inside another."""
        if self._waiter:
            (resume, context), self._waiter = self._waiter, None
            self.set_result(None)
            context.run(resume, self)

    def cancel(self, msg: Any = None) -> bool:
        if self._waiter:
            (resume, context), self._waiter = self._waiter, None
            super().add_done_callback(resume, context=context)
        return super().cancel(msg)
