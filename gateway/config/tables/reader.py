"""Tag tables: one tag per row, in CSV, TSV or xlsx, as people save them.

A cell that could mean two things is an error that names its row.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from gateway.config.device_spec import DeviceSpec
from gateway.config.files import decode_text, read_bytes
from gateway.config.problems import Place
from gateway.config.tables.cells import ADDRESSES
from gateway.config.tables.entries import read_entries
from gateway.config.tables.guessing import headers
from gateway.config.tables.guessing.cell_doubts import cell_doubts
from gateway.config.tables.guessing.header_doubts import header_doubts
from gateway.config.tables.guessing.proposal import propose
from gateway.config.tables.layout import HEADER_WITHIN, Layout, lay_out, titles_of
from gateway.config.tables.mapping import Columns, TableSpec
from gateway.config.tables.outcome import TagTable
from gateway.config.tables.rows import UNCALCULATED, Row, Sheet, readings
from gateway.config.tables.rules import Rules, read_rules
from gateway.config.tables.unit_ids import check_unit_ids
from gateway.config.tables.words import plain
from gateway.config.tables.workbook import UnreadableWorkbook, is_workbook, read_workbook
from gateway.config.tables.writing import headers_found
from gateway.suggestions import nearest_hint

_WITH_SHEET = re.compile(r"(.+\.xls[xm])#(.+)", re.IGNORECASE)
_ADVICE = "Explain a cell in `words`, or leave faulty rows out with `bad_rows: skip`."


def read_tag_table(device: DeviceSpec, named_at: Place) -> TagTable:
    """An empty table if the device has none, or once it is recorded why it cannot be read."""
    spec = device.tags_file
    if spec is None or not (rules := read_rules(spec, named_at)):
        return TagTable(named_at)
    if with_sheet := _WITH_SHEET.fullmatch(spec.path):
        spec = spec.model_copy(update={"path": with_sheet[1], "sheet": spec.sheet or with_sheet[2]})
    place = Place(named_at.findings, named_at.resolve(spec.path))
    sheets = _sheets(spec, place, named_at)
    if not sheets or not (found := _find_header(sheets, rules, place, named_at)):
        return TagTable(place)
    sheet, header = found
    if spec.columns:
        columns = _stated_columns(spec.columns, sheet, header, named_at / "columns")
        if not columns:
            return TagTable(place)
        titles = titles_of(header)
        layout = lay_out(sheet, header, [titles.index(it) for it in chain(*columns.values())])
    else:
        known = [index for index, it in enumerate(header.cells) if headers.known_key(it.text)]
        layout = lay_out(sheet, header, known)
        columns = headers.guess_columns(layout)
    for key in rules.words.keys() - columns.keys() - {"table"}:
        (named_at / "words" / key).error("no column gives this key; name one in `columns`")
    return _read(layout, replace(rules, columns=columns), spec, device, place)


def _sheets(spec: TableSpec, place: Place, named_at: Place) -> list[Sheet]:
    """A workbook's sheets, or a text as each separator splits it."""
    data = read_bytes(place.file, named_at)
    if data is None:
        return []
    if not is_workbook(data):
        if (named_at / "sheet").node:
            (named_at / "sheet").error(f"{place.file} is text, which has no sheets")
        text = decode_text(data, place)
        return [] if text is None else list(readings(text)) or [Sheet([])]
    try:
        sheets = read_workbook(data)
    except UnreadableWorkbook as error:
        named_at.error(f"{place.file} {error}")
        return []
    if spec.sheet is None:
        return sheets or [Sheet([])]
    named = [sheet for sheet in sheets if plain(sheet.name) == plain(spec.sheet)]
    if not named:
        hint = nearest_hint(spec.sheet, [sheet.name for sheet in sheets])
        named_at.error(f"{place.file} shows no sheet {spec.sheet!r}{hint}")
    # Of two names that differ only in their spaces, the exact one counts.
    return sorted(named, key=lambda it: it.name.casefold() != str(spec.sheet).casefold())[:1]


