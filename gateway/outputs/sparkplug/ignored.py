"""Incoming messages that are not acted on. Sparkplug has no way to answer one, so it is logged."""

import logging
import math
import time

from gateway.text import printable

log = logging.getLogger(__name__)

_LOG_LINES, _LOG_PERIOD = 10, 60.0


class Ignored(Exception):
    """Why an incoming message is not acted on."""


class IgnoredMessages:
    """Counts every ignored message, but logs only a few, so that a sender cannot fill the log."""

    def __init__(self) -> None:
        self.count = 0
        self._lines_left = 0
        self._refill_at = -math.inf

    def add(self, topic: str, why: str) -> None:
        self.count += 1
        if time.monotonic() >= self._refill_at:
            self._lines_left, self._refill_at = _LOG_LINES, time.monotonic() + _LOG_PERIOD
        if self._lines_left:
            self._lines_left -= 1
            more = "" if self._lines_left else "; for up to a minute, more are only counted"
            log.warning("ignoring a message on %s: %s%s", printable(topic[:256]), why, more)
