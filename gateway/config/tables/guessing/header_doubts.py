"""Doubts about guessed columns: those left unread, and an Offset that holds addresses."""

import difflib
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

from gateway.config.device_spec import DeviceSpec
from gateway.config.tables import words
from gateway.config.tables.cells import ADDRESSES, cell_keys
from gateway.config.tables.functions import tables_of_functions
from gateway.config.tables.guessing.doubt import Doubt
from gateway.config.tables.guessing.headers import FACTOR_IN_HEADER, likely_key, spaced
from gateway.config.tables.guessing.spellings import CHANGES_VALUES, LIKELY, REMARKS
from gateway.config.tables.layout import Layout
from gateway.config.tables.mapping import UNDECIDED, Columns
from gateway.config.tables.numbers import integer_or_none, whole
from gateway.config.tables.words import folded
from gateway.config.values import integer, number

_VALUE_KEYS = ("scale", "offset", "order", "type", "table", "invalid", "datatype", "multiplier")
#: A key's words, and a pattern for those that can mean nothing else. "Long" or "Input" could.
_CELLS_OF_KEYS = {
    "type": (words.TYPES, r"([us]?int|float|real)(16|32|64).*|ieee754.*"),
    "table": (words.TABLES, r"(read)?(inputreg(ister)?|discreteinput)s?(fc)?\d*|coils|[013]xx+"),
    "order": (words.ORDERS, r"(float|long)?(abcd|cdab|badc|dcba)|(big|little)endian.*|.*wordfirst"),
}
_FUNCTION_HEADER = re.compile(r"\b(fc|fn|fkt|fun[ck]\w*|(read|modbus) (code|command|cmd))\b")


def header_doubts(layout: Layout, columns: Columns, device: DeviceSpec) -> Iterator[Doubt]:
    ignored, taken = [], {"name", *columns, *(ADDRESSES if columns.keys() & ADDRESSES else ())}
    for title in layout.unread(columns):
        header, line = layout.header_text(title), layout.filled[title][0].number
        key = _key_of_cells(title, layout)
        if key and _is_given(key, title, layout, columns, device):
            key = None
        is_error = bool(key) or _header_changes_values(title, layout, columns)
        key, texts = key or likely_key(header), layout.texts(title)
        if key == "divisor" and _mostly_fractions(texts):
            key = "scale"
        reason = f"the column {title[:40]!r} "
        reason += "may change values and is not understood" if is_error else "is ignored"
        if key and key not in taken:
            taken |= ADDRESSES if key in ADDRESSES else {key}
            cure = f"give it as `{key}` in `columns` if that is meant"
            cure += ", and set the device's `addressing`" if key == "address" else ""
            yield Doubt(line, "", reason, cure, is_error, columns={key: [title]})
        elif is_error:
            cure = "say in `columns` what to read, or start its header with # to have it ignored"
            # Pasting must not drop the column unnoticed, unless it says "no" in every row.
            off = all(words.BOOLEANS.get(folded(it)) == "false" for it in texts)
            yield Doubt(line, "", reason, cure, True, columns={} if off else {UNDECIDED: [title]})
        elif folded(header) not in REMARKS:
            ignored.append(repr(title[:40]))
    if ignored:
        reason = f"columns that are ignored: {', '.join(ignored)}"
        yield Doubt(layout.header.number, "", reason, "a leading # silences this")
    for title in columns.get("offset", ()):
        if folded(layout.header_text(title)) == "offset" and _is_address(title, layout, columns):
            reason = f"the column {title!r} would be added to values, but seems to hold addresses"
            better = f"#{title}" if "address" in taken else "address"
            cure = f"call it {better!r} if it does, or 'value offset' if it is to be added"
            change = {"offset": [], **({} if "address" in taken else {"address": [title]})}
            yield Doubt(layout.header.number, "", reason, cure, is_error=True, columns=change)


def _mostly_fractions(texts: list[str]) -> bool:
    """A gain of 10 usually divides, but one of 0.1 multiplies."""
    return 2 * sum(it.startswith(("0.", "0,")) for it in texts) > len(texts) - texts.count("1")


def _key_of_cells(title: str, layout: Layout) -> str | None:
    """What a column plainly holds. Holding registers are the default, so they do not count."""
    texts = set(layout.texts(title))
    if _FUNCTION_HEADER.search(spaced(title)) and any(
        tables and "holding" not in tables for tables in map(tables_of_functions, texts)
    ):
        return "function"
    cells = set(map(folded, texts))
    for key, (vocabulary, unmistakable) in _CELLS_OF_KEYS.items():
        meant = [vocabulary[cell] for cell in cells if cell in vocabulary]
        mostly = 2 * len(meant) > len(cells) and set(meant) != {"holding"}
        if mostly or any(re.fullmatch(unmistakable, cell) for cell in cells):
            return key
    return None


def _header_changes_values(title: str, layout: Layout, columns: Columns) -> bool:
    header = layout.header_text(title)
    return folded(header) not in REMARKS and bool(
        CHANGES_VALUES.search(spaced(header))
        or FACTOR_IN_HEADER.search(header)
        or difflib.get_close_matches(folded(header[:40]), _VALUE_KEYS, cutoff=0.75)
        or (re.search(LIKELY["address"], spaced(header)) and not columns.keys() & ADDRESSES)
        or (spaced(header) in ("status", "write") and "{" in "".join(layout.texts(title)))
    )


def _is_given(key: str, title: str, layout: Layout, columns: Columns, device: DeviceSpec) -> bool:
    """Whether, in each row that this column fills, a column that is read gives `key` too."""
    keys = ("table", "function") if key in ("table", "function") else (key,)
    if "table" in keys and device.addressing == "modicon":
        return True
    sources = [it for key in keys for it in columns.get(key, ())]
    given = {row.number for it in sources for row in layout.filled[it]}
    return all(row.number in given for row in layout.filled[title])


def _is_address(title: str, layout: Layout, columns: Columns) -> bool:
    """Whether "offsets" count registers or bytes, from the start of a table or of a block."""
    rows, index = layout.filled[title], layout.titles[title]
    addresses = [(key, layout.titles[it]) for key in ADDRESSES for it in columns.get(key, ())]
    for key, address_index in addresses:
        pairs = []
        for row in rows:
            with suppress(ValueError):
                address = integer(cell_keys(key, row[address_index], None)["address"])
                pairs.append((address, number(whole(row[index]))))
        # Manuals list the reference 40011, or the register number 11, beside the offset 10.
        alike = [by for at, by in pairs if by >= 0 and (at - by) % 10_000 in (0, 1)]
        in_step = [
            min(by, next_by) >= 0 and (next_by - by) / (next_at - at) in (1, 2)
            for (at, by), (next_at, next_by) in pairwise(pairs)
            if at != next_at
        ]
        # Half of the rows are enough, since lists have misprints and each block counts afresh.
        if (any(alike) and 2 * len(alike) >= len(pairs)) or 2 * sum(in_step) >= len(in_step) > 0:
            return True
    offsets = {it for row in rows if (it := integer_or_none(row[index])) is not None and it >= 0}
    return not addresses and len(layout.rows) == len(offsets) > 1
