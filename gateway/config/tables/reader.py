"""Tag tables: one tag per row, in CSV, TSV or xlsx, as people save them.

Whatever can be read in one way is read. Whatever can be read in two is an error with its row.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any

from gateway.config.device_spec import DeviceSpec
from gateway.config.files import decode_text, read_bytes
from gateway.config.problems import Place
from gateway.config.tables import words
from gateway.config.tables.cells import DECIMAL_KEYS, cell_keys
from gateway.config.tables.clues import table_of_heading
from gateway.config.tables.columns import (
    Column,
    find_header,
    known_indexes,
    known_meanings,
    read_columns,
)
from gateway.config.tables.numbers import decimal_mark
from gateway.config.tables.rows import UNCALCULATED, Row, Sheet, readings
from gateway.config.tables.widths import check_loose_types, settle_lengths
from gateway.config.tables.words import folded
from gateway.config.tables.workbook import UnreadableWorkbook, is_workbook, read_workbook
from gateway.config.tags import Draft
from gateway.config.values import integer
from gateway.suggestions import nearest_hint

_WITH_SHEET = re.compile(r"(.+\.xls[xm])#(.+)", re.IGNORECASE)
_NO_HEADER = "no header: one row must name the columns, such as name, address, type"


def read_tag_table(reference: str, device: DeviceSpec, named_at: Place) -> dict[str, Draft]:
    """The table's tags by name. Faults are recorded, and their rows left out."""
    with_sheet = _WITH_SHEET.fullmatch(reference)
    path = named_at.resolve(with_sheet[1] if with_sheet else reference)
    place = Place(named_at.findings, path)
    data = read_bytes(path, named_at)
    if data is None:
        return {}
    if is_workbook(data):
        found = _from_workbook(data, with_sheet[2] if with_sheet else None, place, named_at)
    else:
        found = _from_text(data, place)
    return _drafts(*found, device, place) if found else {}


def _from_text(data: bytes, place: Place) -> tuple[Sheet, Row] | None:
    text = decode_text(data, place)
    if text is None:
        return None
    sheets = list(readings(text))
    tables = [(sheet, header) for sheet in sheets if (header := find_header(sheet))]
    best = max(tables, key=lambda it: len(known_meanings(it[1])), default=None)
    if best and not best[0].broken:
        return best
    faults = [best[0].broken] if best else [it.broken for it in sheets]
    line, message = (all(faults) and next(iter(faults), None)) or (1, _NO_HEADER)
    replace(place, line=line).error(message)
    return None


def _from_workbook(
    data: bytes, wanted: str | None, place: Place, named_at: Place
) -> tuple[Sheet, Row] | None:
    try:
        sheets = read_workbook(data)
    except UnreadableWorkbook as error:
        named_at.error(f"{place.file} {error}")
        return None
    if wanted:
        hint = nearest_hint(wanted, [sheet.name for sheet in sheets])
        sheets = [sheet for sheet in sheets if sheet.name.casefold() == wanted.casefold()]
        if not sheets:
            named_at.error(f"{place.file} shows no sheet {wanted!r}{hint}")
            return None
    tables = [(sheet, header) for sheet in sheets if (header := find_header(sheet))]
    if len(tables) == 1:
        return tables[0]
    if tables:
        names = [sheet.name for sheet, _ in tables]
        named_at.error(
            f"the sheets {', '.join(map(repr, names))} all hold tags; "
            f"choose one, as in '{place.file.name}#{names[0]}'"
        )
    else:
        place.error(_NO_HEADER)
    return None


def _drafts(sheet: Sheet, header: Row, device: DeviceSpec, place: Place) -> dict[str, Draft]:
    rows, headings = _tag_rows(sheet, header, place)
    columns = read_columns(header, rows, device, replace(place, line=header.number))
    numbers = (row[it.index] for it in columns if it.meaning in DECIMAL_KEYS for row in rows)
    mark = decimal_mark(numbers, sheet.separator)
    drafts: dict[str, Draft] = {}
    loose: dict[str, str] = {}
    for row in rows:
        here = replace(place, line=row.number)
        if sheet.separator and _overflows(row, header, columns, sheet.separator):
            here.error(
                f"has more cells than the header; quote a cell with {sheet.separator!r} in it"
            )
            continue
        draft = _draft(row, columns, mark, here)
        if draft is None:
            continue
        name = draft.place.path
        if name in drafts:
            draft.place.error(f"appears twice; first in row {drafts[name].place.line}")
            continue
        drafts[name] = draft
        for column in columns:
            if column.meaning == "type" and folded(row[column.index].text) in words.LOOSE_TYPES:
                loose[name] = row[column.index].text
    settle_lengths(drafts.values())
    check_loose_types(drafts, loose)
    if device.addressing != "modicon":
        _check_headings(headings, drafts.values(), place)
    if not rows:
        replace(place, line=header.number).error("there are no tags below the header")
    return drafts


