"""Turning the keys that only tables have, such as a divisor, into a tag's own keys."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from gateway.codec.field import Field
from gateway.config.tables import words
from gateway.config.tables.mapping import TWO_POINTS
from gateway.config.tables.numbers import integer_or_none
from gateway.config.values import number

Keys = dict[str, Any]

_TYPES = frozenset(words.TYPES.values())


class BadCell(Exception):
    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def derive(keys: Keys) -> None:
    """Leaves only a tag's own keys, or raises `BadCell`."""
    _bits(keys)
    _sign(keys)
    _length(keys)
    _two_points(keys)
    if "divisor" in keys:
        if not (divisor := _take(keys, "divisor")):
            raise BadCell("divisor", "must not be 0")
        keys["scale"] = (_take(keys, "scale") if "scale" in keys else 1) / divisor


def width(keys: Mapping[str, Any]) -> int | None:
    """In registers; None for a type that is not known."""
    kind = keys.get("type", "uint16")
    return Field("holding", 0, kind).count if kind in _TYPES else None


def registers(count: int) -> str:
    return f"{count} register{'s' * (count > 1)}"


def _take(keys: Keys, key: str) -> Fraction:
    try:
        return number(keys.pop(key))
    except ValueError as error:
        raise BadCell(key, str(error)) from None


def _bits(keys: Keys) -> None:
    """A type such as 4bit starts at the row's bit, or else at the lowest."""
    count = int(keys.pop("bit_count", 0))
    if count and "bits" not in keys:
        low = _take(keys, "bit") if "bit" in keys else 0
        keys |= {"bit": low} if count == 1 else {"bits": [low, low + count - 1]}


def _sign(keys: Keys) -> None:
    """A tag is `signed` only with `bits`, but register lists say it of whole numbers too."""
    if keys.get("signed") not in ("true", "false") or "bits" in keys:
        return
    signed = keys.pop("signed") == "true"
    if "address" in keys and signed:
        keys.setdefault("type", "int16")
    if str(keys.get("type")).startswith("uint" if signed else "int"):
        raise BadCell("signed", f"contradicts the type {keys['type']}")


def _length(keys: Keys) -> None:
    """Register lists give every row a length. It sizes a string, and must fit any other type."""
    if keys.get("type") == "string":
        if count := integer_or_none(keys.pop("registers", None)):
            keys.setdefault("length", str(2 * count))
        return
    for key in ("registers", "length"):
        if key not in keys:
            continue
        given, needed = integer_or_none(keys.pop(key)), width(keys)
        in_bytes_or_bits = key == "length" and "type" in keys
        if needed and given not in (needed, *(2 * needed, 16 * needed) * in_bytes_or_bits):
            kind = keys.get("type", "uint16, the default type,")
            raise BadCell(key, f"does not fit: {kind} takes {registers(needed)}")


def _two_points(keys: Keys) -> None:
    if not (given := [key for key in TWO_POINTS if key in keys]):
        return
    if len(given) < len(TWO_POINTS):
        raise BadCell(given[0], f"needs all of {', '.join(TWO_POINTS)}")
    for key, neutral in (("scale", 1), ("offset", 0)):
        if key in keys and _take(keys, key) != neutral:
            raise BadCell(key, "is given by the two points as well")
    raw_low, raw_high, low, high = (_take(keys, key) for key in TWO_POINTS)
    if raw_low == raw_high:
        raise BadCell("raw_high", "must differ from raw_low")
    keys["scale"] = (high - low) / (raw_high - raw_low)
    keys["offset"] = low - raw_low * keys["scale"]
