"""Counters only rise. A reading that falls is in doubt until it is back, or has risen twice.

Polls with different intervals may read the same counter, and a short one may overtake a long one.
So a reading is compared with the last good one from before its poll began.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gateway.codec.sample import Sample, bad
from gateway.codec.tag import Tag

_RISES = 2
_REMEMBERED = 32


class Period(NamedTuple):
    """When a poll began and ended."""

    began: float
    ended: float


@dataclass(slots=True)
class _History:
    tag: Tag
    #: The latest good readings, each after the end of its poll.
    good: deque[tuple[float, Any]] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    #: While the readings are below those: the latest, and how often they have risen.
    low: Any = None
    rises: int = 0

    def floor(self, before: float) -> Any:
        return next((it for at, it in reversed(self.good) if at <= before), self.good[0][1])

    def is_reset(self, value: Any) -> bool:
        if self.low is not None and value != self.low:
            self.rises = self.rises + 1 if value > self.low else 0
        self.low = value
        return self.rises >= _RISES


class Counters:
    """Of one device."""

    def __init__(self) -> None:
        self._histories: dict[str, _History] = {}

    def check(self, tag: Tag, sample: Sample, poll: Period | None) -> Sample:
        """A reading that belongs to no `poll` is judged, and not remembered."""
        value: Any = sample["value"]
        if value is None:
            return sample
        history = self._history(tag)
        overtaken = poll and history.good and history.good[-1][0] > poll.began
        if poll is None or overtaken or sample["quality"] != "good":
            fallen = history.good and value < (
                history.floor(poll.began) if poll else history.good[-1][1]
            )
            return bad("invalid_value") if fallen else sample
        if history.good and value < history.good[-1][1]:
            if not history.is_reset(value):
                return bad("invalid_value")
            history.good.clear()
        history.good.append((poll.ended, value))
        history.low, history.rises = None, 0
        return sample

    def _history(self, tag: Tag) -> _History:
        """It outlasts a reload, unless the readings can no longer be compared."""
        history = self._histories.get(tag.name)
        if history is None or (history.tag is not tag and _measure(history.tag) != _measure(tag)):
            history = self._histories[tag.name] = _History(tag)
        history.tag = tag
        return history


def _measure(tag: Tag) -> object:
    return tag.field, tag.formula, tag.scale, tag.offset, tag.scale_sources
