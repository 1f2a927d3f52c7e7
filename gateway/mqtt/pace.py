"""How fast messages may leave: `max_rate`, or less while the broker pushes back.

It outlasts a connection, since a broker's quota does too. Times are handed in.
"""

import math
from collections import deque

_MARGIN = 1.02  # on the spacing, so that no second holds more than the rate, whatever the timers do
_TIMER_SLACK = 0.005
_SLOWEST, _FIRST_GUESS = 0.5, 20.0
_CUT, _CUT_EVERY = 0.8, 0.5
_GROWTH = 1.15  # each second
_FORGET_AFTER = 30.0


class Pace:
    def __init__(self, max_rate: float | None) -> None:
        self._max_rate = max_rate or math.inf
        self._cut_to = math.inf
        self._cut_at = -math.inf
        self._accepted: deque[float] = deque(maxlen=4096)  # when, of the latest messages
        #: When the next message may leave.
        self.free_at = -math.inf

    def rate(self, now: float) -> float:
        """Messages a second. After a cut it grows until the broker pushes back again."""
        if (since := now - self._cut_at) > _FORGET_AFTER:
            return self._max_rate
        return min(self._max_rate, self._cut_to * math.pow(_GROWTH, since))

    def sent(self, now: float) -> None:
        self.free_at = max(self.free_at, now - _TIMER_SLACK) + _MARGIN / self.rate(now)

    def accepted(self, now: float) -> None:
        self._accepted.append(now)

    def push_back(self, now: float) -> None:
        """Go slower than the broker has just let us."""
        if now - self._cut_at >= _CUT_EVERY:  # or it was in flight before the last cut
            taken = sum(now - it <= 1 for it in self._accepted) or _FIRST_GUESS
            self._cut_to = max(_SLOWEST, _CUT * min(self.rate(now), taken))
            self._cut_at = now
            self.free_at = max(self.free_at, now + 1 / self._cut_to)
