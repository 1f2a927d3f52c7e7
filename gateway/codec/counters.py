"""Counters only rise. A reading that falls is in doubt until it is back, or has risen twice."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from gateway.codec.sample import Sample, bad
from gateway.codec.tag import Tag

_RISES = 2


@dataclass(slots=True)
class _Course:
    tag: Tag
    last_good: Any
    #: While the readings are below `last_good`: the latest, and how often they have risen.
    low: Any = None
    rises: int = 0


class Counters:
    """Of one device. Each series of polls has its own course, since two may overtake each other."""

    def __init__(self) -> None:
        self._courses: dict[str, dict[Hashable, _Course]] = {}

    def check(self, tag: Tag, sample: Sample, series: Hashable | None) -> Sample:
        """A reading that belongs to no `series` is judged, and not remembered."""
        value: Any = sample["value"]
        if value is None:
            return sample
        courses = self._courses.setdefault(tag.name, {})
        for key, it in list(courses.items()):
            if it.tag is not tag:  # after a reload
                it.tag, changed = tag, _measure(it.tag) != _measure(tag)
                if changed:
                    del courses[key]
        latest = next(reversed(courses.values()), None)
        if series is None or sample["quality"] != "good":
            return bad("invalid_value") if latest and value < latest.last_good else sample
        # A series that is new, after a reload, goes on from the latest.
        course = courses.get(series) or (latest and _Course(tag, latest.last_good))
        if course and value < course.last_good:
            if course.low is not None and value != course.low:
                course.rises = course.rises + 1 if value > course.low else 0
            course.low, courses[series] = value, course
            if course.rises < _RISES:
                return bad("invalid_value")
        courses.pop(series, None)  # the latest goes last
        courses[series] = _Course(tag, value)
        return sample


def _measure(tag: Tag) -> object:
    """What must be the same for two readings to be compared."""
    return tag.field, tag.formula, tag.scale, tag.offset, tag.scale_sources
