"""Doubts about a guessed mapping: columns that it leaves out, or takes for something else."""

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
from gateway.config.tables.guessing.headers import FACTOR_IN_TITLE, likely_key, spaced
from gateway.config.tables.guessing.spellings import CHANGES_VALUES, HEADERS, REMARKS
from gateway.config.tables.layout import Layout
from gateway.config.tables.mapping import UNDECIDED
from gateway.config.tables.numbers import integer_or_none, whole
from gateway.config.tables.rules import Rules
from gateway.config.tables.words import folded
from gateway.config.values import integer, number

_VALUE_KEYS = ("scale", "offset", "order", "type", "table", "invalid", "datatype", "multiplier")
#: A key's words, and the folded cells that mean nothing else, as "Long", "Input" and "Big" may.
_TELLTALES = {
    "type": (words.TYPES, r"([us]?int|float|real)(16|32|64).*|ieee754.*"),
    "table": (words.TABLES, r"(read)?(inputreg(ister)?|discreteinput)s?(fc)?\d*|coils|[013]xx+"),
    "order": (words.ORDERS, r"(float|long)?(abcd|cdab|badc|dcba)|(big|little)endian.*|.*wordfirst"),
}
_OF_FUNCTIONS = re.compile(r"\b(fc|fn|fkt|fun[ck]\w*|(read|modbus) (code|command|cmd))\b")


def doubts_of_headers(layout: Layout, rules: Rules, device: DeviceSpec) -> Iterator[Doubt]:
    """For a guessed mapping: the columns that it leaves out, and an offset that is none."""
    used = {title for titles in rules.columns.values() for title in titles}
    ignored, undecided = [], []
    for title, rows in layout.filled.items():
        said, texts = layout.header[layout.titles[title]].text, layout.texts(title)
        if title in used or not rows or said.startswith("#"):
            continue
        meant = _key_of_cells(said, texts)
        if meant and _is_given(meant, title, layout, rules, device):
            meant = None
        if not meant and folded(said) in REMARKS:
            continue
        misspelt = difflib.get_close_matches(folded(said[:40]), _VALUE_KEYS, n=1, cutoff=0.75)
        key = meant or likely_key(said) or next(map(HEADERS.get, misspelt), None)
        stops = bool(meant or misspelt) or _changes_values(said, texts, rules)
        if stops or key not in (None, "name", "address", "unit", "access", "function"):
            key = key if meant or key not in rules.columns else None
            if key == "divisor" and _mostly_fractions(texts):
                key = "scale" if "scale" not in rules.columns else None
            cure = f"give it as `{key}` in `columns`" if key else "say in `columns` what to read"
            if key in HEADERS:
                cure = f"call it {key!r} if that is meant, or {cure}"
            columns = {key: [title]} if key and key not in rules.columns else {}
            # A pasted mapping would pass the column over in silence, so it has to be decided on.
            if (
                stops
                and not columns
                and {*map(words.BOOLEANS.get, map(folded, texts))} != {"false"}
            ):
                undecided.append(title)
                columns = {UNDECIDED: list(undecided)}
            yield Doubt(
                rows[0].number,
                "",
                f"the column {title[:40]!r} may change values and is not understood",
                f"{cure}; a leading # has it ignored"
                + "; set the device's `addressing`" * (key == "address"),
                stops,
                columns,
            )
        else:
            ignored.append(repr(title[:40]))
    if ignored:
        what = f"columns that are ignored: {', '.join(ignored)}"
        yield Doubt(layout.header.number, "", what, "a leading # silences this")
    for title in rules.columns.get("offset", ()):
        if folded(title) == "offset" and _holds_addresses(title, layout, rules):
            beside = bool(rules.columns.keys() & ADDRESSES)
            yield Doubt(
                layout.header.number,
                "",
                f"the column {title!r} would be added to the values, but seems to hold addresses",
                f"call it {'#' + title if beside else 'address'!r} if it does, or 'value offset' "
                "if it is to be added",
                stops=True,
                columns={"offset": []} | ({} if beside else {"address": [title]}),
            )


def _mostly_fractions(texts: list[str]) -> bool:
    """A gain of 10 divides, but one of 0.1 multiplies."""
    factors = [it for it in texts if it != "1"]
    return 2 * sum(it.startswith(("0.", "0,")) for it in factors) > len(factors)


def _key_of_cells(title: str, texts: list[str]) -> str | None:
    """What an unknown column plainly holds. Holding registers are the default, so do not count."""
    if _OF_FUNCTIONS.search(spaced(title)) and any(
        tables and "holding" not in tables for tables in map(tables_of_functions, set(texts))
    ):
        return "function"
    cells = set(map(folded, set(texts)))
    for key, (vocabulary, unmistakable) in _TELLTALES.items():
        meant = [vocabulary[cell] for cell in cells if cell in vocabulary]
        mostly = 2 * len(meant) > len(cells) and set(meant) != {"holding"}
        if mostly or any(re.fullmatch(unmistakable, cell) for cell in cells):
            return key
    return None


def _is_given(key: str, title: str, layout: Layout, rules: Rules, device: DeviceSpec) -> bool:
    """Whether the column's rows say it in a way that is understood, too."""
    keys = ("table", "function") if key in ("table", "function") else (key,)
    givers = [it for key in keys for it in rules.columns.get(key, ())]
    given = {row.number for it in givers for row in layout.filled[it]}
    by_reference = "table" in keys and device.addressing == "modicon"
    return by_reference or all(row.number in given for row in layout.filled[title])


def _changes_values(title: str, texts: list[str], rules: Rules) -> bool:
    of_addresses = re.search(r"\b(add?ress?e?|addr|register)\b", spaced(title))
    return bool(
        (spaced(title) in ("status", "write") and "{" in "".join(texts))
        or (of_addresses and not rules.columns.keys() & ADDRESSES)
        or FACTOR_IN_TITLE.search(title)
        or CHANGES_VALUES.search(spaced(title))
    )


def _holds_addresses(title: str, layout: Layout, rules: Rules) -> bool:
    """Whether "offsets" count registers or bytes, from the start of a table or of a block.

    Half of the rows are enough, since lists have misprints, and each block counts afresh.
    """
    rows, index = layout.filled[title], layout.titles[title]
    addresses = [(key, layout.titles[it]) for key in ADDRESSES for it in rules.columns.get(key, ())]
    for key, beside in addresses:
        pairs = []
        for row in rows:
            with suppress(ValueError):
                at = integer(cell_keys(key, row[beside], None)["address"])
                pairs.append((at, number(whole(row[index]))))
        # Manuals list the reference 40011, or the register number 11, beside the offset 10.
        alike = [by for at, by in pairs if by >= 0 and (at - by) % 10_000 in (0, 1)]
        in_step = [
            min(by, next_by) >= 0 and (next_by - by) / (next_at - at) in (1, 2)
            for (at, by), (next_at, next_by) in pairwise(pairs)
            if at != next_at
        ]
        if (any(alike) and 2 * len(alike) >= len(pairs)) or 2 * sum(in_step) >= len(in_step) > 0:
            return True
    offsets = {it for row in rows if (it := integer_or_none(row[index])) is not None and it >= 0}
    return not addresses and len(layout.rows) == len(offsets) > 1