def _tag_rows(sheet: Sheet, header: Row, place: Place) -> tuple[list[Row], dict[int, str]]:
    """The rows that should hold tags, and by row the titles and headings over them."""
    titles = [cell.text for cell in header.cells if cell.text]
    known = known_indexes(header)
    rows, headings = [], {0: sheet.name}
    for row in sheet.rows:
        if re.match(r"#(?!\d)|//", row[0].text) and not row[0].fault:
            continue
        filled = [cell for cell in row.cells if cell.text.strip("-:= ")]
        if row.number < header.number:
            headings[row.number] = " ".join(cell.text for cell in filled)
        elif row is header or [it.text for it in filled] == titles:
            continue
        elif len(filled) > 1 or any(row[index] == UNCALCULATED for index in known):
            rows.append(row)
        elif not filled:
            continue
        elif any(sheet.separator != it and filled[0].text.count(it) > 1 for it in ";\t"):
            replace(place, line=row.number).error("has another separator than the header")
        else:
            headings[row.number] = filled[0].text
            replace(place, line=row.number).warn(
                f"{filled[0].text[:40]!r} is alone in its row, so is taken for a heading; "
                "a leading # silences this"
            )
    return rows, headings


def _check_headings(headings: dict[int, str], drafts: Iterable[Draft], place: Place) -> None:
    """Below "Input registers", a row that names no table would be read as a holding register."""
    adrift = [it.place.line for it in drafts if "address" in it.keys and "table" not in it.keys]
    tables = {line: table for line, text in headings.items() if (table := table_of_heading(text))}
    for start, end in pairwise([*tables, max(adrift, default=0) + 1]):
        if tables[start] != "holding" and any(start < line < end for line in adrift):
            replace(place, line=start or 1).error(
                f"the {'heading' if start else 'sheet name'} {headings[start][:40]!r} does not set "
                f"the table of its rows; say {tables[start]!r} in a column 'table'"
            )


def _overflows(row: Row, header: Row, columns: list[Column], separator: str) -> bool:
    """Whether a separator inside a cell has pushed the rest of the row to the right."""
    extra = row.cells[len(header.cells) :]
    if any(cell.text for cell in extra):
        return True
    halves = [(row[it.index], row[it.index + 1]) for it in columns if it.meaning in DECIMAL_KEYS]
    split = any(re.fullmatch(r"-?\d+,\d+", f"{left.text},{right.text}") for left, right in halves)
    return bool(extra) and separator == "," and split


def _draft(row: Row, columns: list[Column], mark: str | None, place: Place) -> Draft | None:
    keys: dict[str, Any] = {}
    givers: dict[str, str] = {}
    faults: list[tuple[str, str]] = []
    for column in columns:
        cell, meaning = row[column.index], column.meaning
        said = meaning in ("name", "description") and meaning in givers
        if said or cell.text.lower() in words.BLANKS:
            continue
        if meaning == "name" and folded(cell.text).rstrip("0123456789") in words.UNUSED:
            return None
        try:
            for key, value in cell_keys(meaning, cell, mark).items():
                if not _same(keys.setdefault(key, value), value):
                    raise ValueError(
                        f"the columns {givers[key]!r} and {column.title!r} disagree; "
                        "start one's header with # to have it ignored"
                    )
                givers.setdefault(key, column.title)
        except ValueError as error:
            givers[meaning] = column.title
            faults.append((meaning, str(error)))
    # 40001.0 is how some programs write a whole number, and how others write bit 0.
    if keys.get("type") == "bool" and "bit" not in keys:
        addresses = (row[it.index].text for it in columns if it.meaning == "address")
        if dotted := next((it for it in addresses if it.endswith(".0")), None):
            faults.append(("address", f"if {dotted} means bit 0, that goes in a column 'bit'"))
    place = replace(place, path=keys.pop("name", ""))
    if "name" not in givers and givers.keys() - {"description"}:
        faults.append(("name", "is required"))
    for key, message in faults:
        (place / key).error(message)
    return Draft(keys, place) if place.path and not faults else None


def _same(one: Any, other: Any) -> bool:
    try:
        return bool(one == other) or integer(one) == integer(other)
    except ValueError:
        return False
