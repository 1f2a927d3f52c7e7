"""One mapping of another program's file. It tracks the keys used, to report the others."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, TypeVar

from gateway.commissioning.writer import Variable, flow_mapping
from gateway.config import values
from gateway.config.problems import Place

T = TypeVar("T")

_SHOWN = 400  # characters of an entry that is left out


class Unfit(Exception):
    """The entry cannot be carried over."""


class Entry:
    """A key with nothing after it counts as absent. Without a default, a key is required."""

    def __init__(self, place: Place) -> None:
        if not isinstance(place.node, dict):
            raise Unfit(f"{place.path.rpartition('.')[2] or 'it'} must be a mapping")
        self.place = place
        self._node: dict[str, Any] = place.node
        self._used: set[str] = set()
        self._children: list[Entry] = []

    def __contains__(self, key: str) -> bool:
        return self._node.get(key) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self._node)

    def take(self, key: str) -> Any:
        self._used.add(key)
        return self._node.get(key)

    def at(self, key: str) -> Place:
        self._used.add(key)
        return self.place / key

    def child(self, key: str) -> "Entry":
        """An empty one if the key is absent."""
        place = self.at(key)
        self._children.append(Entry(place if key in self else _emptied(place)))
        return self._children[-1]

    def text(self, key: str, default: str | None = None) -> str:
        value = self.take(key)
        return _text(key, default if value is None else value)

    def number(self, key: str, default: int | None = None) -> Fraction:
        return _number(key, self.text(key, None if default is None else str(default)))

    def integer(self, key: str, default: int | None = None) -> int:
        return _integer(key, self.text(key, None if default is None else str(default)))

    def integers(self, key: str, default: int | None = None) -> list[int]:
        given = self.take(key)
        if isinstance(given, list) and given:
            return [_integer(key, _text(key, it)) for it in given]
        return [self.integer(key, default)]

    def flag(self, key: str) -> bool:
        return self.text(key, "").lower() in ("true", "yes", "on", "enable", "1")

    def choice(self, key: str, meanings: Mapping[str, T], default: str | None = None) -> T:
        if (word := self.text(key, default)) not in meanings:
            raise Unfit(f"{key} must be one of {', '.join(filter(None, meanings))}")
        return meanings[word]

    def setting(self, key: str, default: int | None = None) -> int | Variable:
        """A whole number that may come from the environment."""
        given = self.take(key)
        return given if isinstance(given, Variable) else self.integer(key, default)

    def note_unused(self) -> None:
        for key in self._node:
            if key not in self._used:
                (self.place / key).warn("this key is not carried over")
        for child in self._children:
            child.note_unused()


@contextmanager
def noting_unfit(place: Place) -> Iterator[None]:
    """Turns `Unfit` into a note, with the entry's own keys so that it can be added by hand."""
    try:
        yield
    except Unfit as error:
        node = place.node if isinstance(place.node, dict) else {}
        plain = {key: it for key, it in node.items() if _is_plain(it)}
        shown = f": {flow_mapping(plain)[:_SHOWN]}" if plain else ""
        place.warn(f"left out: {error}{shown}")


def items(place: Place) -> list[Place]:
    """One item stands for a list of one."""
    if isinstance(place.node, list):
        return [place / number for number in range(len(place.node))]
    return [] if place.node is None else [place]


def _emptied(place: Place) -> Place:
    return Place(place.findings, place.file, {}, place.line, place.path)


def _is_plain(value: object) -> bool:
    return all(isinstance(it, str) for it in (value if isinstance(value, list) else [value]))


def _text(key: str, value: object) -> str:
    if value is None:
        raise Unfit(f"{key} is missing")
    if isinstance(value, Variable):
        raise Unfit(f"{key} is a secret or a variable; put its value in the file")
    if not isinstance(value, str):
        raise Unfit(f"{key} must be a single value")
    return value


def _number(key: str, text: str) -> Fraction:
    try:
        number = values.number(re.sub(r"(?<=\w)_(?=\w)", "", text))
    except ValueError as error:
        raise Unfit(f"{key} {error}") from None
    # The other program kept it as a float, and a float is what will be printed.
    return number if number.denominator == 1 else Fraction(repr(float(number)))


def _integer(key: str, text: str) -> int:
    if (number := _number(key, text)).denominator != 1:
        raise Unfit(f"{key} must be a whole number")
    return int(number)
