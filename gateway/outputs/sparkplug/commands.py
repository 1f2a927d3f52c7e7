"""Parsing an NCMD or DCMD payload. If any part of it is invalid, the whole message is ignored."""

import reprlib
from collections.abc import Mapping
from typing import Any

from google.protobuf.message import DecodeError

from gateway.action import Rejected
from gateway.codec.float32 import shortest_float32
from gateway.codec.sample import Value
from gateway.commands.command import Command, prepare
from gateway.commands.messages import MAX_COMMAND_SIZE
from gateway.outputs.sparkplug.ignored import Ignored
from gateway.outputs.sparkplug.metrics import Metric
from gateway.outputs.sparkplug.payloads import REBIRTH
from gateway.outputs.sparkplug.schema import QUALITY_CODES, VALUE_FIELDS, DataType, Payload
from gateway.plant import Device

_SIGNED_BITS = {DataType.INT8: 8, DataType.INT16: 16, DataType.INT32: 32, DataType.INT64: 64}
_UNSIGNED_BITS = {DataType.UINT8: 8, DataType.UINT16: 16, DataType.UINT32: 32, DataType.UINT64: 64}


def wants_rebirth(payload: bytes) -> bool:
    """Other metrics in the same message are allowed (tck-id-...-commands-rebirth-action-2)."""
    entries = _entries(payload)
    requests = [it for it in entries if it.name == REBIRTH]
    if not requests:
        raise Ignored(f"the node takes only {REBIRTH}, not {reprlib.repr(entries[0].name)}")
    wanted = False
    for entry in requests:
        value = _value(entry, REBIRTH, DataType.BOOLEAN)
        if not isinstance(value, bool):
            raise Ignored(f"{REBIRTH} takes a Boolean")
        wanted |= value
    return wanted


def writes(payload: bytes, device: Device, metrics: Mapping[str, Metric]) -> list[Command]:
    """The writes that a DCMD asks for. All have passed every check that needs no bus."""
    by_alias = {metric.alias: metric for metric in metrics.values()}
    commands: dict[str, Command] = {}
    for entry in _entries(payload):
        metric = _addressed(entry, metrics, by_alias)
        if metric.name in commands:
            raise Ignored(f"it gives {metric.name} twice")
        value = _value(entry, metric.name, metric.datatype)
        command = commands[metric.name] = Command(device.name, "set", metric.name, value)
        try:
            prepare(device, command)
        except Rejected as error:
            raise Ignored(f"cannot set {metric.name}: {error}") from None
    return list(commands.values())


def _entries(payload: bytes) -> Any:
    if len(payload) > MAX_COMMAND_SIZE:
        raise Ignored(f"it is larger than the limit of {MAX_COMMAND_SIZE} bytes")
    try:
        entries = Payload.FromString(payload).metrics
    except (DecodeError, UnicodeDecodeError):
        raise Ignored("it is not a Sparkplug B payload") from None
    if not entries:
        raise Ignored("it has no metrics")
    return entries


def _addressed(entry: Any, by_name: Mapping[str, Metric], by_alias: Mapping[int, Metric]) -> Metric:
    """The metric that an entry names. An alias of 0 counts as none: no metric has it, and some
    encoders fill in 0 for a field that is not set."""
    if entry.name:
        if entry.name not in by_name:
            raise Ignored(f"the device has no metric {reprlib.repr(entry.name)}")
        if entry.alias not in (0, by_name[entry.name].alias):
            raise Ignored(f"{entry.alias} is not the alias of {entry.name}")
        return by_name[entry.name]
    if not entry.alias:
        raise Ignored("a metric has neither name nor alias")
    if entry.alias not in by_alias:
        raise Ignored(f"the device has no metric with the alias {entry.alias}")
    return by_alias[entry.alias]


def _value(entry: Any, name: str, declared: DataType) -> Value:
    field = entry.WhichOneof("value")
    if entry.is_null or field is None:
        raise Ignored(f"{name} has no value")
    if entry.is_historical:
        raise Ignored(f"{name} is marked as historical")
    for key, given in zip(entry.properties.keys, entry.properties.values, strict=False):
        if key == "Quality" and given.int_value != QUALITY_CODES["good"]:
            raise Ignored(f"the Quality of {name} is not good")
    try:
        datatype = DataType(entry.datatype or declared)
    except ValueError:
        raise Ignored(f"{name} has the data type {entry.datatype}, which no tag takes") from None
    # Tahu puts a UInt32 in the long field.
    if field != VALUE_FIELDS[datatype] and (datatype, field) != (DataType.UINT32, "long_value"):
        raise Ignored(f"{name} has a {field}, which does not go with {datatype.name}")

    value: Value | bytes = getattr(entry, field)
    if isinstance(value, bytes):
        raise Ignored(f"the text of {name} is not UTF-8")
    if field == "float_value":
        return shortest_float32(float(value))
    if field in ("int_value", "long_value"):
        return _integer(int(value), datatype, name)
    return value


def _integer(unsigned: int, datatype: DataType, name: str) -> int:
    """A negative Int8 or Int16 may come in its own width, or extended to 32 bits."""
    bits = _SIGNED_BITS.get(datatype) or _UNSIGNED_BITS[datatype]
    if datatype in _SIGNED_BITS:
        for width in (bits, max(bits, 32)):
            if -(1 << bits - 1) <= (negative := unsigned - (1 << width)) < 0:
                return negative
    if unsigned >> bits:
        raise Ignored(f"the value of {name} does not fit {datatype.name}")
    return unsigned
