"""Numbers as they are written in any country, to the text that a tag's keys take.

1,234 and 1.234 are a thousand times apart, depending on who wrote them. They are read only where
the rest of the table shows which mark is its decimal one.
"""

import re
from collections.abc import Iterable

from gateway.config.tables.rows import Cell
from gateway.config.values import integer

_HEX = re.compile(r"(?:0x|16#|&h|\$)([0-9a-f]+)|([0-9a-f]+) ?h", re.IGNORECASE)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+(?:e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<group>[., '])\d{3}(?:(?P=group)\d{3})*(?:(?!(?P=group))[.,]\d+)?"
)
_FULL_WIDTH = {ord(it) + 0xFEE0: ord(it) for it in "0123456789.-"}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019\u202f\u2009", "--'  ") | _FULL_WIDTH


def decimal_mark(cells: Iterable[Cell], separator: str) -> str | None:
    """The mark that a table uses, going by its cells that can be read in only one way."""
    texts = (cell.text.translate(_TYPOGRAPHY) for cell in cells if not cell.numeric)
    marks = {
        match[1]
        for text in texts
        if (match := _DECIMAL.fullmatch(text)) and not _AMBIGUOUS.fullmatch(text)
    }
    if marks:
        return marks.pop() if len(marks) == 1 else None
    # Spreadsheets separate with semicolons where the comma is taken.
    return None if separator == ";" else "."


def decimal(cell: Cell, mark: str | None) -> str:
    """Text that is no number is left for the key to refuse."""
    text = cell.text.translate(_TYPOGRAPHY)
    if cell.numeric:
        return text
    if hexadecimal := _HEX.fullmatch(text):
        return f"0x{hexadecimal[1] or hexadecimal[2]}"
    if ambiguous := _AMBIGUOUS.fullmatch(text):
        if ambiguous[1] != mark:
            whole, fraction = text.replace(ambiguous[1], ""), text.replace(",", ".") + "0"
            raise ValueError(f"{text} can be read in two ways; write {whole} or {fraction}")
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped["group"], "")
    return text.replace(",", ".") if _DECIMAL.fullmatch(text) else text


def whole(cell: Cell) -> str:
    """Where there are no fractions, 40,001 and 40.001 are both 40001. 1.000 stays in doubt."""
    text = cell.text
    if not cell.numeric and (grouped := _AMBIGUOUS.fullmatch(text)) and not text.endswith("000"):
        return text.replace(grouped[1], "")
    return re.sub(r"^(\d+)\.0+$", r"\1", decimal(cell, None))


def integer_or_none(value: object) -> int | None:
    try:
        return integer(whole(value) if isinstance(value, Cell) else value)
    except ValueError:
        return None