def _find_header(
    sheets: list[Sheet], rules: Rules, place: Place, named_at: Place
) -> tuple[Sheet, Row] | None:
    """If no row has all that is needed, the likeliest one, so that a message can list it."""
    wanted = {plain(title) for title in chain(*rules.columns.values())}

    def matches(row: Row) -> int:
        return len(wanted & set(map(plain, titles_of(row))) if wanted else headers.keys_in(row))

    def header_of(sheet: Sheet) -> Row | None:
        if not wanted:
            return headers.find_header(sheet)
        return next((it for it in sheet.rows[:HEADER_WITHIN] if matches(it) == len(wanted)), None)

    tables = [(sheet, header) for sheet in sheets if (header := header_of(sheet))]
    if len(tables) > 1 and tables[0][0].name:
        names = [sheet.name for sheet, _ in tables]
        named_at.error(
            f"the sheets {', '.join(map(repr, names))} all hold tags; "
            f"choose one, as in '{place.file.name}#{names[0]}', or with `sheet`"
        )
        return None
    best = max(tables, key=lambda it: matches(it[1]), default=None)
    faults = [best[0].broken] if best else [it.broken for it in sheets]
    if all(faults) and faults[0]:
        replace(place, line=faults[0][0]).error(faults[0][1])
        return None
    best = best or headers.likeliest_header(sheets, matches)
    if not best:
        place.error("no header: one row must name the columns, such as name, address, type")
    return best


def _stated_columns(stated: Columns, sheet: Sheet, header: Row, place: Place) -> Columns | None:
    """With each title spelt as the table has it. None once a missing one is recorded."""
    titles = {plain(title): title for title in titles_of(header)}
    missing = [(key, it) for key in stated for it in stated[key] if plain(it) not in titles]
    for key, title in missing:
        (place / key).error(f"there is no header {title!r}. {headers_found(sheet, header)}")
    return None if missing else {key: [titles[plain(it)] for it in stated[key]] for key in stated}


def _read(
    layout: Layout, rules: Rules, spec: TableSpec, device: DeviceSpec, file: Place
) -> TagTable:
    table = TagTable(
        replace(file, line=layout.header.number), layout.sheet.name, spec.bad_rows == "skip"
    )
    place = replace(table.place, findings=table.table_findings)
    _check_lone_cells(layout, rules, replace(place, findings=table.row_findings))
    for title in rules.columns.get("unit_id", ()):
        check_unit_ids(title, layout, device, place)
    retyped = set() if spec.columns else _retyped_tags(device)
    entries = read_entries(layout, rules, retyped) if "name" in rules.columns else []
    table.add(entries, warn_of_repeats=not spec.columns)
    if "name" not in rules.columns:
        missing = "name" if rules.columns.keys() & ADDRESSES else "name or address"
        place.error(f"no header is known to give the {missing}")
    elif not layout.rows:
        place.error("there are no tags below the header")

    doubts = list(cell_doubts(entries, layout, rules, spec, device))
    if spec.columns:
        table.advice = lambda: [_ADVICE] if table.row_findings.errors and not table.skips else []
    else:
        doubts += header_doubts(layout, rules.columns, device)
        for number, cell in enumerate(layout.header.cells, start=1):
            if cell == UNCALCULATED:
                place.error(f"the header of column number {number} {cell.fault}")

        def advice() -> Iterator[str]:
            # Without names, no row has been tried yet.
            skip = {"bad_rows": "skip"} if table.row_findings.errors or not entries else {}
            return propose(spec.model_copy(update=skip), layout, rules, device)

        table.advice = advice
    for doubt in doubts:
        here = replace(place, line=doubt.line)
        if doubt.key:
            here = replace(here, path=table.names.get(doubt.line, "")) / doubt.key
        (here.error if doubt.is_error else here.warn)(f"{doubt.reason}; {doubt.cure}")
    table.has_proposal = any(it.columns or it.words or it.defaults for it in doubts)
    return table


def _retyped_tags(device: DeviceSpec) -> set[str]:
    """Without a mapping, a cell such as uint32sw may have been worked around under `tags`."""
    own: dict[str, object] = dict(device.tags)  # not validated yet
    return {
        name
        for name, keys in own.items()
        if isinstance(keys, dict) and "type" in map(str.lower, keys)
    }


def _check_lone_cells(layout: Layout, rules: Rules, place: Place) -> None:
    separator = layout.sheet.separator
    for line, text in layout.headings.items():
        if line < layout.header.number or rules.meaning("table", text) is not None:
            continue
        if any(separator != it and text.count(it) > 1 for it in ";\t"):
            replace(place, line=line).error("has another separator than the header")
        else:
            replace(place, line=line).warn(
                f"{text[:40]!r} is alone in its row, so is taken for a heading; "
                "a leading # silences this"
            )
