"""Reading each row of a table by the rules of a mapping."""

import re
from collections import defaultdict
from collections.abc import Set
from dataclasses import dataclass, field
from typing import Any

from gateway.config.tables import words
from gateway.config.tables.cells import DECIMAL_KEYS, cell_keys
from gateway.config.tables.derived import BadCell, Keys, derive
from gateway.config.tables.layout import Layout
from gateway.config.tables.mapping import TWO_POINTS
from gateway.config.tables.names import name_from
from gateway.config.tables.numbers import decimal_mark
from gateway.config.tables.rows import Cell, Row
from gateway.config.tables.rules import Rules
from gateway.config.tables.shared_cells import part_for
from gateway.config.values import number

#: Of several columns for these, the first that is filled counts. Any others have to agree.
_FIRST_FILLED_WINS = ("name", "description")


@dataclass(slots=True)
class Entry:
    """What a row says of its tag."""

    row: Row
    name: str = ""
    keys: Keys = field(default_factory=dict)
    #: By key, the cell that gave it, unless `words` explained that cell.
    cells: dict[str, Cell] = field(default_factory=dict)
    names_its_table: bool = False
    #: Each message comes with the key that it concerns.
    faults: list[tuple[str, str]] = field(default_factory=list)
    warnings: list[tuple[str, str]] = field(default_factory=list)


def read_entries(layout: Layout, rules: Rules, retyped: Set[str] = frozenset()) -> list[Entry]:
    """`retyped` has the tags whose type cell the configuration replaces as a whole."""
    reader = _RowReader(layout, rules, retyped)
    headings = list(reversed(layout.headings.items()))
    section: Keys = {}
    entries = []
    for row in layout.rows:
        while headings and headings[-1][0] < row.number:
            if (meaning := rules.meaning("table", headings.pop()[1])) is not None:
                section = meaning
        if entry := reader.read(row, rules.defaults | section):
            entries.append(entry)
    return entries


class _RowReader:
    def __init__(self, layout: Layout, rules: Rules, retyped: Set[str]) -> None:
        self._layout, self._rules, self._retyped = layout, rules, retyped
        self._columns = [
            (key, title, layout.titles[title])
            for key, titles in rules.columns.items()
            for title in titles
            if key != "unit_id" and (layout.filled[title] or key in rules.words)
        ]
        self._keys_by_title: dict[str, set[str]] = defaultdict(set)
        for key, title, _ in self._columns:
            self._keys_by_title[title].add(key)
        self._decimals = [index for key, _, index in self._columns if key in DECIMAL_KEYS]
        numbers = (row[index] for index in self._decimals for row in layout.rows)
        self._mark = decimal_mark(numbers, layout.sheet.separator)

    def read(self, row: Row, defaults: Keys) -> Entry | None:
        """None for a row that holds no tag."""
        entry = Entry(row)
        if self._overflows(row):
            cure = f"quote a cell with {self._layout.sheet.separator!r} in it"
            return Entry(row, faults=[("", f"has more cells than the header; {cure}")])
        sources: dict[str, str] = {}
        for key, title, index in self._columns:
            if key in _FIRST_FILLED_WINS and key in sources:
                continue
            try:
                for given, value in self._keys(key, title, row[index], entry).items():
                    if not _same(entry.keys.setdefault(given, value), value):
                        raise ValueError(
                            f"the columns {sources[given]!r} and {title!r} disagree; "
                            "leave one out of `columns`, or start its header with #"
                        )
                    sources.setdefault(given, title)
            except ValueError as error:
                sources[key] = title
                if not any(message == str(error) for _, message in entry.faults):
                    entry.faults.append((key, str(error)))
        entry.name = entry.keys.pop("name", "")
        unused = words.folded(entry.name).rstrip("0123456789") in words.UNUSED
        if unused or sources.keys() <= {"description"}:
            return None
        if "name" not in sources:
            entry.faults.append(("name", "is required"))
        self._apply_scaling_column(entry)
        _complete(entry, defaults)
        return entry

    def _keys(self, key: str, title: str, cell: Cell, entry: Entry) -> Keys:
        column_keys = self._keys_by_title[title]
        if (meaning := self._rules.meaning(key, cell.text)) is not None:
            return meaning
        if cell.text.lower() in words.BLANKS:
            return {}
        if any(key in (self._rules.meaning(other, cell.text) or ()) for other in column_keys):
            return {}
        if not (cell := part_for(key, cell, column_keys)).text:
            return {}
        entry.cells[key] = cell
        keys = cell_keys(key, cell, self._mark)
        says_more = key == "type" and keys.keys() & {"order", "bit_count"}
        if says_more and name_from(entry.keys.get("name", "")) in self._retyped:
            cure = "give any `order` or `bits` there too"
            entry.warnings.append((key, f"the device's `tags` replace {cell.text!r}; {cure}"))
            return {"type": cell.text}
        return keys

    def _apply_scaling_column(self, entry: Entry) -> None:
        """Beside two points, an OPC server's Scaling column says whether they apply."""
        if not entry.keys.keys() & TWO_POINTS:
            return
        titles = self._rules.columns.get("scale", ())
        scaling = [entry.row[self._layout.titles[it]].text.lower() for it in titles]
        if "none" in scaling:
            entry.keys = {key: it for key, it in entry.keys.items() if key not in TWO_POINTS}
        elif scaling and "scale" not in entry.keys and words.BLANKS.issuperset(scaling):
            cure = 'if they do, say so with `words: {scale: {"": 1}}`'
            entry.faults.append(("scale", f"is empty, so the two points may not apply; {cure}"))

    def _overflows(self, row: Row) -> bool:
        """Whether a separator inside a cell has pushed the rest of the row to the right."""
        separator, extra = self._layout.sheet.separator, row.cells[len(self._layout.header.cells) :]
        if not separator or not extra:
            return False
        halves = (f"{row[index].text},{row[index + 1].text}" for index in self._decimals)
        split = separator == "," and any(re.fullmatch(r"-?\d+,\d+", it) for it in halves)
        return split or any(cell.text for cell in extra)


def _complete(entry: Entry, defaults: Keys) -> None:
    keys = entry.keys
    # 40001.0 is how some programs write a whole number, and how others write bit 0.
    address = entry.cells.get("address", Cell()).text
    if keys.get("type") == "bool" and "bit" not in keys and address.endswith(".0"):
        entry.faults.append(("address", f"if {address} means bit 0, that goes in a column 'bit'"))
    entry.names_its_table = "table" in keys
    keys |= defaults | keys
    try:
        if not entry.faults:
            derive(keys)
    except BadCell as error:
        entry.faults.append((error.key, str(error)))


def _same(one: Any, other: Any) -> bool:
    try:
        return bool(one == other) or number(one) == number(other)
    except ValueError:
        return False
