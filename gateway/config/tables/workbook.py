"""The rows of an xlsx workbook. Everything that knows openpyxl is here."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from gateway.config.tables.rows import UNCALCULATED, Cell, Row, Sheet, text_cell

MAX_UNPACKED = 32 * 2**20
MAX_ROWS = 100_000
MAX_COLUMNS = 256

_ZIP = b"PK\x03\x04"
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"  # .xls, and an .xlsx with a password
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})["']""")
_LAST_ROW = 2**20
_SAVE_AGAIN = "save it as .xlsx or CSV"


class UnreadableWorkbook(Exception):
    pass


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _COMPOUND_FILE))


def read_workbook(data: bytes) -> list[Sheet]:
    """The visible sheets."""
    if data.startswith(_COMPOUND_FILE):
        raise UnreadableWorkbook(f"is an old .xls workbook, or has a password; {_SAVE_AGAIN}")
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it skips
            return _sheets(data)
    except UnreadableWorkbook:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file
        raise UnreadableWorkbook(f"is damaged, or not an .xlsx workbook; {_SAVE_AGAIN}") from error


def _sheets(data: bytes) -> list[Sheet]:
    import openpyxl  # which takes longer than the rest of a start

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile unpacks no more of a member than the size that it declares.
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
            raise UnreadableWorkbook(f"unpacks to more than the limit of {MAX_UNPACKED >> 20} MiB")
        # A program that writes formulas without working them out sets this, and stores zeros.
        stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    results, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=it, keep_links=False)
        for it in (True, False)
    )
    return [
        Sheet(_rows(sheet, formulas[sheet.title], stale=bool(stale)), sheet.title)
        for sheet in results.worksheets
        if sheet.sheet_state == "visible"
    ]


def _rows(results: Any, formulas: Any, *, stale: bool) -> list[Row]:
    # Some programs declare a sheet smaller than it is.
    results.reset_dimensions()
    formulas.reset_dimensions()
    rows: dict[int, list[Cell]] = {}
    for number, (found, written) in enumerate(zip(results, formulas, strict=True), start=1):
        pairs = zip(found[:MAX_COLUMNS], written, strict=False)
        cells = [_cell(it, formula=source.data_type == "f", stale=stale) for it, source in pairs]
        if any(cell.text for cell in cells):
            rows[number] = cells
        if len(rows) > MAX_ROWS or number > _LAST_ROW:
            raise UnreadableWorkbook(f"has more than the limit of {MAX_ROWS:,} rows on a sheet")
    _fill_merged(rows, results)
    return [Row(number, tuple(cells)) for number, cells in rows.items()]


def _cell(cell: Any, *, formula: bool, stale: bool) -> Cell:
    value = cell.value
    if formula and (stale or (value is None and cell.data_type == "n")):
        return UNCALCULATED
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        text = str(value).removesuffix(" 00:00:00")
        fault = f"was turned into the date or time {text}; format it as text and type it again"
        return Cell(text, fault=fault)
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A spreadsheet shows 15 digits; the rest is the noise of its arithmetic.
        text = str(value) if isinstance(value, int) else f"{value:.15g}"
        if re.fullmatch("0{2,6}", cell.number_format):  # shows the reference 00001 as such
            text = text.zfill(len(cell.number_format))
        scientific = re.search(r"[0#.][Ee][+-]?[0#]", cell.number_format)
        return Cell(text, numeric=True, scientific=bool(scientific))
    return text_cell("" if value is None else str(value))


def _fill_merged(rows: dict[int, list[Cell]], sheet: Any) -> None:
    """A cell that is merged down several rows speaks for each, but is stored in the first."""
    from openpyxl.worksheet.cell_range import CellRange

    # A streamed sheet does not list its merged cells, and a loaded one builds every one of them.
    with sheet._get_source() as source:
        areas = [CellRange(it.decode()) for it in _MERGED.findall(source.read())]
    if sum(area.max_row - area.min_row for area in areas) > _LAST_ROW:
        raise UnreadableWorkbook("has too many merged cells")
    for area in areas:
        column, top = area.min_col - 1, rows.get(area.min_row, [])
        for number in range(area.min_row + 1, area.max_row + 1) if column < len(top) else ():
            if cells := rows.get(number):
                cells += [Cell()] * (column + 1 - len(cells))
                cells[column] = top[column]
