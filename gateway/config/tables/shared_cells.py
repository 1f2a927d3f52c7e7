"""Cells that say two things, such as 0.1V. When one header serves both keys, each gets its part."""

import re
from collections.abc import Set

from gateway.config.tables.cells import SIZED_STRING, STATE
from gateway.config.tables.rows import Cell

#: 0.1V, 1/10 °C or 1e-3 A, as the factor and the unit.
_FACTOR_FIRST = re.compile(
    r"(1/\d+|-?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][-+]?\d+)?) ?"
    r"(|(?!to |[x\xd7] ?\d|[¹²³⁴⁵⁶])(?:[^\W\d]|[°%]).*)",
    re.DOTALL,
)
#: V/10, V 0.1 or 10^-1 V, which are noticed but not read. A range such as 0.5-2V is no factor.
_FACTOR_ELSEWHERE = re.compile(
    r"[x\xd7*/(] ?10+\b|10 ?[\^⁻¹²³⁴⁵⁶]|(?<![\d~.-])0[.,] ?\d+(?![-~.\d])"
)
_ANOTHER_NUMBER = re.compile(r"(?<![\w^])\d")


def has_factor(unit: str) -> bool:
    first = _FACTOR_FIRST.fullmatch(unit)
    found = (first and first[1] != "1") or _FACTOR_ELSEWHERE.search(unit)
    return bool(found) and not lists_states(unit)


def lists_states(text: str) -> bool:
    return bool(re.match(STATE, text))


def part_for(key: str, cell: Cell, keys: Set[str]) -> Cell:
    """`keys` are all those that the cell's column serves."""
    if cell.fault or len(keys) == 1:
        return cell
    text = _parts(cell, keys).get(key, cell.text)
    return cell if text == cell.text else Cell(text, cell.numeric)


def _parts(cell: Cell, keys: Set[str]) -> dict[str, str]:
    text = cell.text
    if {"type", "registers"} <= keys:
        sized = SIZED_STRING.fullmatch(text)
        return {"type": sized[1], "registers": sized[2]} if sized else {"registers": ""}
    if {"type", "length"} <= keys:
        return {"length": ""}  # which the type gives, if it has one
    if {"address", "bit"} <= keys:
        address, _, bit = text.partition(".")
        if cell.numeric and bit == "1":
            raise ValueError(f"{text} may be bit 1 or bit 10; format the column as text")
        return {"address": address, "bit": bit.lstrip("bB")}
    if {"unit", "enum"} <= keys and lists_states(text):
        return {"unit": "", "scale": ""}
    if {"unit", "scale"} <= keys:
        first = _FACTOR_FIRST.fullmatch(text)
        factor, unit = first.groups() if first else ("", text)
        rest_is_no_unit = first and (_ANOTHER_NUMBER.search(unit) or unit.startswith("ths"))
        if rest_is_no_unit or _FACTOR_ELSEWHERE.search(unit):
            raise ValueError(f"{text!r} is not one factor and then a unit; explain it in `words`")
        return {"scale": factor, "unit": unit, "enum": ""}
    return {"enum": ""} if "unit" in keys else {}
