"""Finding a table's header, and what each of its columns means."""

import difflib
import re
from contextlib import suppress
from dataclasses import dataclass, replace

from gateway.config.device_spec import DeviceSpec
from gateway.config.problems import Place
from gateway.config.tables import words
from gateway.config.tables.cells import ADDRESSES, cell_keys
from gateway.config.tables.clues import meaning_of_cells, offsets_follow_addresses
from gateway.config.tables.functions import is_prose
from gateway.config.tables.numbers import decimal, whole
from gateway.config.tables.rows import UNCALCULATED, Cell, Row, Sheet
from gateway.config.tables.words import folded
from gateway.config.values import integer

_HEADER_WITHIN = 100  # rows
_RANKS = {spelling: rank for rank, spelling in enumerate(words.HEADERS)}
#: For these, a remark in brackets, as in "Max (bar)", cannot change how the cells are read.
_TAKE_REMARKS = frozenset({"name", "description", "unit", "access", "min", "max", "type"})
_FACTOR = re.compile(r"\s*(?:[x\xd7*/]\s*\d|0[.,]\d|1/\d)", re.IGNORECASE)  # but "Unit (x0.1)" can
_VALUE_KEYS = ("scale", "offset", "order", "type", "table", "invalid", "datatype", "multiplier")
_TO_IGNORE = "or start its header with # to have it ignored"


@dataclass(frozen=True, slots=True)
class Column:
    index: int
    title: str
    meaning: str


def find_header(sheet: Sheet) -> Row | None:
    """The first row with a name and an address. A table of overrides has no address."""
    fallback = None
    for row in sheet.rows[:_HEADER_WITHIN]:
        meanings = known_meanings(row)
        if "name" in meanings and meanings & ADDRESSES:
            return row
        if "name" in meanings and len(meanings) > 1:
            fallback = fallback or row
    return fallback


def known_meanings(header: Row) -> set[str]:
    return {meaning for cell in header.cells if (meaning := _meaning(cell.text))}


def known_indexes(header: Row) -> list[int]:
    return [index for index, cell in enumerate(header.cells) if _meaning(cell.text)]


def read_columns(header: Row, rows: list[Row], device: DeviceSpec, place: Place) -> list[Column]:
    """The columns that are used. One that should be, and cannot, is an error."""
    columns, unknown = [], []
    for index, cell in enumerate(header.cells):
        if cell == UNCALCULATED:
            place.error(f"the header of column number {index + 1} {cell.fault}")
        elif meaning := _meaning_over(cell.text, [row[index] for row in _filled(rows, index)]):
            columns.append(Column(index, cell.text, meaning))
        elif not cell.text.startswith("#"):
            unknown.append(Column(index, cell.text, ""))
    _check_unknown(unknown, columns, rows, device, place)
    for column in columns:
        if column.meaning == "unit_id":
            _check_unit_id(column, rows, device, place)
        if folded(column.title) == "offset":
            _check_offset(column, columns, rows, place)
    used = [column for column in columns if column.meaning != "unit_id"]
    return sorted(used, key=lambda it: _RANKS.get(folded(it.title), len(_RANKS)))


def _filled(rows: list[Row], index: int) -> list[Row]:
    return [row for row in rows if row[index].text.lower() not in words.BLANKS]


def _meaning(title: str) -> str | None:
    if title.startswith("#"):
        return None
    if meaning := words.HEADERS.get(folded(title)):
        return meaning
    bare, *remarks = re.split(r"[(\[]", title)
    if _FACTOR.match("".join(remarks)):
        return None
    meaning = words.HEADERS.get(folded(bare))
    return meaning if meaning in _TAKE_REMARKS and "raw" not in title.lower() else None


def _meaning_over(title: str, cells: list[Cell]) -> str | None:
    """Some titles are said of two things, and the cells below tell which."""
    meaning, texts = _meaning(title), {cell.text for cell in cells}
    if meaning in ("type", "address") and texts and set(map(folded, texts)) <= words.TABLES.keys():
        return "table"
    if folded(title) == "function" and all(map(is_prose, texts)):
        return None
    return meaning


