"""`tagbridge check --tags`: each tag as it was understood, to compare with the device's manual."""

from fractions import Fraction
from typing import Any

from gateway.cli import terminal
from gateway.codec.tag import Tag
from gateway.plant import Device
from gateway.text import printable

_COLUMNS = ("table", "address", "type", "order", "scale", "offset", "unit")


def tags_of(device: Device) -> dict[str, dict[str, Any]]:
    """Addresses are those on the wire. A formula has no table, address or order."""
    return {name: _described(tag) for name, tag in device.tags.items()}


def print_tags(device: Device) -> None:
    table = terminal.table("tag", *_COLUMNS)
    for name, tag in device.tags.items():
        keys = _described(tag) | {"type": _type_in_full(tag)}
        cells = ("" if keys[it] is None else str(keys[it]) for it in _COLUMNS)
        table.add_row(name, *map(printable, cells))
    console = terminal.console()
    console.print(f"device {device.name}: {len(device.tags)} tags", style="bold")
    console.print(table)
    console.print()


def _described(tag: Tag) -> dict[str, Any]:
    field = tag.field
    keys = {
        "table": field.table,
        "address": field.address,
        "type": field.type,
        "order": field.order,
        "scale": _number(tag.scale),
        "offset": _number(tag.offset),
        "unit": tag.unit,
    }
    if tag.formula:
        return keys | dict.fromkeys(("table", "address", "order"))
    return keys | {key: it for key, it in (("bits", field.bits), ("length", field.length)) if it}


def _type_in_full(tag: Tag) -> str:
    field = tag.field
    if tag.formula:
        return "formula"
    if field.bits:
        low, high = field.bits
        return f"{field.type} bit {low}" if low == high else f"{field.type} bits {low}..{high}"
    return f"string of {field.length} characters" if field.length else field.type


def _number(value: Fraction) -> int | float:
    return int(value) if value.denominator == 1 and abs(value) < 2**53 else float(value)
