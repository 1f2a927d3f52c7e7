"""Tag names from any text.

A name is part of a topic, so it must never pass from one register to another. It therefore depends
on its row's text and address, and not on the order of the rows.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from gateway.config import values
from gateway.config.tables.numbers import integer_or_none

_LONGEST = 100  # of the 128 that a name may have; the rest is for telling repeats apart
_SPELT_OUT = str.maketrans(
    {"ä": "ae", "ö": "oe", "ü": "ue", "Ä": "Ae", "Ö": "Oe", "Ü": "Ue", "ß": "ss"}
    | {"æ": "ae", "Æ": "Ae", "ø": "oe", "Ø": "Oe", "ł": "l", "Ł": "L", "µ": "u"}
)


def name_from(text: str) -> str:
    """Empty if the text has no Latin letter and no digit."""
    with suppress(ValueError):
        return values.name("_".join(text.split()))
    return "_".join(re.findall(r"[A-Za-z0-9.-]+", _unaccented(text)))[:_LONGEST].strip("_.-")


def names_of(rows: Sequence[tuple[str, Mapping[str, Any]]]) -> list[str]:
    """For each row's text and keys. Rows that share a name all get their address added to it."""
    stems = [name_from(text) for text, _ in rows]
    places = [_place(keys) for _, keys in rows]
    names = [
        _extended(stem or "tag", place[1:2]) if not stem or _loses_letters(text) else stem
        for stem, place, (text, _) in zip(stems, places, rows, strict=True)
    ]
    for detail in (slice(1, 2), slice(1, 3), slice(0, 3)):
        # A row that is merely listed twice is no reason to rename it.
        counts = Counter(name for name, _ in set(zip(names, places, strict=True)))
        names = [
            _extended(stem or "tag", place[detail]) if counts[name] > 1 else name
            for name, stem, place in zip(names, stems, places, strict=True)
        ]
    return names


def _unaccented(text: str) -> str:
    spelt = unicodedata.normalize("NFC", text).translate(_SPELT_OUT)
    apart = unicodedata.normalize("NFKD", spelt)
    return "".join(it for it in apart if not unicodedata.combining(it))


def _loses_letters(text: str) -> bool:
    return not text.isascii() and any(it.isalpha() and not it.isascii() for it in _unaccented(text))


def _place(keys: Mapping[str, Any]) -> tuple[str, ...]:
    """The table, the address and the lowest bit."""
    address = integer_or_none(keys.get("address"))
    if address is None:
        return ()
    bits = keys.get("bits")
    bit = integer_or_none(bits[0] if bits and isinstance(bits, list) else keys.get("bit"))
    return name_from(str(keys.get("table", ""))), str(address), "" if bit is None else f"b{bit}"


def _extended(stem: str, parts: Sequence[str]) -> str:
    return "_".join([stem[:_LONGEST], *filter(None, parts)]) if parts else stem
