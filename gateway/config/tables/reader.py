"""Tag tables: one tag per row, in CSV, TSV or xlsx, as people save them.

Whatever can be read in one way is read. Whatever can be read in two is an error with its row.
"""

import re
from dataclasses import replace

from gateway.config.device_spec import DeviceSpec
from gateway.config.files import decode_text, read_bytes
from gateway.config.problems import Place
from gateway.config.tables.entries import read_entries
from gateway.config.tables.guessing import headers
from gateway.config.tables.guessing.cell_doubts import doubts_of_cells, doubts_of_table
from gateway.config.tables.guessing.header_doubts import doubts_of_headers
from gateway.config.tables.guessing.proposal import propose
from gateway.config.tables.layout import HEADER_WITHIN, Layout, lay_out, titles_of
from gateway.config.tables.mapping import TableSpec
from gateway.config.tables.outcome import TagTable
from gateway.config.tables.rows import UNCALCULATED, Row, Sheet, readings
from gateway.config.tables.rules import Rules, read_rules
from gateway.config.tables.unit_ids import check_unit_ids
from gateway.config.tables.words import plain
from gateway.config.tables.workbook import UnreadableWorkbook, is_workbook, read_workbook
from gateway.config.tables.writing import headers_found
from gateway.suggestions import nearest_hint

_WITH_SHEET = re.compile(r"(.+\.xls[xm])#(.+)", re.IGNORECASE)
_NO_HEADER = "no header: one row must name the columns, such as name, address, type"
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
    table = TagTable(replace(place, line=header.number), sheet.name, spec.bad_rows == "skip")
    if rules.columns:
        titles = {plain(title): (at, title) for at, title in enumerate(titles_of(header))}
        layout = lay_out(sheet, header, [titles[it][0] for it in _wanted(rules)])
        columns = {key: [titles[plain(it)][1] for it in row] for key, row in rules.columns.items()}
        table.advice = lambda: [_ADVICE] if table.of_rows.errors and not table.skips else []
    else:
        layout = lay_out(sheet, header, headers.keys_by_index(header))
        columns = headers.guess_columns(layout)
        table.advice = lambda: propose(spec, layout, device)
    for key in rules.words.keys() - columns.keys() - {"table"}:
        (named_at / "words" / key).error("no column gives this key; name one in `columns`")
    _read(table, layout, replace(rules, columns=columns), spec, device)
    return table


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
    return sorted(named, key=lambda it: it.name.casefold() != str(spec.sheet).casefold())[:1]


def _find_header(
    sheets: list[Sheet], rules: Rules, place: Place, named_at: Place
) -> tuple[Sheet, Row] | None:
    wanted = _wanted(rules)
    tables = [
        (sheet, header)
        for sheet in sheets
        if (header := _header_with(wanted, sheet) if wanted else headers.find_header(sheet))
    ]
    if len(tables) > 1 and tables[0][0].name:
        names = [sheet.name for sheet, _ in tables]
        named_at.error(
            f"the sheets {', '.join(map(repr, names))} all hold tags; "
            f"choose one, as in '{place.file.name}#{names[0]}', or with `sheet`"
        )
        return None
    best = max(tables, key=lambda it: len(headers.keys_in(it[1])), default=None)
    faults = [best[0].broken] if best else [it.broken for it in sheets]
    if all(faults) and faults[0]:
        replace(place, line=faults[0][0]).error(faults[0][1])
        return None
    if not best and wanted:
        _tell_missing_headers(sheets, rules, named_at / "columns")
    elif not best and not (best := headers.likeliest_header(sheets)):
        place.error(_NO_HEADER)
    return best


def _wanted(rules: Rules) -> set[str]:
    return {plain(title) for titles in rules.columns.values() for title in titles}


def _offered(header: Row) -> set[str]:
    return set(map(plain, titles_of(header)))


def _header_with(wanted: set[str], sheet: Sheet) -> Row | None:
    return next((row for row in sheet.rows[:HEADER_WITHIN] if wanted <= _offered(row)), None)


def _tell_missing_headers(sheets: list[Sheet], rules: Rules, place: Place) -> None:
    wanted = _wanted(rules)
    rows = [(sheet, row) for sheet in sheets for row in sheet.rows[:HEADER_WITHIN]]
    if not rows:
        place.error("the file has no row of several cells, so no header")
        return
    sheet, header = max(rows, key=lambda it: (len(wanted & _offered(it[1])), len(it[1].cells)))
    for key, titles in rules.columns.items():
        for title in titles:
            if plain(title) not in _offered(header):
                (place / key).error(f"there is no header {title!r}. {headers_found(sheet, header)}")


def _read(
    table: TagTable, layout: Layout, rules: Rules, spec: TableSpec, device: DeviceSpec
) -> None:
    guessed = not spec.columns
    place = replace(table.place, findings=table.of_table)
    if not layout.rows and "name" in rules.columns:
        place.error("there are no tags below the header")
    _check_lone_cells(layout, rules, replace(place, findings=table.of_rows))
    for title in rules.columns.get("unit_id", ()):
        check_unit_ids(title, layout, device, place)
    doubts = list(doubts_of_table(spec.path, layout, rules, device))
    if guessed:
        doubts += doubts_of_headers(layout, rules, device)
        for number, cell in enumerate(layout.header.cells, start=1):
            if cell == UNCALCULATED:
                place.error(f"the header of column number {number} {cell.fault}")
    if "name" in rules.columns:
        entries = read_entries(layout, rules)
        doubts += doubts_of_cells(layout, rules, entries, device, guessed=guessed)
        table.add(entries, warn_of_repeats=guessed)
    else:
        missing = "name" if rules.columns.keys() & {"address", "hex_address"} else "name or address"
        place.error(f"no header is known to give the {missing}")
    for doubt in doubts:
        here = replace(place, line=doubt.line, path=doubt.path)
        (here.error if doubt.stops else here.warn)("; ".join((doubt.what, doubt.cure)))
    table.in_doubt = any(doubt.columns or doubt.words or doubt.defaults for doubt in doubts)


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
