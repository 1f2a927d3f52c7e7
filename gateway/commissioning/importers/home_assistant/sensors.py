"""Sensors and binary sensors, and Home Assistant's steps from a register to a state."""

import contextlib
from fractions import Fraction
from typing import get_args

from gateway.codec.field import BIT_TABLES, Field
from gateway.codec.tag import StateClass
from gateway.commissioning.importers.entry import Entry, Unfit
from gateway.commissioning.importers.home_assistant.hub import TABLES, Entity
from gateway.commissioning.importers.home_assistant.registers import register_keys
from gateway.commissioning.importers.value import Value
from gateway.commissioning.writer import Hex, Keys, number_text
from gateway.modbus.requests import MAX_READ_BITS

REGISTER_TABLES = {"holding": "holding", "input": "input"}

_MOST_PLACES = 15
_HALVES_TO_EVEN = "({x} + 0.5) // 1 - ({x} % 2 == 0.5)"


def sensor(entity: Entity) -> None:
    entry = entity.entry
    table = entry.choice("input_type", REGISTER_TABLES, "holding")
    parts = register_keys(entry, entity.address, _copies(entry))
    if len(parts) > 1 and "structure" in entry:
        entity.note("the values of a structure were one text with commas; here each is a tag")
    described = {
        "unit": entry.text("unit_of_measurement", ""),
        "device_class": entry.text("device_class", "") or None,
        "state_class": _state_class(entry),
    }
    for number, keys in enumerate(parts):
        value = Value.of({"table": table} | keys)
        if keys.get("type") != "string":
            value = _clamped(entry, scaled(entry, value.having(invalid=_invalid(entity, keys))))
            value = rounded(entity, value, keys)
        entity.add(value.having(**described), str(number or ""))


def binary_sensor(entity: Entity) -> None:
    entry = entity.entry
    table = entry.choice("input_type", TABLES, "coil")
    keys: Keys = {} if table in BIT_TABLES else {"bit": 0}
    keys["device_class"] = entry.text("device_class", "") or None
    for number in range(_copies(entry)):
        value = Value({"table": table, "address": entity.address + number} | keys)
        entity.add(value, str(number or ""))


def scaled(entry: Entry, value: Value, prefix: str = "") -> Value:
    """A thermostat may give each temperature its own scale, under keys with a `prefix`."""
    scale, offset = (prefix + it if prefix + it in entry else it for it in ("scale", "offset"))
    return value.having(scale=entry.number(scale, 1), offset=entry.number(offset, 0))


def rounded(entity: Entity, value: Value, register: Keys, *, writable: bool = False) -> Value:
    entry = entity.entry
    kind = register.get("type", "")
    places = entry.integer("precision", 2 if "float" in kind or "structure" in entry else 0)
    if places >= _MOST_PLACES or (entity.hub.keep_decimals and "precision" not in entry):
        return value
    scaling = value.source | value.keys
    steps = [scaling.get(it, Fraction(0)) * 10 ** max(places, 0) for it in ("scale", "offset")]
    if not (value.formula or "float" in kind or any(it.denominator != 1 for it in steps)):
        return value
    if "precision" not in entry:
        entity.note(
            f"without `precision`, Home Assistant rounds to {places} decimals, and so does "
            "this tag; --keep-decimals keeps them"
        )
    if any(it.denominator % 2 == 0 for it in steps):  # so a value can lie halfway
        # Home Assistant rounds 22.5 to 22, and `round` to 23. A formula cannot be written, and
        # with decimals, Home Assistant's choice depends on the error in its floats.
        if places == 0 and not writable:
            return value.then(_HALVES_TO_EVEN)
        entity.note(
            "this tag rounds a last digit 5 away from zero, so 0.85 gives 0.9; "
            "Home Assistant rounded some such values the other way"
        )
    return value.having(round=places)


def _state_class(entry: Entry) -> str | None:
    given = entry.text("state_class", "").lower()
    if given in get_args(StateClass):
        return given
    if given:
        entry.at("state_class").warn("this class is not carried over")
    return None


def _copies(entry: Entry) -> int:
    further = entry.integer("slave_count", 0) or entry.integer("virtual_count", 0)
    if not 0 <= further < MAX_READ_BITS:
        raise Unfit("it has more values than one request can give")
    return further + 1


def _clamped(entry: Entry, value: Value) -> Value:
    steps = "{x}"
    for key, function in (("min_value", "max"), ("max_value", "min")):
        if key in entry:
            steps = f"{function}({steps}, {number_text(entry.number(key))})"
    if "zero_suppress" in entry:
        steps = f"0 if abs({steps}) <= {number_text(entry.number('zero_suppress'))} else {steps}"
    return value if steps == "{x}" else value.then(steps)


def _invalid(entity: Entity, keys: Keys) -> list[int] | None:
    """Home Assistant compares the decoded number with `nan_value` and with its negative."""
    if "nan_value" not in entity.entry:
        return None
    text = entity.entry.text("nan_value")
    given = _nan_value(text)
    if keys.get("type") == "float16":
        raise Unfit("nan_value cannot be carried over for a float16")
    bits = (0, 7) if "bits" in keys else None
    field = Field(
        "holding", 0, keys.get("type", "uint16"), bits=bits, signed=keys.get("signed", False)
    )
    low, high = field.raw_range or (-abs(given), abs(given))
    found = [
        Hex(it) if "x" in text else it for it in dict.fromkeys([given, -given]) if low <= it <= high
    ]
    if not found:
        entity.note("nan_value is left out: no value of this data_type ever matched it")
    return found or None


def _nan_value(text: str) -> int:
    """Decimal if it can be, and otherwise hex, even without 0x."""
    with contextlib.suppress(ValueError, OverflowError):
        return int(float(text)) if "." in text else int(text)
    try:
        return int(text, 16)
    except ValueError:
        raise Unfit("nan_value must be a whole number") from None
