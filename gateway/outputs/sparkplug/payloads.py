"""The payloads that an edge node publishes. Times are in milliseconds since the epoch."""

from collections.abc import Iterable
from functools import cache
from typing import Any

from gateway.codec.sample import Quality
from gateway.outputs.sparkplug.metrics import Metric, Stamped
from gateway.outputs.sparkplug.schema import QUALITY_CODES, VALUE_FIELDS, DataType, Payload

REBIRTH = "Node Control/Rebirth"

_INTEGER_SIZES = {"int_value": 2**32, "long_value": 2**64}


def node_birth(now: int, bd_seq: int) -> bytes:
    payload = Payload(timestamp=now, seq=0)
    payload.metrics.add(name="bdSeq", timestamp=now, datatype=DataType.INT64, long_value=bd_seq)
    payload.metrics.add(name=REBIRTH, timestamp=now, datatype=DataType.BOOLEAN, boolean_value=False)
    return _serialized(payload)


def node_death(bd_seq: int) -> bytes:
    """It has no timestamp: as a will, it is built long before the broker sends it."""
    payload = Payload()
    payload.metrics.add(name="bdSeq", datatype=DataType.INT64, long_value=bd_seq)
    return _serialized(payload)


def device_birth(now: int, seq: int, values: Iterable[tuple[Metric, Stamped]]) -> bytes:
    payload = Payload(timestamp=now, seq=seq)
    for metric, sample in values:
        entry = _add(payload, metric, sample)
        entry.name = metric.name
        _add_property(entry, "readOnly", type=DataType.BOOLEAN, boolean_value=not metric.writable)
        if metric.unit:
            _add_property(entry, "engUnit", type=DataType.STRING, string_value=metric.unit)
        if metric.description:
            entry.metadata.description = metric.description
    return _serialized(payload)


def device_data(
    now: int, seq: int, values: Iterable[tuple[Metric, Stamped]], *, historical: bool = False
) -> bytes:
    payload = Payload(timestamp=now, seq=seq)
    for metric, sample in values:
        entry = _add(payload, metric, sample)
        if historical:
            entry.is_historical = True
    return _serialized(payload)


def device_death(now: int, seq: int) -> bytes:
    return _serialized(Payload(timestamp=now, seq=seq))


def _add(payload: Any, metric: Metric, sample: Stamped) -> Any:
    entry = payload.metrics.add()
    entry.CopyFrom(_template(metric.datatype, sample.quality))
    entry.alias, entry.timestamp = metric.alias, sample.time
    field = VALUE_FIELDS[metric.datatype]
    if sample.value is None:
        entry.is_null = True
    elif size := _INTEGER_SIZES.get(field):
        setattr(entry, field, int(sample.value) % size)  # two's complement in an unsigned field
    else:
        setattr(entry, field, sample.value)
    return entry


@cache
def _template(datatype: DataType, quality: Quality) -> Any:
    # The specification advises against a data type after the birth, but Tahu's JavaScript decoder
    # takes a metric without one for null.
    entry = Payload().metrics.add(datatype=datatype)
    # Good quality is sent too, since a host may keep a property until it is sent again.
    _add_property(entry, "Quality", type=DataType.INT32, int_value=QUALITY_CODES[quality])
    return entry


def _add_property(entry: Any, key: str, **value: object) -> None:
    properties = entry.properties
    properties.keys.append(key)
    properties.values.add(**value)


def _serialized(payload: Any) -> bytes:
    data: bytes = payload.SerializeToString()
    return data
