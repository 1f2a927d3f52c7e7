"""What `data_type`, `count`, `swap` and `structure` say of the registers at an address."""

import re
import struct

from gateway.commissioning.importers.entry import Entry, Unfit
from gateway.commissioning.writer import Keys
from gateway.modbus.requests import MAX_READ_REGISTERS

_SWAPS = {"none": "ABCD", "byte": "BADC", "word": "CDAB", "word_byte": "DCBA"}
_CODES = {
    "h": "int16",
    "H": "uint16",
    "i": "int32",
    "I": "uint32",
    "l": "int32",
    "L": "uint32",
    "q": "int64",
    "Q": "uint64",
    "e": "float16",
    "f": "float32",
    "d": "float64",
}
_WIDTHS = {kind: struct.calcsize(f">{code}") // 2 for code, kind in _CODES.items()}
_STRUCTURE = re.compile(r"([<>!=@]?)((?:\d{0,3}[xbBhHiIlLqQefds]){1,250})")


def register_keys(entry: Entry, address: int, copies: int = 1) -> list[Keys]:
    """One mapping for each value. The `type` may be `float16`."""
    kind = entry.text("data_type", "int16")
    order = entry.choice("swap", _SWAPS, "word" if entry.flag("reverse_order") else "none")
    if kind in ("custom", "string") and copies > 1:
        raise Unfit(f"slave_count and virtual_count do not go with data_type {kind}")
    if kind == "custom":
        return _custom(entry, address, order)
    if kind == "string":
        length = 2 * entry.integer("count")
        return [{"address": address, "type": kind, "length": length, "order": order}]
    if kind in ("int", "uint", "float"):  # in older releases, `count` gave the width
        kind += str(16 * entry.integer("count", 2 if kind == "float" else 1))
    if kind not in _WIDTHS:
        raise Unfit("its data_type is none of Home Assistant's")
    width = _WIDTHS[kind]
    if entry.integer("count", width) != width:
        raise Unfit(f"its count does not fit {kind}")
    if width * copies > MAX_READ_REGISTERS:
        raise Unfit("it takes more registers than one request may")
    return [{"address": address + n * width, "type": kind, "order": order} for n in range(copies)]


def _custom(entry: Entry, address: int, swap: str) -> list[Keys]:
    structure = "".join(entry.text("structure").split())
    if not (match := _STRUCTURE.fullmatch(structure)):
        raise Unfit("its structure may hold only numbers, text and padding")
    # The other prefixes, and none, mean the machine's order. Home Assistant's are little-endian.
    little, codes = match[1] not in (">", "!"), match[2]
    total = struct.calcsize(f">{codes}")
    if match[1] in ("", "@") and struct.calcsize(codes) != total:
        raise Unfit("its structure must start with > or <, or its size depends on the machine")
    if total != 2 * entry.integer("count", total // 2) or total > 2 * MAX_READ_REGISTERS:
        raise Unfit("its count does not fit its structure")
    found, offset = [], 0
    for digits, code in re.findall(r"(\d*)(\w)", codes):
        repeats = int(digits or 1)
        size = repeats if code == "s" else struct.calcsize(f">{code}")
        for _ in range(1 if code == "s" else repeats):
            if code != "x" and size:
                # Swapping words reverses all the registers, not those of each value.
                start = (total - offset - size if swap in ("CDAB", "DCBA") else offset) // 2
                keys = _part(code, offset, size, swap, little=little)
                found.append({"address": address + start} | keys)
            offset += size
    if not found:
        raise Unfit("its structure holds no value")
    return found


def _part(code: str, offset: int, size: int, swap: str, *, little: bool) -> Keys:
    if code in "bB":
        return {"bits": [0, 7] if offset % 2 else [8, 15], "signed": code == "b", "order": swap}
    if offset % 2 or (code == "s" and size % 2 and swap != "ABCD"):
        raise Unfit("its structure has a value that starts in the middle of a register")
    if code == "s":
        return {"type": "string", "length": size, "order": swap}
    return {"type": _CODES[code], "order": swap[::-1] if little else swap}
