"""The mapping that a message proposes: the guess, with each doubt settled the likelier way."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from gateway.config.device_spec import DeviceSpec
from gateway.config.problems import Findings, Place
from gateway.config.tables import words
from gateway.config.tables.cells import ADDRESSES
from gateway.config.tables.entries import read_entries
from gateway.config.tables.guessing.cell_doubts import (
    doubts_of_cells,
    doubts_of_table,
    names_table,
    table_in,
)
from gateway.config.tables.guessing.doubt import Doubt
from gateway.config.tables.guessing.header_doubts import doubts_of_headers
from gateway.config.tables.guessing.headers import guess_columns, likely_key
from gateway.config.tables.layout import Layout
from gateway.config.tables.mapping import UNDECIDED, TableSpec
from gateway.config.tables.outcome import TagTable
from gateway.config.tables.rules import Rules, read_rules
from gateway.config.tables.writing import headers_found, mapping_lines
from gateway.config.tags import build_tag


def propose(spec: TableSpec, layout: Layout, device: DeviceSpec) -> Iterator[str]:
    columns = guess_columns(layout)
    meanings = {key.lower(): dict(cells) for key, cells in spec.words.items()}
    defaults = dict(spec.defaults)
    marks: dict[str, list[str]] = defaultdict(list)

    def settle(doubts: Iterable[Doubt]) -> None:
        for doubt in list(doubts):
            columns.update(doubt.columns)
            for key in [key for key in doubt.columns if not columns[key]]:
                del columns[key]
            for key, cells in doubt.words.items():
                meanings[key] = cells | meanings.get(key, {})
            defaults.update(doubt.defaults)
            if doubt.words or doubt.defaults:
                marks["words" if doubt.words else "defaults"].append(doubt.what)
            elif doubt.path or doubt.stops or doubt.columns:
                marks["columns"].append(_mark(doubt))

    def rules() -> Rules:
        settled = spec.model_copy(update={"words": meanings, "defaults": defaults})
        found = read_rules(settled, Place(Findings(), Path())) or Rules({}, {}, {})
        present = {key: it for key, it in columns.items() if UNDECIDED not in (key, *it)}
        return Rules(present, found.words, found.defaults)

    settle(doubts_of_headers(layout, rules(), device))
    settle(_missing_columns(layout, columns))
    settle(_unknown_words(layout, columns))
    settle(doubts_of_cells(layout, rules(), read_entries(layout, rules()), device, guessed=True))
    settle(doubts_of_table(spec.path, layout, rules(), device))
    if not names_table(rules(), device):
        marks["path"] = ["if these are input registers, add `defaults: {table: input}`"]
    if bad := _bad_rows(layout, rules(), device):
        marks["bad_rows"] = [f"{bad} of the rows cannot be read; `check` then says why"]
    mapping = {
        "path": spec.path,
        "sheet": layout.sheet.name,
        "columns": {key: it[0] if len(it) == 1 else it for key, it in columns.items()},
        "words": meanings,
        "defaults": defaults,
        "bad_rows": "skip" if bad or spec.bad_rows == "skip" else None,
    }
    yield headers_found(layout.sheet, layout.header)
    yield "Paste this mapping, and hold each CHECK against the device's manual:"
    yield from mapping_lines(mapping, marks)


def _mark(doubt: Doubt) -> str:
    """A doubt about a cell gives its reason. Of a header it is enough to say what was guessed."""
    for key, titles in doubt.columns.items():
        if titles and UNDECIDED not in (key, *titles):
            return f"{key}: {doubt.what}" if doubt.path else f"{key}: {titles[-1]!r} is a guess"
    return doubt.what


def _bad_rows(layout: Layout, rules: Rules, device: DeviceSpec) -> int:
    trial = TagTable(Place(Findings(), Path()))
    trial.add(read_entries(layout, rules))
    for name, draft in trial.drafts.items():
        if "address" in draft.keys or not device.profile:
            build_tag(name, draft, device.order, device.addressing or "zero-based")
    whole = "name" in rules.columns and rules.columns.keys() & ADDRESSES
    return len({it.line for it in trial.of_rows.errors}) if whole else 0


def _missing_columns(layout: Layout, columns: dict[str, list[str]]) -> Iterator[Doubt]:
    used = {title for titles in columns.values() for title in titles}
    spare = [title for title, rows in layout.filled.items() if rows and title not in used]
    for key in ("name", "address", "unit", "access"):
        given = columns.get(key, [])
        titles = [title for title in spare if likely_key(title) == key]
        if key == "name":
            titles = [it for it in titles if 2 * len(set(layout.texts(it))) > len(layout.rows)]
            titles += columns.get("description", ())
            wanted = 2 * sum(len(layout.filled[it]) for it in given) <= len(layout.rows)
        else:
            wanted = not given and not (key == "address" and "hex_address" in columns)
        if wanted and (titles or (not given and key in ("name", "address"))):
            what = f"{key}: put its header for the ?"
            yield Doubt(0, "", what, "", columns={key: [*given, *(titles[:1] or [UNDECIDED])]})


def _unknown_words(layout: Layout, columns: dict[str, list[str]]) -> Iterator[Doubt]:
    for key in ("table", "access", "scale"):
        cells = dict.fromkeys(it for title in columns.get(key, ()) for it in layout.texts(title))
        if meant := {cell: it for cell in cells if (it := _likely_meaning(key, cell))}:
            yield Doubt(0, "", f"{key} is a guess", "", words={key: meant})


def _likely_meaning(key: str, cell: str) -> Any:
    if key == "table" and words.folded(cell) not in words.TABLES:
        return table_in(re.sub(r"^(analog|discrete)_output_|_", " ", cell))
    if key == "access":
        return {"true": "rw", "false": "r"}.get(words.BOOLEANS.get(words.folded(cell), ""))
    if key == "scale" and (tens := re.fullmatch(r"[x\xd7*/\xf7] ?(10+)", cell)):
        return f"1/{tens[1]}"
    return "1" if key == "scale" and cell.lower() in ("0", "linear") else None
