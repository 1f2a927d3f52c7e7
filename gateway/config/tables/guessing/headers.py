"""Finding a table's header, and guessing the key that each column gives."""

import re
from collections.abc import Sequence

from gateway.config.tables import words
from gateway.config.tables.cells import ADDRESSES
from gateway.config.tables.functions import CODE, tables_of_functions
from gateway.config.tables.guessing.spellings import HEADERS, LIKELY
from gateway.config.tables.layout import HEADER_WITHIN, Layout
from gateway.config.tables.mapping import COLUMN_KEYS
from gateway.config.tables.rows import Row, Sheet
from gateway.config.tables.words import folded

#: A remark in brackets, as in "Max (bar)", changes nothing for these, unless it is a factor.
_TAKE_REMARKS = frozenset({"name", "description", "unit", "access", "min", "max", "type"})
FACTOR_IN_TITLE = re.compile(r"[(\[]\s*(?:[x\xd7*/]\s*\d|0[.,]\d|1/\d)", re.IGNORECASE)
#: A sheet of names and formulas may explain a workbook's tags rather than list them.
_OF_ANY_LIST = frozenset({"formula", "signed", "divisor"})
_RANKS = {spelling: rank for rank, spelling in enumerate(HEADERS)}
_SIGN_OF_A_CODE = re.compile(rf"^\W*({CODE})\b|\b(fc?|function|code)\W*\d|holding|register")


def find_header(sheet: Sheet) -> Row | None:
    """The first row with a name and an address. A table of overrides has no address."""
    named = [it for it in sheet.rows[:HEADER_WITHIN] if {"name"} < keys_in(it) - _OF_ANY_LIST]
    return next((it for it in named if keys_in(it) & ADDRESSES), named[0] if named else None)


def likeliest_header(sheets: Sequence[Sheet]) -> tuple[Sheet, Row] | None:
    """Of the rows of several words and no number, the one with the most that are known."""
    rows = [
        ((len(keys_in(row)), len(texts)), sheet, row)
        for sheet in sheets
        for row in sheet.rows[:HEADER_WITHIN]
        if len(texts := [it.text for it in row.cells if it.text]) > 1
        and not any(map(str.isdecimal, texts))
    ]
    return max(rows, key=lambda it: it[0])[1:] if rows else None


def keys_by_index(header: Row) -> dict[int, str]:
    return {index: key for index, cell in enumerate(header.cells) if (key := _key(cell.text))}


def keys_in(header: Row) -> set[str]:
    return set(keys_by_index(header).values())


def guess_columns(layout: Layout) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {}
    said = {title: layout.header[index].text for title, index in layout.titles.items()}
    for title in sorted(said, key=lambda it: _RANKS.get(folded(said[it]), len(_RANKS))):
        key, texts = _key(said[title]), layout.texts(title)
        # Some headers are said of two things, and the cells below tell which.
        cells = set(map(folded, set(texts)))
        types = cells & words.TYPES.keys() and not any(map(str.isdigit, cells))
        if key in ("type", "address") and cells and cells <= words.TABLES.keys():
            key = "table"
        elif (key == "length" and types) or (
            key == "address" and words.STRUCT_CODES.keys() & texts
        ):
            key = "type"
        if key and not (folded(said[title]) == "function" and all(map(_is_prose, texts))):
            columns.setdefault(key, []).append(title)
    return columns


def likely_key(title: str) -> str | None:
    if (key := spaced(title).replace(" ", "_")) in COLUMN_KEYS:
        return key
    return next((key for key, it in LIKELY.items() if re.search(it, spaced(title))), None)


def spaced(title: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", title).lower().strip()


def _key(title: str) -> str | None:
    if title.startswith("#"):
        return None
    if key := HEADERS.get(folded(title)):
        return key
    bare, *remarks = re.split(r"[(\[]", title)
    if "raw" in title.lower() or FACTOR_IN_TITLE.match("(" + "".join(remarks)):
        return None
    return key if (key := HEADERS.get(folded(bare))) in _TAKE_REMARKS else None


def _is_prose(text: str) -> bool:
    """Whether a cell under "Function" tells what the tag is for, and nothing of how it is read."""
    worded = re.search(r"[^\W\d_]{2}", text)
    return bool(worded) and not (tables_of_functions(text) or _SIGN_OF_A_CODE.search(text.lower()))
