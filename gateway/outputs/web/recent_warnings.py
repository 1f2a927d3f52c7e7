"""The latest warnings and errors of the gateway's log."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from gateway.text import printable

KEPT = 50
_LONGEST = 500
# This logger's messages quote the value of a refused write, which may be a password. The page has
# no login, so it shows them without the reason.
_QUOTES_WRITES = "gateway.outputs.sparkplug.ignored"


class _Entry(NamedTuple):
    level: str
    #: When it last came, in seconds since the epoch and on the monotonic clock.
    time: float
    at: float
    times: int


class RecentWarnings(logging.Handler):
    """A message that comes again is counted, so that it does not push the others out."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._entries: dict[str, _Entry] = {}  # by message, oldest first
        self._lock = threading.Lock()  # the spool logs from its own thread

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        logger = logging.getLogger("gateway")
        logger.addHandler(self)
        try:
            yield
        finally:
            logger.removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        """Keeps only the message. A traceback is not shown on the page."""
        try:
            message = record.getMessage()
        except Exception:
            self.handleError(record)
            return
        if record.name == _QUOTES_WRITES:
            message = message.partition(": ")[0] + "; the log says why"
        self.add(message, "warning" if record.levelno < logging.ERROR else "error")

    def add(self, message: str, level: str = "warning") -> None:
        message = printable(message[:_LONGEST]) + "…" * (len(message) > _LONGEST)
        with self._lock:
            before = self._entries.pop(message, None)
            times = before.times + 1 if before else 1
            self._entries[message] = _Entry(level, time.time(), time.monotonic(), times)
            if len(self._entries) > KEPT:
                del self._entries[next(iter(self._entries))]

    def take_over(self, other: "RecentWarnings") -> None:
        with other._lock:
            self._entries = dict(other._entries)

    def count(self) -> int:
        return len(self._entries)

    def latest(self) -> list[dict[str, Any]]:
        """Newest first."""
        with self._lock:
            entries = list(self._entries.items())
        now = time.monotonic()
        return [
            {
                "message": message,
                "level": it.level,
                "time": it.time,
                "age": round(now - it.at, 1),
                "times": it.times,
            }
            for message, it in reversed(entries)
        ]
