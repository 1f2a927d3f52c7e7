"""Where things are on a sheet: the header, the rows of tags, and the headings between them."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from gateway.config.tables import words
from gateway.config.tables.mapping import Columns
from gateway.config.tables.rows import UNCALCULATED, Row, Sheet

HEADER_WITHIN = 100  # rows
SHEET_NAME = 0  # a sheet's name counts as a heading on this line


@dataclass(frozen=True, slots=True)
class Layout:
    sheet: Sheet
    header: Row
    #: Each column's index, by what a mapping calls it.
    titles: dict[str, int]
    rows: list[Row]
    #: By line: the sheet's name, what is above the header, and cells that are alone in their row.
    headings: dict[int, str]
    #: For each column, the rows that say something in it.
    filled: dict[str, list[Row]]

    def header_text(self, title: str) -> str:
        """Without the number that `titles_of` may have added."""
        return self.header[self.titles[title]].text

    def texts(self, title: str) -> list[str]:
        return [row[self.titles[title]].text for row in self.filled[title]]

    def unread(self, columns: Columns) -> list[str]:
        """The filled columns that give no key, unless a leading # asks to ignore them."""
        read = {title for titles in columns.values() for title in titles}
        return [it for it, rows in self.filled.items() if rows and it not in read and it[0] != "#"]


def titles_of(header: Row) -> list[str]:
    """A header that is empty or repeated gets its column's number, so a mapping can name it."""
    texts = [" ".join(cell.text.split()) for cell in header.cells]
    counts = Counter(map(words.plain, texts))
    return [
        text if text and counts[words.plain(text)] == 1 else f"{text} column {number}".lstrip()
        for number, text in enumerate(texts, start=1)
    ]


def lay_out(sheet: Sheet, header: Row, used: Collection[int]) -> Layout:
    """`used` has the indexes of the columns that are read."""
    header_texts = [cell.text for cell in header.cells if cell.text]
    rows, headings = [], {SHEET_NAME: sheet.name}
    for row in sheet.rows:
        if re.match(r"#(?!\d)|//", row[0].text) and not row[0].fault:
            continue
        texts = [cell.text for cell in row.cells if cell.text.strip("-:= ")]
        if row.number < header.number:
            headings[row.number] = " ".join(texts)
        elif row is header or texts == header_texts:
            continue
        elif len(texts) > 1 or any(row[index] == UNCALCULATED for index in used):
            rows.append(row)
        elif texts:
            headings[row.number] = texts[0]
    titles = titles_of(header)
    filled: dict[str, list[Row]] = {title: [] for title in titles}
    for row in rows:
        for title, cell in zip(titles, row.cells, strict=False):
            if cell.text.lower() not in words.BLANKS:
                filled[title].append(row)
    return Layout(sheet, header, {it: at for at, it in enumerate(titles)}, rows, headings, filled)
