"""A table's headers and a mapping as lines of a message. What came from a file stays text."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from gateway.config.tables.layout import Layout, titles_of
from gateway.config.tables.mapping import TableSpec
from gateway.config.tables.rows import Row, Sheet
from gateway.text import printable

_HEADERS_SHOWN = 40
_NEEDS_NO_QUOTES = re.compile(r"(?!null$)\w([\w ./()-]*[\w.)])?", re.IGNORECASE)


def headers_found(sheet: Sheet, header: Row) -> str:
    titles = [it for it, cell in zip(titles_of(header), header.cells, strict=True) if cell.text]
    shown = [repr(it[:60]) for it in titles[:_HEADERS_SHOWN]]
    shown += ["..."] * (len(titles) > _HEADERS_SHOWN)
    where = f" of the sheet {sheet.name!r}" if sheet.name else ""
    return f"The headers in row {header.number}{where} are {', '.join(shown)}."


def proposal_lines(
    spec: TableSpec, layout: Layout, comments: Mapping[str, list[str]]
) -> Iterator[str]:
    """The headers, and then the mapping as YAML, with the comments beside their keys."""
    yield headers_found(layout.sheet, layout.header)
    yield "Paste this mapping, replace any ?, and compare each CHECK with the device's manual:"
    yield "tags_file:"
    columns = {key: it[0] if len(it) == 1 else it for key, it in (spec.columns or {}).items() if it}
    mapping = {
        "path": spec.path,
        "sheet": layout.sheet.name,
        "columns": columns,
        "words": spec.words,
        "defaults": spec.defaults,
    }
    for key, value in mapping.items():
        if value:
            comment = f"  # CHECK: {'; '.join(comments[key])}" if comments.get(key) else ""
            yield f"  {key}: {flow(value)}{printable(comment)}"
    if spec.bad_rows == "skip":
        yield "  bad_rows: skip  # CHECK: `check` lists the skipped rows, and `words` may mend them"


def flow(value: Any) -> str:
    """YAML on one line."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_scalar(key)}: {flow(it)}" for key, it in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(flow, value))}]"
    # The loader replaces variables in values, though not in keys.
    return "null" if value is None else _scalar(str(value).replace("${", "$${"))


def _scalar(text: str) -> str:
    if _NEEDS_NO_QUOTES.fullmatch(text):
        return text
    return '"' + printable(text.replace("\\", "\\\\").replace('"', '\\"')) + '"'
