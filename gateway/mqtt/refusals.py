"""Messages that a broker will not take, which must not hold up the rest for ever.

A broker may refuse a size, a topic or our rate by just hanging up, which looks like a flaky link.
So after a hang-up, messages go one at a time, and the one that met it goes after a pause.

- If several connections in a row take others and then end on it, it is dropped. If the next on its
  topic fares the same, the topic is blocked for messages of that size, for longer each time.
- If connection after connection soon ends, each on another message, the rate is to blame.

Leaving one message unanswered while taking later ones counts like a hang-up on it.
"""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

from gateway.mqtt.losses import Losses

log = logging.getLogger(__name__)

_FAILURES, _FAILURES_AGAIN = 3, 2
_OTHER_SUSPECTS = 2
_FIRST_BLOCK, _LONGEST_BLOCK = 10.0, 600.0
_EXPECTED_FOR = 30.0
_LOG_EVERY = 600.0


class _Block(NamedTuple):
    size: int
    #: None the first time, when only one message is dropped.
    until: float | None
    lasts: float = 0.0


class Refusals:
    def __init__(self, name: str, clock: Callable[[], float]) -> None:
        self.losses = Losses(name, clock)
        self.hang_ups = 0
        #: Whether to send one message at a time, so that a hang-up shows which one caused it.
        self.one_at_a_time = False
        #: Until when another temporary refusal must be expected.
        self.expected_until = -math.inf
        self._clock = clock
        #: The topic on which the last connection ended, until that is cleared up.
        self.suspect: str | None = None
        self._failures = 0
        self._was_suspect = False  # whether an earlier one is unexplained
        self._other_suspects = 0
        self._blocks: dict[str, _Block] = {}
        self._quiet_until = -math.inf

    @property
    def count(self) -> int:
        return self.losses.count

    def blocks(self, topic: str, size: int) -> bool:
        block = self._blocks.get(topic)
        if block is None or size < block.size:
            return False
        if block.until is None:
            self._blocks[topic] = _Block(block.size, -math.inf)
            return True
        return self._clock() < block.until

    def accepted(self, topic: str, size: int) -> None:
        if topic == self.suspect:
            self.suspect = None
        if topic in self._blocks and size >= self._blocks[topic].size:
            del self._blocks[topic]

    def hung_up(self, topic: str, size: int, *, alone: bool) -> bool:
        """A connection that had taken other messages ended at once, with this one next in line, and
        perhaps `alone` in flight. Returns whether the rate is to blame."""
        self.hang_ups += 1
        was_one_at_a_time, self.one_at_a_time = self.one_at_a_time, True
        if not (was_one_at_a_time or alone):
            return False
        self._other_suspects += self._was_suspect and topic != self.suspect
        self._was_suspect = True
        self.ignored(topic, size)
        return self._other_suspects >= _OTHER_SUSPECTS

    def ignored(self, topic: str, size: int) -> None:
        """The broker has taken other messages, and not this one."""
        self._failures = 1 + self._failures * (topic == self.suspect)
        self.suspect = topic
        before = self._blocks.get(topic)
        if self._failures < (_FAILURES_AGAIN if before else _FAILURES):
            return
        self.suspect, self._was_suspect, self._other_suspects = None, False, 0
        if before:
            lasts = min(max(2 * before.lasts, _FIRST_BLOCK), _LONGEST_BLOCK)
            self._blocks[topic] = _Block(size, self._clock() + lasts, lasts)
        else:
            self._blocks[topic] = _Block(size, None)

    def steady(self) -> None:
        """The connection has lasted."""
        self.one_at_a_time = self._was_suspect = False
        self._other_suspects = 0
        self.losses.log_total()

    def deferred(self, topic: str, why: str) -> None:
        self.expected_until = self._clock() + _EXPECTED_FOR
        if self._clock() >= self._quiet_until:
            self._quiet_until = self._clock() + _LOG_EVERY
            log.warning("the broker puts off a message on %s: %s; it is kept", topic, why)

    def refused(self, topic: str, why: str) -> None:
        kind = why.lstrip("0123456789")  # a size makes it no other cause
        self.losses.add(1, kind, f"the broker refuses a message on {topic}: {why}")
