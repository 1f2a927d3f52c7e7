"""Holding a table's types against what else it tells of the values' widths."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from gateway.codec.field import Field
from gateway.config.tables import words
from gateway.config.tags import Draft
from gateway.config.values import integer


def settle_lengths(drafts: Iterable[Draft]) -> None:
    """Register lists give every row a length. It sizes a string, and must fit any other type."""
    strings, in_registers = [], False
    for draft in drafts:
        keys = draft.keys
        if keys.get("type") == "string":
            if (count := _whole(keys.pop("registers", None))) and "length" not in keys:
                keys["length"] = str(2 * count)
            elif not count:
                strings.append(draft)
            continue
        width = _width(keys)
        for key in ("registers", "length"):
            if key not in keys:
                continue
            given = _whole(keys.pop(key))
            in_registers |= key == "length" and given == width
            in_bytes_or_bits = key == "length" and "type" in keys
            if width and given not in (width, *(2 * width, 16 * width) * in_bytes_or_bits):
                kind = keys.get("type", "uint16, the default type,")
                (draft.place / key).error(f"does not fit: {kind} takes {_registers(width)}")
    for draft in strings if in_registers else ():
        (draft.place / "length").error(
            "counts characters, but in other rows registers; call the column 'registers'"
        )


def check_loose_types(drafts: Mapping[str, Draft], loose: Mapping[str, str]) -> None:
    """`loose` has, by tag, a word such as INT or Long, whose width depends on the maker."""
    starts = defaultdict(set)
    for draft in drafts.values():
        starts[draft.keys.get("table")].add(_whole(draft.keys.get("address")))
    short_ones: list[tuple[str, int]] = []
    for name, word in loose.items():
        keys = drafts[name].keys
        address, width = _whole(keys.get("address")), _width(keys)
        if address is None or width is None:
            continue
        room = next((n for n in range(1, 5) if address + n in starts[keys.get("table")]), None)
        if room and room < width:
            (drafts[name].place / "type").error(
                f"{word!r} would be {keys['type']}, but the next tag starts after "
                f"{_registers(room)}; write the type with its size"
            )
        elif room and width == 1:
            short_ones.append((name, room))
    if len(short_ones) > 1 and all(room == 2 for _, room in short_ones):
        name = short_ones[0][0]
        (drafts[name].place / "type").error(
            f"{loose[name]!r} would be 16 bits, but each such tag has room for 32; "
            "write the type with its size"
        )


def _width(keys: Mapping[str, Any]) -> int | None:
    kind = keys.get("type", "uint16")
    return Field("holding", 0, kind).count if kind in words.TYPES.values() else None


def _whole(text: str | None) -> int | None:
    try:
        return integer(text)
    except ValueError:
        return None


def _registers(count: int) -> str:
    return f"{count} register{'s' * (count > 1)}"
