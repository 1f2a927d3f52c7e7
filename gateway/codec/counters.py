"""Counters only rise. A reading that falls is in doubt until it is back, or has risen twice.

Polls with different intervals may read the same counter, and a short one may overtake a long one.
So a reading is held against the last good one from before its poll began.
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
class _Course:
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
        self._courses: dict[str, _Course] = {}

    def check(self, tag: Tag, sample: Sample, poll: Period | None) -> Sample:
        """A reading that belongs to no `poll` is judged, and not remembered."""
        value: Any = sample["value"]
        if value is None:
            return sample
        course = self._course(tag)
        overtaken = poll and course.good and course.good[-1][0] > poll.began
        if poll is None or overtaken or sample["quality"] != "good":
            fallen = course.good and value < (
                course.floor(poll.began) if poll else course.good[-1][1]
            )
            return bad("invalid_value") if fallen else sample
        if course.good and value < course.good[-1][1]:
            if not course.is_reset(value):
                return bad("invalid_value")
            course.good.clear()
        course.good.append((poll.ended, value))
        course.low, course.rises = None, 0
        return sample

    def _course(self, tag: Tag) -> _Course:
        """It outlasts a reload, unless the readings can no longer be compared."""
        course = self._courses.get(tag.name)
        if course is None or (course.tag is not tag and _measure(course.tag) != _measure(tag)):
            course = self._courses[tag.name] = _Course(tag)
        course.tag = tag
        return course


def _measure(tag: Tag) -> object:
    return tag.field, tag.formula, tag.scale, tag.offset, tag.scale_sources