def _check_unknown(
    unknown: list[Column], known: list[Column], rows: list[Row], device: DeviceSpec, place: Place
) -> None:
    ignored = []
    has_address = any(it.meaning in ADDRESSES for it in known)
    for column in unknown:
        title, filled = column.title, _filled(rows, column.index)
        if not filled:
            continue
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", title).lower().strip()
        texts = [row[column.index].text for row in filled]
        remark = folded(title) in words.REMARKS
        meant = meaning_of_cells(spaced, texts)
        if meant and not _is_given(meant, known, filled, device):
            advice: str | None = f"call it {meant!r} if that is meant"
        else:
            advice = None if remark else _why_it_matters(title, spaced, texts, has_address)
        shown = repr(title[:40]) if title else f"number {column.index + 1}"
        if advice:
            replace(place, line=filled[0].number).error(
                f"the column {shown} may change values and is not understood; "
                f"{advice}, {_TO_IGNORE}"
            )
        elif not remark:
            ignored.append(shown)
    if ignored:
        place.warn(f"columns that are ignored: {', '.join(ignored)}; a leading # silences this")


def _is_given(meaning: str, known: list[Column], rows: list[Row], device: DeviceSpec) -> bool:
    """Whether these rows say it in a way that is understood, too."""
    meanings = {"table", "function"} if meaning in ("table", "function") else {meaning}
    if "table" in meanings and device.addressing == "modicon":
        return True
    givers = (it for it in known if it.meaning in meanings)
    return len({row.number for it in givers for row in _filled(rows, it.index)}) == len(rows)


def _why_it_matters(title: str, spaced: str, texts: list[str], has_address: bool) -> str | None:
    """What to do about an unknown column, if its title says that it could change values."""
    if spaced == "valid when" or (spaced in ("status", "write") and "{" in "".join(texts)):
        return "give this key under the device's `tags`"
    if re.search(r"\b(add?ress?e?|addr|register)\b", spaced) and not has_address:
        return "call it 'address' and set the device's `addressing`"
    factor = any(map(_FACTOR.match, re.split(r"[(\[]", title)[1:]))
    if factor or words.CHANGES_VALUES.search(spaced):
        return "say it with scale (a multiplier), offset, type, order or bit"
    if close := difflib.get_close_matches(folded(title[:40]), _VALUE_KEYS, n=1, cutoff=0.75):
        return f"call it {close[0]!r} if that is meant"
    return None


def _check_unit_id(column: Column, rows: list[Row], device: DeviceSpec, place: Place) -> None:
    cells = [row[column.index] for row in _filled(rows, column.index)]
    ids = {cell.text if (it := _whole(cell)) is None else it for cell in cells}
    subject = f"the column {column.title!r}"
    if fault := next((cell.fault for cell in cells if cell.fault), None):
        place.error(f"a cell of {subject} {fault}")
    elif len(ids) > 1:
        place.error(f"{subject} names several devices; give each its own table, {_TO_IGNORE}")
    elif ids and not device.broadcast:
        listed = ids.pop()
        if isinstance(listed, str):
            place.warn(f"{subject} holds no unit id, so is ignored; a leading # silences this")
        elif device.unit_id is None and listed != 1:
            place.error(
                f"{subject} says unit {listed}, but unit 1 would be asked; "
                f"set `unit_id: {listed}` on the device, {_TO_IGNORE}"
            )
        elif device.unit_id not in (None, listed):
            place.warn(
                f"{subject} says unit {listed}, but the device's `unit_id: {device.unit_id}` "
                "counts; a leading # silences this"
            )


def _check_offset(offset: Column, columns: list[Column], rows: list[Row], place: Place) -> None:
    addresses = [it for it in columns if it.meaning in ADDRESSES]
    if addresses:
        suspect = any(offsets_follow_addresses(_pairs(it, offset, rows)) for it in addresses)
        otherwise = f"'#{offset.title}'"
    else:
        numbers = [it for row in rows if (it := _whole(row[offset.index])) is not None and it >= 0]
        suspect = len(rows) == len(set(numbers)) > 1
        otherwise = "'address'"
    if suspect:
        place.error(
            f"the column {offset.title!r} would be added to the values, but seems to hold "
            f"addresses; call it {otherwise} if it does, or 'value offset' if it is to be added"
        )


def _pairs(address: Column, offset: Column, rows: list[Row]) -> list[tuple[int, float]]:
    pairs = []
    for row in _filled(rows, offset.index):
        with suppress(ValueError):
            at = integer(cell_keys(address.meaning, row[address.index], None)["address"])
            by = _whole(row[offset.index])
            pairs.append((at, float(decimal(row[offset.index], None)) if by is None else by))
    return pairs


def _whole(cell: Cell) -> int | None:
    try:
        return integer(whole(cell))
    except ValueError:
        return None
