"""Messages that a broker will not take, which must not hold up the rest for ever.

A broker may refuse a size or a topic by just hanging up, which looks like a flaky link. So after a
hang-up, messages go one at a time, and one is dropped only when several connections in a row have
taken others and then ended on it. If the next on its topic fares the same, the topic is barred for
a while, and longer each time, for messages of that size. Leaving one message unanswered while taking later ones counts
as a hang-up too.
"""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

from gateway.mqtt.losses import Losses

log = logging.getLogger(__name__)

_STRIKES, _STRIKES_AGAIN = 3, 2
_FIRST_BAR, _LONGEST_BAR = 10.0, 600.0
_WARY_FOR = 30.0
_LOG_EVERY = 600.0


class _Verdict(NamedTuple):
    size: int
    #: None for a first offence, which costs one message.
    until: float | None
    lasts: float = 0.0


class Refusals:
    def __init__(self, name: str, clock: Callable[[], float]) -> None:
        self.losses = Losses(name, clock)
        self.hang_ups = 0
        #: Whether to send one message at a time, so that a hang-up names its cause.
        self.careful = False
        #: Until when another refusal that may pass must be reckoned with.
        self.wary_until = -math.inf
        self._clock = clock
        self._suspect: str | None = None
        self._strikes = 0
        self._verdicts: dict[str, _Verdict] = {}
        self._quiet_until = -math.inf

    @property
    def count(self) -> int:
        return self.losses.count

    def bars(self, topic: str, size: int) -> bool:
        verdict = self._verdicts.get(topic)
        if verdict is None or size < verdict.size:
            return False
        if verdict.until is None:
            self._verdicts[topic] = _Verdict(verdict.size, -math.inf)
            return True
        return self._clock() < verdict.until

    def accepted(self, topic: str, size: int) -> None:
        if topic == self._suspect:
            self._strikes = 0
        if topic in self._verdicts and size >= self._verdicts[topic].size:
            del self._verdicts[topic]

    def hung_up(self, topic: str, size: int) -> None:
        """A connection that had taken other messages ended at once, with this one next in line."""
        self.hang_ups += 1
        if self.careful:
            self.ignored(topic, size)
        self.careful = True

    def ignored(self, topic: str, size: int) -> None:
        """The broker has taken other messages, and not this one."""
        self._strikes = 1 + self._strikes * (topic == self._suspect)
        self._suspect = topic
        before = self._verdicts.get(topic)
        if self._strikes < (_STRIKES_AGAIN if before else _STRIKES):
            return
        self._strikes = 0
        if before:
            lasts = min(max(2 * before.lasts, _FIRST_BAR), _LONGEST_BAR)
            self._verdicts[topic] = _Verdict(size, self._clock() + lasts, lasts)
        else:
            self._verdicts[topic] = _Verdict(size, None)

    def steady(self) -> None:
        """The connection has lasted."""
        self.careful = False
        self.losses.sum_up()

    def put_off(self, topic: str, why: str) -> None:
        self.wary_until = self._clock() + _WARY_FOR
        if self._clock() >= self._quiet_until:
            self._quiet_until = self._clock() + _LOG_EVERY
            log.warning("the broker puts off a message on %s: %s; it is kept", topic, why)

    def refused(self, topic: str, why: str) -> None:
        kind = why.lstrip("0123456789")  # a size makes it no other cause
        self.losses.add(1, kind, f"the broker refuses a message on {topic}: {why}")
