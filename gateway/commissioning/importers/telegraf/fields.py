"""One of Telegraf's fields to a value."""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

from gateway.codec.field import BIT_TABLES
from gateway.commissioning.importers.entry import Entry, Unfit
from gateway.commissioning.importers.site import Site
from gateway.commissioning.importers.value import Value
from gateway.commissioning.writer import Keys

Float32 = Literal["integer", "ieee"]

ORDERS = {
    word: order
    for order, words in {
        "ABCD": ("", "AB", "ABCDEFGH", "MSW-BE", "MSW"),
        "BADC": ("BADCFEHG", "MSW-LE"),
        "CDAB": ("GHEFCDAB", "LSW-BE"),
        "DCBA": ("BA", "HGFEDCBA", "LSW-LE", "LSW"),
    }.items()
    for word in (order, *words)
}
_TYPES: dict[str, Keys] = {
    **{f"{u}INT{n}": {"type": f"{u.lower()}int{n}"} for u in ("", "U") for n in (16, 32, 64)},
    **{f"FLOAT{n}": {"type": f"float{n}"} for n in (16, 32, 64)},
    **{f"{u}INT8L": {"bits": [0, 7], "signed": not u} for u in ("", "U")},
    **{f"{u}INT8H": {"bits": [8, 15], "signed": not u} for u in ("", "U")},
}
_OUTPUT_IS_WHOLE = {"": False, "FLOAT64": False, "INT64": True, "UINT64": True}


@dataclass(frozen=True, slots=True)
class Fields:
    """How the fields of one section are read."""

    site: Site
    float32: Float32 | None
    keep_decimals: bool
    one_character_per_register: bool

    def in_register_style(self, field: Entry, table: str) -> Value:
        addresses = field.integers("address")
        first, count = addresses[0], len(addresses)
        if addresses != list(range(first, first + count)):
            raise Unfit("its addresses do not follow each other")
        if table in BIT_TABLES:
            return _bit(field, table, first, "data_type", "byte_order", "scale")
        keys = {"table": table, "address": first, "order": field.choice("byte_order", ORDERS, "")}
        kind = field.text("data_type")
        if kind in ("STRING", "BIT"):
            return self._unscaled(field, keys, kind, count)
        if kind == "FLOAT32" and count > 1 and not self.float32:
            raise Unfit(
                "FLOAT32 was an unsigned integer before Telegraf 1.37, and is a float since; "
                "choose with --float32 integer or --float32 ieee"
            )
        if kind == "FLOAT32" and (count == 1 or self.float32 == "integer"):
            kind = "UFIXED"
        whole = "INT" in kind
        kind = kind.replace("FIXED", f"INT{16 * count}").removesuffix("-IEEE")
        if kind in _TYPES and count != max(int(re.sub(r"\D", "", kind)) // 16, 1):
            raise Unfit(f"{kind} does not take {count} addresses")
        value = self._number(field, keys, kind, whole)
        if whole and not 0 <= field.number("scale", 1) <= 1:
            self.site.note_once(
                field.place,
                "Telegraf wraps a scaled value that overflows its type; here it does not",
            )
        return value

    def in_request_style(self, field: Entry, table: str, order: str) -> Value:
        """The metric style has the same fields."""
        address = field.integer("address", 0)
        if table in BIT_TABLES:
            return _bit(field, table, address, "type", "output", "scale")
        keys = {"table": table, "address": address, "order": order}
        kind = field.text("type")
        if kind in ("STRING", "BIT"):
            field.take("output")
            return self._unscaled(field, keys, kind, field.integer("length", 0))
        return self._number(field, keys, kind, field.choice("output", _OUTPUT_IS_WHOLE, ""))

    def _unscaled(self, field: Entry, keys: Keys, kind: str, count: int) -> Value:
        field.take("scale")
        keys["order"] = "BADC" if keys["order"] in ("BADC", "DCBA") else "ABCD"
        if kind == "BIT":
            return Value(keys | {"bit": field.integer("bit", 0)})
        if self.one_character_per_register:
            raise Unfit("no tag type holds text with one character in each register")
        return Value(keys | {"type": "string", "length": 2 * count})

    def _number(self, field: Entry, keys: Keys, kind: str, whole: bool) -> Value:
        if kind not in _TYPES:
            raise Unfit("its type is none of Telegraf's")
        scale = field.number("scale", 0) or Fraction(1)
        value = Value.of(keys | _TYPES[kind] | {"scale": scale})
        has_decimals = scale.denominator != 1 or kind.startswith("FLOAT")
        if not (whole and has_decimals) or self.keep_decimals:
            return value
        self.site.note_once(
            field.place,
            "Telegraf cuts the decimals off a scaled integer, so a formula does the same; "
            "--keep-decimals keeps them",
        )
        if kind.startswith("U") and scale > 0:
            return value.then("{x} // 1")
        return value.then("{x} // 1 if {x} >= 0 else -({x} // -1)")


def _bit(field: Entry, table: str, address: int, *without_effect: str) -> Value:
    for key in without_effect:
        field.take(key)
    return Value({"table": table, "address": address})
