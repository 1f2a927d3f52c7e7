"""Finding a table's header, and guessing the key that each column gives."""

import re
from collections.abc import Callable

from gateway.config.tables import words
from gateway.config.tables.cells import ADDRESSES
from gateway.config.tables.functions import CODE, tables_of_functions
from gateway.config.tables.guessing.spellings import HEADERS, LIKELY
from gateway.config.tables.layout import HEADER_WITHIN, Layout
from gateway.config.tables.mapping import COLUMN_KEYS
from gateway.config.tables.rows import Row, Sheet
from gateway.config.tables.words import folded

#: For these keys a remark in brackets, as in "Max (bar)", changes nothing, unless it is a factor.
_TAKE_REMARKS = frozenset({"name", "description", "unit", "access", "min", "max", "type"})
FACTOR_IN_HEADER = re.compile(r"[(\[]\s*(?:[x\xd7*/]\s*\d|0[.,]\d|1/\d)", re.IGNORECASE)
#: A name and one of these do not make a header: such a sheet may only explain the tags.
_NOT_ENOUGH = frozenset({"formula", "signed", "divisor"})
_RANKS = {spelling: rank for rank, spelling in enumerate(HEADERS)}
_SIGN_OF_A_CODE = re.compile(rf"^\W*({CODE})\b|\b(fc?|function|code)\W*\d|holding|register")


def find_header(sheet: Sheet) -> Row | None:
    """The first row with a name and an address. A table of overrides has no address."""
    named = [it for it in sheet.rows[:HEADER_WITHIN] if {"name"} < keys_in(it) - _NOT_ENOUGH]
    return next((it for it in named if keys_in(it) & ADDRESSES), named[0] if named else None)


def likeliest_header(sheets: list[Sheet], score: Callable[[Row], int]) -> tuple[Sheet, Row] | None:
    """For a message, when no header is found: the best row of several words and no number."""
    rows = [
        ((score(row), len(texts)), sheet, row)
        for sheet in sheets
        for row in sheet.rows[:HEADER_WITHIN]
        if len(texts := [it.text for it in row.cells if it.text]) > 1
        and not any(map(str.isdecimal, texts))
    ]
    return max(rows, key=lambda it: it[0])[1:] if rows else None


def keys_in(header: Row) -> set[str]:
    return {key for cell in header.cells if (key := known_key(cell.text))}


def guess_columns(layout: Layout) -> dict[str, list[str]]:
    """The `columns` of a table whose mapping has none."""
    columns: dict[str, list[str]] = {}
    ranks = {it: _RANKS.get(folded(layout.header_text(it)), len(_RANKS)) for it in layout.titles}
    for title in sorted(ranks, key=ranks.__getitem__):
        header, texts = layout.header_text(title), set(layout.texts(title))
        key = known_key(header)
        # "Type", "Register", "Size" and "Function" each have two meanings. The cells tell which.
        if key in ("type", "address") and texts and set(map(folded, texts)) <= words.TABLES.keys():
            key = "table"
        elif key in ("length", "address") and texts and all(map(_is_type, texts)):
            key = "type"
        if key and not (folded(header) == "function" and all(map(_is_prose, texts))):
            columns.setdefault(key, []).append(title)
    return columns


def known_key(header: str) -> str | None:
    if header.startswith("#"):
        return None
    if key := HEADERS.get(folded(header)):
        return key
    bare = re.split(r"[(\[]", header)[0]
    if "raw" in header.lower() or FACTOR_IN_HEADER.match(header, len(bare)):
        return None
    return key if (key := HEADERS.get(folded(bare))) in _TAKE_REMARKS else None


def likely_key(header: str) -> str | None:
    """For a header that is not known. This key is only ever proposed, never used unasked."""
    if (key := spaced(header).replace(" ", "_")) in COLUMN_KEYS and not known_key(header):
        return key
    return next((key for key, it in LIKELY.items() if re.search(it, spaced(header))), None)


def spaced(text: str) -> str:
    """'WordSwap' and 'word_swap' as 'word swap'."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", text).lower().strip()


def _is_type(text: str) -> bool:
    return folded(text) in words.TYPES or text.startswith(">")  # as in Python's >h


def _is_prose(text: str) -> bool:
    """Whether a cell under "Function" tells what the tag is for, and nothing of how it is read."""
    worded = re.search(r"[^\W\d_]{2}", text)
    return bool(worded) and not (tables_of_functions(text) or _SIGN_OF_A_CODE.search(text.lower()))
