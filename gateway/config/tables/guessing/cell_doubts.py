"""Doubts about what cells mean. Each ends once the mapping says what they do mean."""

import re
from bisect import bisect
from collections import defaultdict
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
from gateway.config.tables.layout import Layout
from gateway.config.tables.names import name_from
from gateway.config.tables.numbers import integer_or_none
from gateway.config.tables.rules import Rules
from gateway.config.tables.shared_cells import has_factor, lists_states
from gateway.config.tables.writing import flow

_UNBOUNDED = 2**20
_BARE_HEX = re.compile(r"(?=.*\d)(?=.*[a-f])[0-9a-f]{1,4}", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?totals?|sum|summe|gesamt", re.IGNORECASE)
_FUNCTION = r"\b(fc ?|function code |function (?=0))(0x)?0?"
_HEADINGS = {
    "input": rf"\binput[ _]?reg(ister)?s?\b|\b3x(x+\b|\)|$)|{_FUNCTION}4\b",
    "discrete": rf"\bdiscrete[ _]?inputs?\b|\b1x(x+\b|\)|$)|{_FUNCTION}2\b",
    "coil": rf"^[\W\d]*(read |output )?coils\b|\b0x(x+\b|\)|$)|{_FUNCTION}1\b",
    "holding": rf"\bholding([ _]?reg|$)|\b4x(x+\b|\)|$)|{_FUNCTION}3\b",
}


def doubts_of_cells(
    layout: Layout, rules: Rules, entries: list[Entry], device: DeviceSpec, *, guessed: bool
) -> Iterator[Doubt]:
    rooms = _rooms(entries)
    yield from _loose_types(rooms)
    lengths = list(_lengths(entries, rules)) if guessed else []
    yield from lengths or _strings(rooms, rules, guessed=guessed)
    yield from _units(entries, rules)
    yield from _addresses(entries, rules)
    if guessed:
        yield from _factors(entries, rules)
        yield from _exponents(layout, rules)
        yield from _narrow_types(entries)
    if device.addressing != "modicon":
        yield from _headings(layout, rules, entries)


def doubts_of_table(path: str, layout: Layout, rules: Rules, device: DeviceSpec) -> Iterator[Doubt]:
    """Where nothing gives the table, the rows are holding registers, whatever the file's name."""
    if names_table(rules, device) or not rules.columns.keys() & ADDRESSES:
        return
    name = spaced(Path(path).stem).replace("discrete output", "coil")
    named = re.findall(r"\b(input|coil|discrete|holding)s?\b", name)
    table = named[0] if named else "holding"
    # ioBroker exports each table to a file of its own.
    exported = {"_address", "isScale"} <= layout.titles.keys()
    if table != "holding" or (exported and not named):
        what = f"the file's name says {table!r}" if named else "ioBroker's exports name no table"
        cure = "the rows are holding registers unless `defaults: {table: ...}` says which they are"
        stops = exported and bool(layout.filled["isScale"])
        yield Doubt(layout.header.number, "", what, cure, stops, defaults={"table": table})


def names_table(rules: Rules, device: DeviceSpec) -> bool:
    given = {*rules.columns, *rules.words, *rules.defaults}
    return bool(given & {"table", "function"}) or device.addressing == "modicon"


def table_in(text: str) -> str | None:
    return next((table for table, it in _HEADINGS.items() if re.search(it, text.lower())), None)


def _at(entry: Entry, key: str) -> tuple[int, str]:
    return entry.row.number, f"{name_from(entry.name)}.{key}"


def _rooms(entries: list[Entry]) -> list[tuple[Entry, int]]:
    """The rows whose type is as the cell says, each with the registers up to the next row's.

    The last row of a table has `_UNBOUNDED` room, which is no evidence by itself.
    """
    placed = [
        (entry, (str(entry.keys.get("table")), address))
        for entry in entries
        if (address := integer_or_none(entry.keys.get("address"))) is not None
    ]
    starts = sorted({start for _, start in placed})
    rooms = {it: after[1] - it[1] for it, after in pairwise(starts) if after[0] == it[0]}
    return [(it, rooms.get(start, _UNBOUNDED)) for it, start in placed if "type" in it.cells]


def _loose_types(rooms: list[tuple[Entry, int]]) -> Iterator[Doubt]:
    cramped: dict[str, tuple[Entry, int]] = {}
    short = []
    for entry, room in rooms:
        word, needed = entry.cells["type"].text, width(entry.keys) or 0
        if words.folded(word) in words.LOOSE_TYPES and room < needed:
            cramped.setdefault(word, (entry, room))
        elif words.folded(word) in words.LOOSE_TYPES and needed == 1:
            short.append((entry, room))
    for word, (entry, room) in cramped.items():
        kind = entry.keys["type"]
        what = f"{word!r} would be {kind}, but the next tag starts after {registers(room)}"
        meant = {word: kind.replace("32", "16").replace("64", "32")}
        yield Doubt(*_at(entry, "type"), what, "say its size in `words`", True, {}, {"type": meant})
    near = [room for _, room in short if room <= 4]
    # Where 16 bits are called short, int is likely to be something else.
    has_short = any("short" in it.cells["type"].text.lower() for it, _ in rooms)
    if 1 not in near and any(has_short or room < _UNBOUNDED for _, room in short):
        entry = short[0][0]
        meant = {it.cells["type"].text: it.keys["type"].replace("16", "32") for it, _ in short}
        yield Doubt(
            *_at(entry, "type"),
            f"{entry.cells['type'].text!r} may be 32 bits, since each such tag has room for 32",
            f"it is read as 16 unless its size is given, as in `words: {flow({'type': meant})}`",
            stops=len(near) > 1 and set(near) == {2},
            words={"type": meant},
        )


def _strings(rooms: list[tuple[Entry, int]], rules: Rules, *, guessed: bool) -> Iterator[Doubt]:
    roomy, cramped = [], 0
    for entry, room in rooms:
        length = integer_or_none(entry.keys.get("length"))
        by_column = guessed and "length" in entry.cells
        sized = by_column or SIZED_STRING.fullmatch(entry.cells["type"].text)
        if length and sized and room < _UNBOUNDED:
            roomy += [(entry, "length" if by_column else "type", length)] * (room >= length)
            cramped += room < length
    if len(roomy) > cramped:
        entry, key, length = roomy[0]
        text = entry.cells[key].text
        what = f"{text!r} may count registers, since there is room for {2 * length} characters"
        cure = f"it is read as {length}; if wrongly, give its column as `registers` in `columns`"
        columns = {"length": [], "registers": rules.columns[key]}
        yield Doubt(*_at(entry, key), what, cure, columns=columns)


def _lengths(entries: list[Entry], rules: Rules) -> Iterator[Doubt]:
    sized = [it for it in entries if "length" in it.cells and "registers" not in it.cells]
    strings = [it for it in sized if it.keys.get("type") == "string"]
    others = (it for it in sized if it.keys.get("type") != "string")
    if strings and any(integer_or_none(it.cells["length"]) == width(it.keys) for it in others):
        what = "counts characters, but in other rows registers"
        columns = {"length": [], "registers": rules.columns["length"]}
        yield Doubt(*_at(strings[0], "length"), what, "call the column 'registers'", True, columns)


def _units(entries: list[Entry], rules: Rules) -> Iterator[Doubt]:
    units = [(it, it.cells["unit"].text) for it in entries if "unit" in it.cells]
    for key, holds, held in (("scale", has_factor, "a factor"), ("enum", lists_states, "labels")):
        if found := next((it for it in units if holds(it[1])), None):
            # Where another column gives the key as well, a factor might count twice.
            free = not any(key in it.keys for it in entries)
            how = f"give its column as `{key}` too in `columns`" if free else "put it in `words`"
            yield Doubt(
                *_at(found[0], "unit"),
                f"the unit {found[1][:40]!r} holds {held}",
                f"it is read as mere text, so {how}",
                columns={key: rules.columns["unit"]} if free else {},
            )


def _addresses(entries: list[Entry], rules: Rules) -> Iterator[Doubt]:
    cells = [(it, it.cells["address"].text) for it in entries if "address" in it.cells]
    # To skip just the row with 00A0 would leave 0100 to be read as a hundred.
    if found := next((it for it in cells if _BARE_HEX.fullmatch(it[1])), None):
        columns = {"address": [], "hex_address": rules.columns["address"]}
        what = f"{found[1]} makes all the addresses look hexadecimal"
        cure = "give the column as `hex_address` in `columns`, or put this cell in `words`"
        yield Doubt(*_at(found[0], "address"), what, cure, True, columns)
    *above, last = [integer_or_none(it.keys.get("address")) or 0 for it, _ in cells] or [0]
    if len(above) > 1 and last == sum(above) and _TOTAL.fullmatch(cells[-1][0].name):
        yield Doubt(*_at(cells[-1][0], "address"), "is the sum of those above", "a # skips the row")


def _narrow_types(entries: list[Entry]) -> Iterator[Doubt]:
    for entry in entries:
        narrow = "type" in entry.cells and "type" not in entry.keys and not entry.faults
        if narrow and not entry.cells.keys() & {"bit", "bits"}:
            what = f"{entry.cells['type'].text!r} starts at bit 0, unless the address is like 5.b8"
            yield Doubt(*_at(entry, "type"), what, "to agree to that, give `columns`", stops=True)
            return


def _exponents(layout: Layout, rules: Rules) -> Iterator[Doubt]:
    for title in rules.columns.get("scale", ()):
        cells = set(layout.texts(title))
        telling = cells & {"-2", "-3"} or {"-1", "0"} <= cells
        if telling and all(re.fullmatch(r"-?\d", it) for it in cells):
            meant = {it: f"1e{it}" for it in sorted(cells) if rules.meaning("scale", it) is None}
            what = f"{title!r} may hold powers of ten, with -2 for hundredths"
            cure = "they are read as factors unless `words` explains them"
            if meant:
                yield Doubt(layout.header.number, "", what, cure, words={"scale": meant})


def _factors(entries: list[Entry], rules: Rules) -> Iterator[Doubt]:
    scaled = [(it, it.cells["scale"].text) for it in entries if "scale" in it.cells]
    large = [it for it, text in scaled if re.fullmatch(r"-?10+([.,]0+)?", text)]
    others = [text for _, text in scaled if not re.fullmatch(r"0|-?10*([.,]0+)?", text)]
    if len(large) > 2 * len(others) and "divisor" not in rules.columns:
        title = rules.columns["scale"][0]
        yield Doubt(
            *_at(large[0], "scale"),
            f"{title!r} holds factors such as 1, 10 and 100, which usually divide",
            "here they multiply; give the column as `divisor` in `columns`, or else as `scale`",
            columns={"scale": rules.columns["scale"][1:], "divisor": [title]},
        )


def _headings(layout: Layout, rules: Rules, entries: list[Entry]) -> Iterator[Doubt]:
    """Below "Input registers", a row that names no table would be read as a holding register."""
    tables = {line: table for line, text in layout.headings.items() if (table := table_in(text))}
    lines, found = list(tables), defaultdict(set)
    for entry in entries:
        above = bisect(lines, entry.row.number)
        if above and "address" in entry.keys and not entry.names_its_table:
            found[lines[above - 1]].add(entry.keys.get("table", "holding"))
    meant = {"table": {layout.headings[line]: table for line, table in tables.items()}}
    for line, read_as in found.items():
        text, table = layout.headings[line], tables[line]
        if read_as != {table} and rules.meaning("table", text) is None:
            kind = "heading" if line else "sheet name"
            what = f"the {kind} {text[:40]!r} does not set the table of its rows"
            cure = f"say {table!r} in a column 'table', or in `words`"
            yield Doubt(line or 1, "", what, cure, stops=True, words=meant)
            meant = {}
