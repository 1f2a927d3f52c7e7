"""One cell of a tag table to the keys that it gives, spelt as in a configuration."""

import re
from fractions import Fraction
from typing import Any

from gateway.config import values
from gateway.config.tables import words
from gateway.config.tables.functions import tables_of_functions
from gateway.config.tables.mapping import TWO_POINTS
from gateway.config.tables.names import name_from
from gateway.config.tables.numbers import decimal, whole
from gateway.config.tables.rows import Cell
from gateway.config.tables.words import folded

ADDRESSES = frozenset({"address", "hex_address"})
DECIMAL_KEYS = frozenset(
    {"scale", "divisor", "offset", "min", "max", "raw_min", "raw_max", "deadband", *TWO_POINTS}
)
SIZED_STRING = re.compile(r"(string) ?[(\[](\d+)[)\]]", re.IGNORECASE)

_VOCABULARIES = {
    "table": words.TABLES,
    "order": words.ORDERS,
    "access": words.ACCESS,
    "publish": words.PUBLISH,
    **dict.fromkeys(
        ("verify", "dangerous", "internal", "signed", "counter", "skip_unchanged"), words.BOOLEANS
    ),
}
_SCIENTIFIC = re.compile(r"[\d.,]+E[+-]\d+", re.IGNORECASE)
STATE = r"""["']?(-?\d+|0[xX][0-9a-fA-F]+)["']?\s*[:=]"""


def cell_keys(key: str, cell: Cell, mark: str | None) -> dict[str, Any]:
    """Raises ValueError. A word that is not known is left for its key to refuse."""
    text = cell.text
    if cell.fault and key != "description":
        raise ValueError(cell.fault)
    if key in ADDRESSES and (cell.scientific or _SCIENTIFIC.fullmatch(text)):
        raise ValueError(
            f"was turned into the number {text}, as 01E1 is into 10; "
            "format it as text and type it again"
        )
    if key in ("scale", "divisor"):
        return {key: _factor(cell, mark)}
    if key in DECIMAL_KEYS:
        return {key: decimal(cell, mark)}
    if key in _VOCABULARIES:
        return {key: _VOCABULARIES[key].get(folded(text), text)}
    match key:
        case "decimals_from" | "exponent_from":
            return {key: name_from(text)}
        case "address":
            return _address(cell)
        case "hex_address":
            return {"address": _hex_address(text)}
        case "bit" | "length" | "registers" | "round":
            return {key: whole(cell)}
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
        case "valid_range":
            return {"valid_range": _range(text, mark)}
        case "interval" | "interval_ms" | "verify_within":
            amount = re.sub(r"\s*[A-Za-z]+$", "", text)
            unit = text.removeprefix(amount).strip() or ("ms" if key == "interval_ms" else "")
            return {key.removesuffix("_ms"): decimal(Cell(amount, cell.numeric), mark) + unit}
    return {} if cell.fault else {key: " ".join(text.split())}


def _factor(cell: Cell, mark: str | None) -> str | Fraction:
    """Not x10 or *10, which some makers say of the register and others of the value."""
    if call := re.fullmatch(r"scale\((.+)\)", cell.text):  # as VOLTTRON writes it
        return call[1]
    if fraction := re.fullmatch(r"([-+]?\d[\d.,]*) ?/ ?(\d[\d.,]*)", cell.text):
        above, below = (values.number(decimal(Cell(it), None)) for it in fraction.groups())
        if below:
            return above / below
    return decimal(cell, mark)


def _address(cell: Cell) -> dict[str, str]:
    if re.match(r"x[0-9A-Fa-f]{4}\b", cell.text):
        cell = Cell(f"0{cell.text}")
    if with_bit := re.fullmatch(r"(\d+|0x[0-9a-f]+)\.b(\d\d?)", cell.text, re.IGNORECASE):
        return {"address": with_bit[1], "bit": with_bit[2]}
    run = re.fullmatch(r"(\d{1,6}) ?(?:[-~\u2013]|\.\.) ?(\d{1,6})", cell.text)
    if run and (count := int(run[2]) - int(run[1]) + 1) > 1:
        return {"address": run[1], "registers": str(count)}
    text = whole(cell)
    if re.fullmatch(r"\d+[.:/]\d{1,2}", text):
        cure = "a bit goes in a column 'bit', which in `columns` may be this one too"
        raise ValueError(f"{cell.text} is no whole number; {cure}")
    # Here 1E10 is likelier to be hexadecimal than a power of ten.
    if re.fullmatch(r"[0-9a-f]*[a-f][0-9a-f]*", text, re.IGNORECASE):
        raise ValueError(f"if {text} is hexadecimal, give its column as 'hex_address'")
    return {"address": text}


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
    word = folded(text)
    if text in words.STRUCT_CODES:
        return {"type": words.STRUCT_CODES[text]}
    if sized := SIZED_STRING.fullmatch(text):
        return {"type": "string", "length": sized[2]}
    if word in ("integer", "signed", "unsigned", "number", "analog"):
        raise ValueError(f"{text!r} does not tell the size; write int16, uint32 or the like")
    if narrow := re.fullmatch(r"([1-9]|1[0-5])bits?", word):
        return {"bit_count": narrow[1]}
    if suffixed := re.fullmatch(r"(u?int(?:16|32|64)|float|double)(be|sw|sb|le)", word):
        return {"type": words.TYPES[suffixed[1]], "order": words.ORDER_OF_SUFFIX[suffixed[2]]}
    return {"type": words.TYPES.get(word, text)}


def _range(text: str, mark: str | None) -> list[str]:
    ends = re.split(r"\.{2,3}|\u2026|;|~|, | to ", text.strip("[]"))
    if len(ends) != 2:
        raise ValueError("must be a range such as -40..125")
    return [decimal(Cell(end.strip()), mark) for end in ends]


def _bits(text: str) -> list[str]:
    run = r"(\d\d?) ?(?:-|\u2013|\.{2,3}|\u2026|:|to) ?(\d\d?)"
    ends = re.fullmatch(rf"{run}|\[{run}\]|\[ ?(\d\d?) ?[,;] ?(\d\d?) ?\]", text)
    if not ends:
        raise ValueError("must be a run of bits such as 4..7")
    return sorted(filter(None, ends.groups()), key=int)


def _enum(text: str) -> dict[str, str]:
    text = text[1:-1].strip() if text[0] + text[-1] == "{}" else text
    before, *parts = re.split(rf"(?:^|[,;|\n]) *{STATE}", text)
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
