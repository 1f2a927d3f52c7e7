"""The mapping that a message proposes: the guessed columns, with each doubt's change applied."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from gateway.config.device_spec import DeviceSpec
from gateway.config.tables.cells import ADDRESSES
from gateway.config.tables.entries import read_entries
from gateway.config.tables.guessing.cell_doubts import cell_doubts, names_no_table, table_in
from gateway.config.tables.guessing.doubt import Doubt
from gateway.config.tables.guessing.header_doubts import header_doubts
from gateway.config.tables.guessing.headers import likely_key, spaced
from gateway.config.tables.guessing.spellings import LIKELY_WORDS
from gateway.config.tables.layout import Layout
from gateway.config.tables.mapping import UNDECIDED, Columns, TableSpec
from gateway.config.tables.rules import Rules
from gateway.config.tables.words import TABLES, folded
from gateway.config.tables.writing import proposal_lines


def propose(spec: TableSpec, layout: Layout, rules: Rules, device: DeviceSpec) -> Iterator[str]:
    """`rules` has the guessed columns."""
    columns, defaults = dict(rules.columns), dict(spec.defaults)
    meanings = {key.lower(): cells for key, cells in spec.words.items()}
    comments: dict[str, list[str]] = defaultdict(list)

    def apply(doubts: Iterable[Doubt]) -> None:
        for doubt in list(doubts):
            for key, titles in doubt.columns.items():
                columns[key] = [*columns.get(key, ()), *titles] if titles else []
            for key, cells in doubt.words.items():
                meanings[key] = cells | meanings.get(key, {})
            defaults.update(doubt.defaults)
            section = "words" if doubt.words else "defaults" if doubt.defaults else "columns"
            # A doubt about a cell gives its reason. For a header it is enough to name the key.
            keys = [key for key, it in doubt.columns.items() if it and key != UNDECIDED]
            comment = f"`{keys[0]}` is a guess" if keys and not doubt.key else doubt.reason
            comments[section].append(comment)

    apply(_name_column(layout, columns))
    apply(header_doubts(layout, columns, device))
    trial = replace(rules, columns={key: it for key, it in columns.items() if key != UNDECIDED})
    apply(cell_doubts(read_entries(layout, trial), layout, trial, spec, device))
    apply(_unknown_words(layout, columns))
    if names_no_table(trial, device) and "table" not in defaults:
        comments["path"].append("if these are input registers, add `defaults: {table: input}`")
    columns.setdefault("name", [UNDECIDED])
    if not device.profile and not columns.keys() & ADDRESSES:
        columns["address"] = [UNDECIDED]
    changes = {"columns": columns, "words": meanings, "defaults": defaults}
    return proposal_lines(spec.model_copy(update=changes), layout, comments)


def _name_column(layout: Layout, columns: Columns) -> Iterator[Doubt]:
    """If half of the rows have no name, the column of text that varies most should give it."""
    named = sum(len(layout.filled[it]) for it in columns.get("name", ()))
    texts = [it for it in layout.unread(columns) if likely_key(it) == "name"]
    if 2 * named <= len(layout.rows) and (texts := [*columns.get("description", ()), *texts]):
        title = max(texts, key=lambda it: len(set(layout.texts(it))))
        yield Doubt(0, "", "names are missing", "", columns={"name": [title]})


def _unknown_words(layout: Layout, columns: Columns) -> Iterator[Doubt]:
    for key, titles in columns.items():
        cells = {it: _likely_word(key, it) for title in titles for it in layout.texts(title)}
        if meanings := {cell: meaning for cell, meaning in cells.items() if meaning}:
            yield Doubt(0, "", f"the words for `{key}` are guessed", "", words={key: meanings})


def _likely_word(key: str, cell: str) -> str | None:
    if key == "table" and folded(cell) not in TABLES:
        return table_in(spaced(cell).removeprefix("discrete output"))
    return LIKELY_WORDS.get(key, {}).get(cell.lower())
