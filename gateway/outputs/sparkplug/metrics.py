"""Tags as a birth declares them: each with an alias and a Sparkplug data type."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from gateway.codec.decoding import is_whole
from gateway.codec.sample import Quality, Value
from gateway.codec.tag import Tag
from gateway.outputs.sparkplug.schema import DataType
from gateway.plant import Device

# Hosts disagree on how a negative Int16 and a UInt32 are encoded, so neither is ever declared.
_INTEGERS = {
    DataType.INT32: range(-(2**31), 2**31),
    DataType.INT64: range(-(2**63), 2**63),
    DataType.UINT64: range(2**64),
}
_ALIASES = 2**31  # some hosts cannot hold a larger integer


class Stamped(NamedTuple):
    """A sample with its time."""

    #: In milliseconds since the epoch.
    time: int
    value: Value | None
    quality: Quality


StampedSamples = Mapping[str, Stamped]


@dataclass(frozen=True, slots=True)
class Metric:
    name: str
    alias: int
    datatype: DataType
    unit: str | None = None
    description: str | None = None
    polled: bool = True
    writable: bool = False

    def holds(self, value: Value | None) -> bool:
        """Whether the data type has room for a value, which may be from another configuration."""
        if value is None:
            return True
        if isinstance(value, bool):
            return self.datatype is DataType.BOOLEAN
        if isinstance(value, str):
            return self.datatype is DataType.STRING
        if self.datatype in _INTEGERS:
            return value == int(value) and int(value) in _INTEGERS[self.datatype]
        return self.datatype is DataType.DOUBLE


def declare(devices: Mapping[str, Device]) -> dict[str, dict[str, Metric]]:
    """The metrics, by device and tag: one for each tag that is polled or may be written. A device
    with no such tag is left out."""
    declared: dict[str, dict[str, Metric]] = {}
    aliases: set[int] = set()
    for _, device in sorted(devices.items()):
        polled = set(device.polled)
        for name, tag in device.tags.items():
            writable = name in device.writable
            if name in polled or writable:
                aliases.add(alias := _alias(f"{device.name}/{name}", aliases))
                declared.setdefault(device.name, {})[name] = Metric(
                    name, alias, _datatype(tag), tag.unit, tag.description, name in polled, writable
                )
    return declared


def _alias(path: str, taken: set[int]) -> int:
    """The alias comes from the name, not from the tag's position. So after a reload, a command that
    uses an alias of the earlier birth does not write another tag."""
    alias = zlib.crc32(path.encode()) % _ALIASES
    while not alias or alias in taken:
        alias = (alias + 1) % _ALIASES
    return alias


def _datatype(tag: Tag) -> DataType:
    if tag.field.type == "string":
        return DataType.STRING
    if tag.boolean:
        return DataType.BOOLEAN
    if is_whole(tag) and tag.field.raw_range:
        ends = [int(raw * tag.scale + tag.offset) for raw in tag.field.raw_range]
        for datatype, values in _INTEGERS.items():
            if all(end in values for end in ends):
                return datatype
    # For float32 as well: a host would widen a Float of 230.1 to 230.10000610351562.
    return DataType.DOUBLE
