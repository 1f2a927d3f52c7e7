"""Matching many glob patterns against many names, without trying each against all."""

import fnmatch
import re
from collections import defaultdict
from collections.abc import Collection

_WILDCARD = re.compile(r"[*?]|\[!?\]?[^\]]*\]")
_PLAIN_SCANS = 16  # for up to this many patterns, an index costs more than it saves
_LONGEST_FRAGMENT = 6


class Matcher:
    """Finds the names that match a pattern.

    A name can only match `temp_*` if it contains `temp_`. So the names are indexed by their short
    substrings, and a pattern is tried only on the names that contain its rarest one.
    """

    def __init__(self, names: Collection[str]) -> None:
        self._names = names
        self._scans = 0
        self._indexes: dict[int, dict[str, list[str]]] = {}  # by the length of the fragments

    def matching(self, pattern: str) -> list[str]:
        """The matching names, in the order in which they were given."""
        if not _WILDCARD.search(pattern):
            return [pattern] if pattern in self._names else []
        return list(filter(re.compile(fnmatch.translate(pattern)).match, self._candidates(pattern)))

    def _candidates(self, pattern: str) -> Collection[str]:
        self._scans += 1
        if self._scans <= _PLAIN_SCANS:
            return self._names
        holders = (
            self._index(len(fragment)).get(fragment, [])
            for text in _WILDCARD.split(f"^{pattern}$")
            if text not in ("", "^", "$")
            for fragment in _fragments(text, min(len(text), _LONGEST_FRAGMENT))
        )
        return min(holders, key=len, default=self._names)

    def _index(self, length: int) -> dict[str, list[str]]:
        if length not in self._indexes:
            index = self._indexes[length] = defaultdict(list)
            for name in self._names:
                for fragment in _fragments(f"^{name}$", length):
                    index[fragment].append(name)
        return self._indexes[length]


def _fragments(text: str, length: int) -> set[str]:
    return {text[at : at + length] for at in range(len(text) - length + 1)}
