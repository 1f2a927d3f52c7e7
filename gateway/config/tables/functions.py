"""The table that a cell of function codes stands for."""

import re

from gateway.config.tables import words
from gateway.config.tables.words import folded

CODE = r"0x[0-9a-f]{1,2}|[0-9a-f]{1,2}h|\d{1,3}"
#: The functions' names in the specification, which manuals put beside the codes.
_NAMES = {
    "holding": r"holding reg(ister)?s?|(write|preset) (single|multiple) registers?",
    "input": r"input reg(ister)?s?",
    "coil": r"(read|write|force)( single| multiple)? coils?( status)?",
    "discrete": r"discrete inputs?|input status",
}
_FILLERS = frozenset({"fc", "f", "function", "code", "read", "write", "r", "w", "and", "or", "hex"})


def tables_of_functions(text: str) -> set[str]:
    """Empty unless all of the text is about functions, for "Sensor 1" is no coil."""
    if table := words.TABLES.get(folded(text)):
        return {table}
    text, tables = text.lower(), set()
    for table, name in _NAMES.items():
        text, count = re.subn(name, " ", text)
        if count:
            tables.add(table)
    for token in re.findall(r"[^\W_]+", re.sub(r"\b(fc?|r|w)(?=\d)", " ", text)):
        if token in _FILLERS:
            continue
        if not re.fullmatch(CODE, token):
            return set()
        code = int(token.removesuffix("h"), 10 if token.isdecimal() else 16)
        if code not in words.TABLE_OF_FUNCTION:
            return set()
        tables.add(words.TABLE_OF_FUNCTION[code])
    return tables
