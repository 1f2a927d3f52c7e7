"""One cell of a tag table to the keys that it gives, spelt as in a configuration."""

import re
from typing import Any

from gateway.config import values
from gateway.config.tables import words
from gateway.config.tables.functions import tables_of_functions
from gateway.config.tables.numbers import decimal, whole
from gateway.config.tables.rows import Cell
from gateway.config.tables.words import folded

ADDRESSES = frozenset({"address", "hex_address"})
DECIMAL_KEYS = frozenset({"scale", "offset", "min", "max", "raw_min", "raw_max", "deadband"})

_VOCABULARIES = {
    "table": words.TABLES,
    "order": words.ORDERS,
    "access": words.ACCESS,
    "publish": words.PUBLISH,
    **dict.fromkeys(("verify", "dangerous", "internal"), words.BOOLEANS),
}
_SCIENTIFIC = re.compile(r"[\d.,]+E[+-]\d+", re.IGNORECASE)
_STATE = r"""["']?(-?\d+|0[xX][0-9a-fA-F]+)["']?\s*[:=]"""


def cell_keys(meaning: str, cell: Cell, mark: str | None) -> dict[str, Any]:
    """Raises ValueError. A word that is not known is left for its key to refuse."""
    text = cell.text
    if cell.fault and meaning != "description":
        raise ValueError(cell.fault)
    if meaning in ADDRESSES and (cell.scientific or _SCIENTIFIC.fullmatch(text)):
        raise ValueError(
            f"was turned into the number {text}, as 01E1 is into 10; "
            "format it as text and type it again"
        )
    if meaning in DECIMAL_KEYS:
        return {meaning: decimal(cell, mark)}
    if meaning in _VOCABULARIES:
        return {meaning: _VOCABULARIES[meaning].get(folded(text), text)}
    match meaning:
        case "name" | "decimals_from" | "exponent_from":
            return {meaning: values.name("_".join(text.split()))}
        case "address":
            return {"address": _address(cell)}
        case "hex_address":
            return {"address": _hex_address(text)}
        case "bit" | "length" | "registers":
            return {meaning: whole(cell)}
        case "function":
            return _function(text)
        case "type":
            return _type(text)
        case "bits":
            return {"bits": _bits(text)}
        case "enum":
            return {"enum": _enum(text)}
        case "invalid":
            return {"invalid": _invalid(cell, mark)}
        case "interval" | "interval_ms":
            amount = re.sub(r"\s*[A-Za-z]+$", "", text)
            unit = text.removeprefix(amount).strip() or ("ms" if meaning == "interval_ms" else "")
            return {"interval": decimal(Cell(amount, cell.numeric), mark) + unit}
    return {} if cell.fault else {meaning: " ".join(text.split())}


def _address(cell: Cell) -> str:
    text = whole(cell)
    if re.fullmatch(r"\d+[.:/]\d{1,2}", text):
        raise ValueError(f"{cell.text} is no whole number; a bit goes in a column called 'bit'")
    # Here 1E10 is likelier to be hexadecimal than a power of ten.
    if re.fullmatch(r"[0-9a-f]*[a-f][0-9a-f]*", text, re.IGNORECASE):
        raise ValueError(f"if {text} is hexadecimal, call the column 'address (hex)'")
    return text


def _hex_address(text: str) -> str:
    digits = re.fullmatch(r"(?:0x|16#|&h|\$)?([0-9a-f]{1,4}) ?h?", text, re.IGNORECASE)
    if not digits:
        raise ValueError("must be a hexadecimal number of up to four digits")
    return f"0x{digits[1]}"


def _function(text: str) -> dict[str, str]:
    tables = tables_of_functions(text)
    # Either function reads it, so a reference such as 30001 is left to choose.
    if tables == {"holding", "input"}:
        return {}
    if len(tables) != 1:
        raise ValueError("must be the function codes of one table, such as 4 or 3/16")
    return {"table": tables.pop()}


def _type(text: str) -> dict[str, str]:
    if sized := re.fullmatch(r"string ?[(\[](\d+)[)\]]", text, re.IGNORECASE):
        return {"type": "string", "length": sized[1]}
    if folded(text) in ("integer", "signed", "unsigned", "number", "analog"):
        raise ValueError(f"{text!r} does not tell the size; write int16, uint32 or the like")
    return {"type": words.TYPES.get(folded(text), text)}


def _bits(text: str) -> list[str]:
    run = r"(\d\d?) ?(?:-|\u2013|\.{2,3}|\u2026|:|to) ?(\d\d?)"
    ends = re.fullmatch(rf"{run}|\[{run}\]|\[ ?(\d\d?) ?[,;] ?(\d\d?) ?\]", text)
    if not ends:
        raise ValueError("must be a run of bits such as 4..7")
    return sorted(filter(None, ends.groups()), key=int)


def _enum(text: str) -> dict[str, str]:
    text = text[1:-1].strip() if text[0] + text[-1] == "{}" else text
    before, *parts = re.split(rf"(?:^|[,;|\n]) *{_STATE}", text)
    labels = [" ".join(label.split()).strip(",;|\"' ") for label in parts[1::2]]
    if before or not labels or not all(labels) or any(re.search(r"\d ?=", it) for it in labels):
        raise ValueError("must be a list such as 0=off; 1=hand; 2=auto")
    if len({values.integer(number) for number in parts[::2]}) < len(labels):
        raise ValueError("lists a value twice")
    return dict(zip(parts[::2], labels, strict=True))


def _invalid(cell: Cell, mark: str | None) -> list[str]:
    items = re.split(r"\s*(?:[;|\n]|,(?=\s|-|0[xX]))\s*", cell.text.strip("[] ;"))
    if mark != "," and any("," in item for item in items):
        raise ValueError(f"{cell.text} may be one value or several; separate them with ';'")
    return [decimal(Cell(item, cell.numeric), mark) for item in items]
