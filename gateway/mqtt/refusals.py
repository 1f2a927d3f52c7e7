"""Messages that a broker will not take, which must not hold up the rest for ever.

A broker may refuse a size, a topic or our rate by just hanging up, which looks like a flaky link.
So after a hang-up, messages go one at a time, and the one that met it goes after a pause.

- If several connections in a row take others and then end on it, it is dropped. If the next on its
  topic fares the same, the topic is barred for messages of that size, for longer each time.
- If connection after connection soon ends, each on another message, the rate is to blame.

Leaving one message unanswered while taking later ones counts like a hang-up on it.
"""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

from gateway.mqtt.losses import Losses

log = logging.getLogger(__name__)

_STRIKES, _STRIKES_AGAIN = 3, 2
_OTHER_SUSPECTS = 2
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
        #: The topic on which the last connection ended, until that is cleared up.
        self.suspect: str | None = None
        self._strikes = 0
        self._was_suspect = False  # whether an earlier one is unexplained
        self._other_suspects = 0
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
        if topic == self.suspect:
            self.suspect = None
        if topic in self._verdicts and size >= self._verdicts[topic].size:
            del self._verdicts[topic]

    def hung_up(self, topic: str, size: int, *, alone: bool) -> bool:
        """A connection that had taken other messages ended at once, with this one next in line, and
        perhaps `alone` in flight. Returns whether the rate is to blame."""
        self.hang_ups += 1
        was_careful, self.careful = self.careful, True
        if not (was_careful or alone):
            return False
        self._other_suspects += self._was_suspect and topic != self.suspect
        self._was_suspect = True
        self.ignored(topic, size)
        return self._other_suspects >= _OTHER_SUSPECTS

    def ignored(self, topic: str, size: int) -> None:
        """The broker has taken other messages, and not this one."""
        self._strikes = 1 + self._strikes * (topic == self.suspect)
        self.suspect = topic
        before = self._verdicts.get(topic)
        if self._strikes < (_STRIKES_AGAIN if before else _STRIKES):
            return
        self.suspect, self._was_suspect, self._other_suspects = None, False, 0
        if before:
            lasts = min(max(2 * before.lasts, _FIRST_BAR), _LONGEST_BAR)
            self._verdicts[topic] = _Verdict(size, self._clock() + lasts, lasts)
        else:
            self._verdicts[topic] = _Verdict(size, None)

    def steady(self) -> None:
        """The connection has lasted."""
        self.careful = self._was_suspect = False
        self._other_suspects = 0
        self.losses.sum_up()

    def put_off(self, topic: str, why: str) -> None:
        self.wary_until = self._clock() + _WARY_FOR
        if self._clock() >= self._quiet_until:
            self._quiet_until = self._clock() + _LOG_EVERY
            log.warning("the broker puts off a message on %s: %s; it is kept", topic, why)

    def refused(self, topic: str, why: str) -> None:
        kind = why.lstrip("0123456789")  # a size makes it no other cause
        self.losses.add(1, kind, f"the broker refuses a message on {topic}: {why}")
