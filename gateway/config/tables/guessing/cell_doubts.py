"""Doubts about what cells mean. Each ends once the mapping says what they do mean."""

import math
import re
from bisect import bisect
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from gateway.config.device_spec import DeviceSpec
from gateway.config.tables import words
from gateway.config.tables.cells import ADDRESSES, SIZED_STRING
from gateway.config.tables.derived import registers, width
from gateway.config.tables.entries import Entry
from gateway.config.tables.guessing.doubt import Doubt
from gateway.config.tables.guessing.headers import spaced
from gateway.config.tables.guessing.spellings import TABLE_NAMES
from gateway.config.tables.layout import Layout
from gateway.config.tables.mapping import Columns, TableSpec
from gateway.config.tables.numbers import integer_or_none
from gateway.config.tables.rules import Rules
from gateway.config.tables.shared_cells import has_factor, lists_states
from gateway.config.tables.writing import flow

_BARE_HEX = re.compile(r"(?=.*\d)(?=.*[a-f])[0-9a-f]{1,4}", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?totals?|sum|summe|gesamt", re.IGNORECASE)
#: Rows with their room: the registers up to the next tag, or infinity for a table's last tag.
_Rooms = list[tuple[Entry, float]]


def cell_doubts(
    entries: list[Entry], layout: Layout, rules: Rules, spec: TableSpec, device: DeviceSpec
) -> Iterator[Doubt]:
    rooms, columns = _rooms(entries), rules.columns
    yield from _loose_types(rooms)
    yield from _units(entries, columns)
    yield from _addresses(entries, columns)
    if columns.get("type") != columns.get("length"):
        yield from _string_sizes("type", rooms, columns)
    if not spec.columns:
        yield from _length_column(entries, rooms, columns)
        yield from _factors(entries, columns)
        yield from _parts_of_registers(entries)
    if device.addressing != "modicon":
        yield from _headings(entries, layout, rules)
    if names_no_table(rules, device):
        yield from _file_name(spec.path, layout)


def names_no_table(rules: Rules, device: DeviceSpec) -> bool:
    """Whether the rows are holding registers only because nothing says what they are."""
    keys = {*rules.columns, *rules.words, *rules.defaults}
    by_reference = device.addressing == "modicon"
    return bool(keys & ADDRESSES) and not (keys & {"table", "function"} or by_reference)


def table_in(text: str) -> str | None:
    return next((table for table, it in TABLE_NAMES.items() if re.search(it, text.lower())), None)


def _cells(entries: list[Entry], key: str) -> list[tuple[int, str]]:
    """The line and the text of each cell for this key that `words` does not explain."""
    return [(it.row.number, it.cells[key].text) for it in entries if key in it.cells]


def _rooms(entries: list[Entry]) -> _Rooms:
    """Only for the rows whose type is in a cell that `words` does not explain."""
    placed = [
        (entry, (str(entry.keys.get("table")), address))
        for entry in entries
        if (address := integer_or_none(entry.keys.get("address"))) is not None
    ]
    starts = sorted({start for _, start in placed})
    rooms = {it: after[1] - it[1] for it, after in pairwise(starts) if after[0] == it[0]}
    return [(it, rooms.get(start, math.inf)) for it, start in placed if "type" in it.cells]


def _loose_types(rooms: _Rooms) -> Iterator[Doubt]:
    """Makers differ on the width of words such as int and long, so the addresses must agree."""
    narrower, wider, short = {}, {}, []
    for entry, room in rooms:
        line, word, needed = entry.row.number, entry.cells["type"].text, width(entry.keys) or 0
        if words.folded(word) not in words.LOOSE_TYPES:
            continue
        kind = words.TYPES[words.folded(word)]
        if room < needed and word not in narrower:
            narrower[word] = kind.replace("32", "16").replace("64", "32")
            reason = f"{word!r} would be {kind}, but has room for only {registers(int(room))}"
            cure = "say its size in `words`"
            yield Doubt(line, "type", reason, cure, is_error=True, words={"type": narrower})
        elif needed == 1:
            wider[word] = kind.replace("16", "32")
            short.append((line, word, room))
    near = [room for *_, room in short if room <= 4]
    if short and 1 not in near:
        line, word, _ = short[0]
        reason = f"{word!r} may be 32 bits, since each such tag has room for 32"
        cure = f"it is read as 16 unless its size is given, as in `words: {flow({'type': wider})}`"
        is_error = len(near) > 1 and set(near) == {2}
        yield Doubt(line, "type", reason, cure, is_error, words={"type": wider})


def _string_sizes(key: str, rooms: _Rooms, columns: Columns) -> Iterator[Doubt]:
    """The length in the column `key` is read as characters, but many makers count registers."""
    sized = [
        (entry, length, integer_or_none(entry.cells.get("registers")) or room)
        for entry, room in rooms
        if (length := integer_or_none(entry.keys.get("length"))) and key in entry.cells
        if key == "length" or SIZED_STRING.fullmatch(entry.cells[key].text)
    ]
    roomy = [(entry, length) for entry, length, room in sized if room >= length]
    if 2 * len(roomy) > len(sized):
        entry, length = roomy[0]
        text = entry.cells[key].text
        reason = f"{text!r} may count registers, since there is room for {2 * length} characters"
        cure = f"it is read as {length}; give its column as `registers` or as `length` in `columns`"
        change = {"length": [], "registers": columns[key]}
        yield Doubt(entry.row.number, key, reason, cure, columns=change)


def _length_column(entries: list[Entry], rooms: _Rooms, columns: Columns) -> Iterator[Doubt]:
    sized = [it for it in entries if "length" in it.cells]
    strings = [it for it in sized if "length" in it.keys and "registers" not in it.cells]
    others = (it for it in sized if it.keys.get("type") != "string")
    if strings and any(integer_or_none(it.cells["length"]) == width(it.keys) for it in others):
        reason = "the length counts characters for a string, but in other rows registers"
        cure, change = "give it as `registers`", {"length": [], "registers": columns["length"]}
        yield Doubt(strings[0].row.number, "length", reason, cure, is_error=True, columns=change)
    else:
        yield from _string_sizes("length", [it for it in rooms if it[1] < math.inf], columns)


def _units(entries: list[Entry], columns: Columns) -> Iterator[Doubt]:
    for key, holds, held in (("scale", has_factor, "a factor"), ("enum", lists_states, "labels")):
        if found := [(line, text) for line, text in _cells(entries, "unit") if holds(text)]:
            line, text = found[0]
            reason = f"the unit {text[:40]!r} holds {held}, but is read as text"
            if any(key in it.keys for it in entries):  # a factor might then count twice
                yield Doubt(line, "unit", reason, "explain it in `words`")
            else:
                cure = f"give its column as `{key}` too in `columns`"
                yield Doubt(line, "unit", reason, cure, columns={key: columns["unit"]})


def _addresses(entries: list[Entry], columns: Columns) -> Iterator[Doubt]:
    # To skip just the row with 00A0 would leave 0100 to be read as a hundred.
    if found := [it for it in _cells(entries, "address") if _BARE_HEX.fullmatch(it[1])]:
        line, text = found[0]
        reason = f"{text} makes all the addresses look hexadecimal"
        cure = "give the column as `hex_address` in `columns`, or put this cell in `words`"
        change = {"address": [], "hex_address": columns["address"]}
        yield Doubt(line, "address", reason, cure, is_error=True, columns=change)
    if len(entries) > 2 and _TOTAL.fullmatch(entries[-1].name):
        *above, last = (integer_or_none(it.keys.get("address")) or 0 for it in entries)
        if last == sum(above) > 0:
            reason = "is the sum of those above, as in a row of totals"
            yield Doubt(entries[-1].row.number, "address", reason, "a leading # skips the row")


def _factors(entries: list[Entry], columns: Columns) -> Iterator[Doubt]:
    """A factor column may hold divisors, or powers of ten."""
    cells = _cells(entries, "scale")
    texts = {text for _, text in cells}
    tens = [line for line, text in cells if re.fullmatch(r"-?10+([.,]0+)?", text)]
    others = [line for line, text in cells if not re.fullmatch(r"\D*|0|-?10*([.,]0+)?", text)]
    digits = all(re.fullmatch(r"-?\d", it) for it in texts)
    if len(tens) > 2 * len(others) and "divisor" not in columns:
        reason = f"{columns['scale'][0]!r} holds factors such as 10 and 100, which usually divide"
        cure = "here they multiply; give the column as `divisor` in `columns`, or else as `scale`"
        change = {"scale": [], "divisor": columns["scale"]}
        yield Doubt(tens[0], "scale", reason, cure, columns=change)
    elif digits and texts & {"0", "-2", "-3"} and not texts <= {"0", "1"}:
        reason = f"{columns['scale'][0]!r} may hold powers of ten, or numbers of decimals"
        cure = "they are read as factors unless `words` explains them"
        powers = {it: f"1e{it}" for it in sorted(texts)}
        yield Doubt(cells[0][0], "scale", reason, cure, words={"scale": powers})


def _parts_of_registers(entries: list[Entry]) -> Iterator[Doubt]:
    """A type such as 8bit does not say which bits are meant."""
    for entry in entries:
        is_part = "type" in entry.cells and "type" not in entry.keys and not entry.faults
        if is_part and not entry.cells.keys() & {"bit", "bits"}:
            reason = f"{entry.cells['type'].text!r} starts at bit 0, as no bit is given"
            yield Doubt(entry.row.number, "type", reason, "give `columns` to agree", is_error=True)
            return


def _headings(entries: list[Entry], layout: Layout, rules: Rules) -> Iterator[Doubt]:
    """Below "Input registers", a row that names no table would be read as a holding register."""
    tables = {line: table for line, text in layout.headings.items() if (table := table_in(text))}
    lines = list(tables)
    for entry in entries:
        above = bisect(lines, entry.row.number)
        if not above or "address" not in entry.keys or entry.names_its_table:
            continue
        line = lines[above - 1]
        text, read_as = layout.headings[line], entry.keys.get("table", "holding")
        if read_as != tables[line] and rules.meaning("table", text) is None:
            kind = "heading" if line else "sheet name"
            reason = f"the {kind} {text[:40]!r} does not set the table of its rows"
            cure = f"say {tables[line]!r} in a column 'table', or in `words`"
            meanings = {layout.headings[it]: table for it, table in tables.items()}
            yield Doubt(line or 1, "", reason, cure, is_error=True, words={"table": meanings})
            return


def _file_name(path: str, layout: Layout) -> Iterator[Doubt]:
    """ioBroker and others export each table to a file of its own, and no cell says which."""
    name = spaced(Path(path).stem).replace("discrete output", "coil")
    named = re.search(r"\b(input|coil|discrete|holding)s?\b", name)
    table, is_error = named[1] if named else "holding", bool(layout.filled.get("isScale"))
    if table != "holding" or ("isScale" in layout.titles and not named):
        reason = f"the file's name says {table!r}" if named else "ioBroker's exports name no table"
        cure = "the rows are holding registers unless `defaults: {table: ...}` says which they are"
        yield Doubt(layout.header.number, "", reason, cure, is_error, defaults={"table": table})
