"""How the chosen tag is read: its keys, its latest raw words, and their value in each order."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, get_args

from gateway.codec.decoding import decode, power_of, value_of
from gateway.codec.encoding import show
from gateway.codec.field import BIT_TABLES, Field, Order
from gateway.codec.sample import Value
from gateway.codec.tag import Tag
from gateway.plant import Device
from gateway.polling.plan import Samples
from gateway.polling.reading import Polled
from gateway.text import printable

_EACH_ORDER: list[tuple[Order, ...]] = [(it,) for it in get_args(Order)]
_ORDERS_OF_ONE_WORD: list[tuple[Order, ...]] = [("ABCD", "CDAB"), ("BADC", "DCBA")]


def details(device: Device, tag: Tag, polled: Polled | None) -> dict[str, Any]:
    """`polled` is the tag's latest poll, if the device answered it."""
    used = [device.tags[name] for name in dict.fromkeys(tag.inputs or tag.sources)]
    return {
        "keys": [(key, printable(str(it))) for key, it in _keys(tag) if it is not None],
        "words": None if tag.formula else _words(tag, polled),
        "orders": _reloads(device, tag, polled) if polled else [],
        "uses": [
            {"name": it.name, "place": _place(it), "words": _words(it, polled)} for it in used
        ],
    }


def as_text(value: Value | None) -> str | None:
    """Numbers are sent as text, since a browser would round those above 2**53."""
    if isinstance(value, bool):
        return str(value).lower()
    return None if value is None else printable(str(value))


def _keys(tag: Tag) -> Iterator[tuple[str, object]]:
    """The tag's keys as the configuration names them, with None for those that do not apply."""
    field = tag.field
    in_registers = not tag.formula and field.table not in BIT_TABLES
    if tag.formula:
        yield "formula", tag.formula.text
    else:
        yield "table", field.table
        yield "address", f"{field.address} (0x{field.address:04X})"
    yield "type", field.type
    yield "length", field.length or None
    yield "order", field.order if in_registers else None
    if field.bits:
        yield ("bit", field.bits[0]) if tag.boolean else ("bits", list(field.bits))
    yield "signed", "true" if field.signed else None
    yield "scale", None if tag.boolean or field.type == "string" else show(tag.scale)
    yield "offset", show(tag.offset) if tag.offset else None
    yield "decimals_from", tag.decimals_from
    yield "exponent_from", tag.exponent_from
    yield "valid_range", tag.valid_range and " to ".join(map(show, tag.valid_range))
    yield "counter", "true" if tag.counter else None
    yield "round", tag.round
    yield "device_class", tag.device_class
    yield "state_class", tag.state_class


def _place(tag: Tag) -> str:
    return f"= {tag.formula.text}" if tag.formula else f"{tag.field.table} {tag.field.address}"


def _data(tag: Tag, polled: Polled | None) -> bytes | None:
    return polled.data_of(tag) if polled and not tag.formula else None


def _words(tag: Tag, polled: Polled | None) -> list[str]:
    """The tag's registers in hex, or its bit, as the device sent them. Empty if it was not read."""
    data = _data(tag, polled)
    if data is None:
        return []
    return [str(data[0])] if tag.field.table in BIT_TABLES else data.hex(" ", 2).upper().split()


def _reloads(device: Device, tag: Tag, polled: Polled) -> list[dict[str, Any]]:
    """The scaled value under each byte order. It is not checked against `invalid`, `valid_range` or
    a status, since that would hide the values that the user wants to compare."""
    data, power = _data(tag, polled), _power(device, tag, polled)
    if data is None or power is None or tag.field.table in BIT_TABLES:
        return []
    return [
        {
            "order": ", ".join(alike),
            "value": as_text(_value(tag, replace(tag.field, order=alike[0]), data, power)),
            "in_use": tag.field.order in alike,
        }
        for alike in (_ORDERS_OF_ONE_WORD if tag.field.count == 1 else _EACH_ORDER)
    ]


def _power(device: Device, tag: Tag, polled: Polled) -> int | None:
    sources: Samples = {}
    for source in (device.tags[name] for name in tag.scale_sources):
        if (data := _data(source, polled)) is None:
            return None
        sources[source.name] = decode(source, source.field.unpack(data))
    return power_of(tag, sources)


def _value(tag: Tag, field: Field, data: bytes, power: int) -> Value | None:
    try:
        return value_of(tag, field.raw(field.unpack(data)), power)
    except (ValueError, OverflowError):  # such as NaN, or a digit that BCD does not have
        return None
