"""A SunSpec point to a tag's keys."""

import re
from fractions import Fraction

from gateway.commissioning.importers.result import LOCKED
from gateway.commissioning.importers.sunspec.chain import Model
from gateway.commissioning.importers.sunspec.definitions import Definition
from gateway.commissioning.importers.sunspec.layout import Point
from gateway.commissioning.writer import Hex, Keys

#: Inverters, storage, trackers, meters, weather, combiners, modules, DER and batteries.
_MEASURING_MODELS = frozenset(
    {*range(101, 114), 124, 160, *range(201, 602), 701, 713, 714, *range(802, 810)}
)
_ENERGY = re.compile(r"k?(wh|vah|varh)", re.IGNORECASE)
_UNITS = {
    "C": "°C",
    "Pct": "%",
    "Secs": "s",
    "Sec": "s",
    "mSecs": "ms",
    "Var": "var",
    "Varh": "varh",
    "WH": "Wh",
    "AH": "Ah",
    "HPa": "hPa",
    "mps": "m/s",
    "meters": "m",
    "W/m2": "W/m²",
    "W/m^2": "W/m²",
    "SF": "",
}


def point_keys(point: Point, model_name: str) -> Keys:
    given = point.definition
    kind, symbols = given["type"], given.get("symbols", [])
    keys: Keys = {"address": point.address, **_type_keys(kind, given["size"])}
    if point.scale_point:
        keys["exponent_from"] = f"{model_name}_{point.scale_point}"
    elif given.get("sf"):
        keys["scale"] = Fraction(10) ** given["sf"]
    unit = given.get("units", "").strip()
    # A rating is in Wh too, but only ever 16 bits wide.
    lifetime = kind.startswith("acc") or (_ENERGY.fullmatch(unit) and given["size"] > 1)
    optional = {
        "unit": _UNITS.get(unit, unit),
        "counter": bool(lifetime),
        "enum": kind.startswith("enum") and {it["value"]: it["name"] for it in symbols},
        "internal": kind == "sunssf",
        "description": _description(given),
    }
    keys |= {key: it for key, it in optional.items() if it}
    return keys | LOCKED if given.get("access") == "RW" else keys


def is_everyday(model: Model, point: Point) -> bool:
    """Whether or not it is implemented just now: at night, many measurements are not."""
    given = point.definition
    moves = given.get("static") != "S" and given.get("access") != "RW"
    measures = given["type"] not in ("sunssf", "string", "count") and given["name"] != "ID"
    return model.id in _MEASURING_MODELS and moves and measures


def _type_keys(kind: str, size: int) -> Keys:
    """With the value that means "not implemented". For a float that is NaN, which needs no key."""
    bits = 16 * size
    if kind == "string":
        return {"type": "string", "length": 2 * size}
    if kind.startswith("float"):
        return {"type": kind}
    if kind.startswith("int") or kind == "sunssf":
        return {"type": f"int{bits}", "invalid": Hex(1 << bits - 1)}
    unset = 0 if kind.startswith("acc") or kind == "ipaddr" else (1 << bits) - 1
    return ({"type": f"uint{bits}"} if size > 1 else {}) | {"invalid": Hex(unset)}


def _description(point: Definition) -> str:
    text = " ".join((point.get("desc") or point.get("label") or "").split())
    if point["type"].startswith("bitfield") and point.get("symbols"):
        bits = ", ".join(f"{it['value']} {it['name']}" for it in point["symbols"])
        return f"{text} (bits: {bits})".lstrip()
    return text
