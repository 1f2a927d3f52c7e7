"""The rows of a table that was saved as text, before anything is known of their meaning."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

SEPARATORS = ",;\t|"
MAX_CELL = 10_000

_DECLARED_SEPARATOR = re.compile(r'"?sep=([^\w\s"]|\t)"?[,;\t]*\n', re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_SPREADSHEET_ERROR = re.compile(r"#([A-ZÄÖÜ/0]{2,12}[!?]|N/A|NV|##+)")


@dataclass(frozen=True, slots=True)
class Cell:
    text: str = ""
    #: A workbook's number, whose point is a decimal point in every country.
    numeric: bool = False
    #: Why the text is not what was meant. That matters only in a column that is used.
    fault: str | None = None
    #: A workbook's number that is shown as 1.00E+01, as it is once 01E1 has been typed.
    scientific: bool = False


UNCALCULATED = Cell(
    "=", fault="is a formula that was never worked out; open and save the file in a spreadsheet"
)


@dataclass(frozen=True, slots=True)
class Row:
    number: int
    cells: tuple[Cell, ...]

    def __getitem__(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else Cell()


@dataclass(frozen=True, slots=True)
class Sheet:
    #: Only those with something in them.
    rows: list[Row]
    name: str = ""
    separator: str = ""
    #: The line on which reading had to stop, and why.
    broken: tuple[int, str] | None = None


def text_cell(text: str) -> Cell:
    if len(text) > MAX_CELL:
        return Cell(text[:80], fault=f"is longer than the limit of {MAX_CELL:,} characters")
    text = text.translate(_INVISIBLE).replace("\xa0", " ").strip()
    # The two ways to keep a spreadsheet from dropping leading zeros.
    if kept := re.fullmatch(r"""="([^"]*)"|'([-+]?\d[^']*)""", text):
        text = kept[1] or kept[2] or ""
    if _SPREADSHEET_ERROR.fullmatch(text):
        return Cell(text, fault=f"holds the spreadsheet error {text}")
    return Cell(text)


def readings(text: str) -> Iterator[Sheet]:
    """The text split at each separator that it may have; the header tells which is right."""
    declared = _DECLARED_SEPARATOR.match(text)
    for separator in declared[1] if declared else SEPARATORS:
        if separator in text:
            yield _split(text, separator)


def _split(text: str, separator: str) -> Sheet:
    text = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
    # Strict, or a quote that is never closed would swallow the rows below it without a word.
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    rows = []
    line = 1
    try:
        for texts in reader:
            cells = tuple(map(text_cell, texts))
            if any(cell.text for cell in cells):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        cause = 'a quote (") is not closed where its cell ends; inside a cell, write it twice'
        if "limit" in str(error):
            cause = 'a cell is far too long; is a quote (") left open?'
        return Sheet(rows, separator=separator, broken=(line, cause))
    return Sheet(rows, separator=separator)
