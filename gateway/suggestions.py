"""Naming the nearest right word in an error message."""

import bisect
import difflib
from collections.abc import Iterable
from functools import lru_cache

_LISTED = 8
_COMPARED = 48  # names; comparing takes tens of microseconds for each
# What other programs call things, where likeness of spelling would mislead.
_ELSEWHERE = {
    "float": ("float32",),
    "real": ("float32",),
    "double": ("float64",),
    "int": ("int16",),
    "uint": ("uint16",),
    "word": ("uint16",),
    "host": ("url", "tcp"),
    "ip": ("url", "tcp"),
    "broker": ("url", "mqtt"),
    "port": ("url", "serial"),
    "register": ("address",),
    "multiplier": ("scale",),
    **dict.fromkeys(("slave", "slave_id", "slaveid", "id"), ("unit_id",)),
}


class _Names:
    """Sorted by their beginnings and by their ends. A slip of the pen leaves one of those right."""

    def __init__(self, names: Iterable[str]) -> None:
        self.by_folded = {name.lower(): name for name in names}
        self._forwards = sorted(self.by_folded)
        self._backwards = sorted(it[::-1] for it in self.by_folded)

    def near(self, word: str) -> Iterable[str]:
        if len(self.by_folded) <= _COMPARED:
            return self.by_folded
        backwards = _neighbours(self._backwards, word[::-1])
        return [*_neighbours(self._forwards, word), *(it[::-1] for it in backwards)]


def _neighbours(ordered: list[str], word: str) -> list[str]:
    at = bisect.bisect(ordered, word)
    return ordered[max(0, at - _COMPARED // 4) : at + _COMPARED // 4]


_names = lru_cache(maxsize=16)(_Names)


def nearest_hint(word: str, known: Iterable[str]) -> str:
    """A clause to append to a message, or nothing if there is no help to give.

    Anyone who can publish can ask for one, so it costs little however many names there are.
    """
    names = _names(tuple(known))
    by_folded = names.by_folded
    word = word[:80].lower()
    close = [it for it in _ELSEWHERE.get(word, ()) if it in by_folded]
    close = close or difflib.get_close_matches(word, names.near(word), n=1, cutoff=0.58)
    if close:
        return f"; did you mean {by_folded[close[0]]!r}?"
    if 0 < len(by_folded) <= _LISTED:
        return f"; the choices are {', '.join(by_folded.values())}"
    return ""
