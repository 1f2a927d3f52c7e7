"""A device's `meta` message: what a consumer may expect from it and ask of it."""

from fractions import Fraction
from typing import Any

from gateway.codec.tag import Tag
from gateway.plant import Device


def describe(device: Device) -> dict[str, Any]:
    polled = set(device.polled)
    return {
        "profile": device.profile,
        "tags": {
            name: _tag(tag, polled=name in polled, writable=name in device.writable)
            for name, tag in device.tags.items()
            if name in polled or name in device.writable
        },
        "actions": {
            name: action.schema()
            for name, action in device.actions.items()
            if name in device.allowed_actions
        },
    }


def _tag(tag: Tag, *, polled: bool, writable: bool) -> dict[str, Any]:
    kind = "bool" if tag.boolean else tag.field.type
    optional = {
        "description": tag.description,
        "enum": {str(n): label for n, label in tag.enum.items()} if tag.enum else None,
        "min": _number(tag.min),
        "max": _number(tag.max),
        "length": tag.field.length or None,
        "formula": tag.formula and tag.formula.text,
        "signed": tag.field.signed or None,
        "valid_range": tag.valid_range and [_number(it) for it in tag.valid_range],
        "counter": tag.counter or None,
        "round": tag.round,
        "device_class": tag.device_class,
        "state_class": tag.state_class,
        "dangerous": tag.dangerous or None,
    }
    given = {key: value for key, value in optional.items() if value is not None}
    return {"type": kind, "unit": tag.unit, "writable": writable, "polled": polled, **given}


def _number(number: Fraction | None) -> int | float | None:
    if number is None:
        return None
    return int(number) if number.denominator == 1 and abs(number) < 2**63 else float(number)
