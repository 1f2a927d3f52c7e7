"""How fast messages may leave: `max_rate`, or less while the broker pushes back.

It outlasts a connection, since a broker's quota does too. Times are handed in.
"""

import math
from collections import deque

_MARGIN = 1.02  # on the spacing, so that no second holds more than the rate, whatever the timers do
_TIMER_SLACK = 0.005
_SLOWEST, _FIRST_GUESS = 0.5, 20.0
_CUT, _CUT_EVERY = 0.8, 0.5
_GROWTH, _STEPS = 1.15, 30  # for each step, until the cut is forgotten
# In seconds. Where going too fast costs the connection, it is not worth trying often.
_STEP, _STEP_AFTER_A_HANG_UP = 1.0, 60.0


class Pace:
    def __init__(self, max_rate: float | None) -> None:
        self._max_rate = max_rate or math.inf
        self._may_limit = bool(max_rate)
        self._cut_to = math.inf
        self._cut_at = -math.inf
        self._step = _STEP
        self._accepted: deque[float] = deque(maxlen=4096)  # when, of the latest messages
        #: When the next message may leave.
        self.free_at = -math.inf

    def rate(self, now: float) -> float:
        """Messages a second. After a cut it grows until the broker pushes back again."""
        if (steps := (now - self._cut_at) / self._step) > _STEPS:
            return self._max_rate
        return min(self._max_rate, self._cut_to * math.pow(_GROWTH, steps))

    def sent(self, now: float) -> None:
        if self._may_limit and (rate := self.rate(now)) < math.inf:
            self.free_at = max(self.free_at, now - _TIMER_SLACK) + _MARGIN / rate

    def accepted(self, now: float) -> None:
        self._accepted.append(now)

    def push_back(self, now: float, *, hung_up: bool = False) -> None:
        """Go slower than the broker has just let us."""
        if now - self._cut_at < _CUT_EVERY and not hung_up:
            return  # it was in flight before the last cut
        rate = self.rate(now)
        taken = sum(now - it <= 1 for it in self._accepted) or _FIRST_GUESS
        if hung_up and self._step > _STEP and rate < self._max_rate:
            taken = rate  # a connection that has only just begun says little
        self._may_limit = True
        self._cut_to = max(_SLOWEST, _CUT * min(rate, taken))
        self._cut_at, self._step = now, _STEP_AFTER_A_HANG_UP if hung_up else _STEP
        self.free_at = max(self.free_at, now + 1 / self._cut_to)
