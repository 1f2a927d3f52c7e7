"""What cells and headings give away, where a header says too little or the wrong thing."""

import re
from collections.abc import Sequence
from itertools import pairwise

from gateway.config.tables import words
from gateway.config.tables.functions import tables_of_functions
from gateway.config.tables.words import folded

_VOCABULARIES = {"type": words.TYPES, "table": words.TABLES, "order": words.ORDERS}
#: Folded cells that mean nothing else, as "Long", "Input" and "Big" may.
_UNMISTAKABLE = {
    "type": re.compile(r"([us]?int|float|real)(16|32|64).*|ieee754.*"),
    "table": re.compile(r"(read)?(inputreg(ister)?|discreteinput)s?(fc)?\d*|coils|[013]xx+"),
    "order": re.compile(r"(float|long)?(abcd|cdab|badc|dcba)|(big|little)endian.*|.*wordfirst"),
}
_OF_FUNCTIONS = re.compile(r"\b(fc|fn|fkt|fun[ck]\w*|(read|modbus) (code|command|cmd))\b")
_FUNCTION = r"\b(fc ?|function code |function (?=0))(0x)?0?"
_HEADINGS = {
    "input": rf"\binput[ _]?reg(ister)?s?\b|\b3x(x+\b|\)|$)|{_FUNCTION}4\b",
    "discrete": rf"\bdiscrete[ _]?inputs?\b|\b1x(x+\b|\)|$)|{_FUNCTION}2\b",
    "coil": rf"^[\W\d]*(read |output )?coils\b|\b0x(x+\b|\)|$)|{_FUNCTION}1\b",
    "holding": rf"\bholding([ _]?reg|$)|\b4x(x+\b|\)|$)|{_FUNCTION}3\b",
}


def meaning_of_cells(spaced_title: str, texts: Sequence[str]) -> str | None:
    """What an unknown column plainly holds. Holding registers are the default, so do not count."""
    if _OF_FUNCTIONS.search(spaced_title) and any(
        tables and "holding" not in tables for tables in map(tables_of_functions, texts)
    ):
        return "function"
    cells = set(map(folded, texts))
    for meaning, vocabulary in _VOCABULARIES.items():
        meant = [vocabulary[cell] for cell in cells if cell in vocabulary]
        if 2 * len(meant) > len(cells) and set(meant) != {"holding"}:
            return meaning
        if any(map(_UNMISTAKABLE[meaning].fullmatch, cells)):
            return meaning
    return None


def table_of_heading(text: str) -> str | None:
    return next((table for table, it in _HEADINGS.items() if re.search(it, text.lower())), None)


def offsets_follow_addresses(pairs: Sequence[tuple[int, float]]) -> bool:
    """Whether "offsets" count registers or bytes, from the start of a table or of a block.

    Half of the rows are enough, since lists have misprints, and each block counts afresh.
    """
    # Manuals list the reference 40011, or the register number 11, beside the offset 10.
    alike = [by for at, by in pairs if by >= 0 and (at - by) % 10_000 in (0, 1)]
    in_step = [
        min(by, next_by) >= 0 and (next_by - by) / (next_at - at) in (1, 2)
        for (at, by), (next_at, next_by) in pairwise(pairs)
        if at != next_at
    ]
    return (any(alike) and 2 * len(alike) >= len(pairs)) or (
        any(in_step) and 2 * sum(in_step) >= len(in_step)
    )
