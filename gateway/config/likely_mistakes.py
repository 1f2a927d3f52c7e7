"""Warnings about settings that are valid, but more often a mistake than meant."""

import os
import re
from collections.abc import Callable, Iterable, Mapping

from gateway.codec.field import BIT_TABLES
from gateway.codec.tag import Tag
from gateway.config.problems import Place
from gateway.plant import Bus, Device

#: By key, the smallest number without a unit that more likely means milliseconds than seconds.
_WAITS = {"timeout": 50, "request_delay": 50, "connect_delay": 50}
_PERIODS = dict.fromkeys(("interval", "heartbeat", "close_when_idle", "command_timeout"), 100)
_DURATIONS = _WAITS | _PERIODS
_NETWORK_ADDRESS = re.compile(r"(?:(\w+)://|(?=[\w.-]+:\d+$))([^/?]*).*")


def warn_of_milliseconds(place: Place) -> None:
    """Warns of a large duration without a unit, since other programs take it as milliseconds."""
    for key, given in place.node.items() if isinstance(place.node, dict) else ():
        if _looks_like_milliseconds(key.lower(), given):
            _warn_of_seconds(place / key, given)


def warn_of_tag_intervals(tags: Iterable[tuple[Mapping[str, object], Place]]) -> None:
    """The same for tags. It warns once of each number, since a table may have it on every row."""
    seen = set()
    for keys, place in tags:
        given = keys.get("interval")
        if given and _looks_like_milliseconds("interval", given) and given not in seen:
            seen.add(given)
            _warn_of_seconds(place / "interval", given)


def _looks_like_milliseconds(key: str, given: object) -> bool:
    if not (key in _DURATIONS and isinstance(given, str) and re.fullmatch(r"\d{1,9}", given)):
        return False
    number = int(given)
    whole_minutes = number % 60 == 0 and number % 500 != 0  # 300 and 3600, but not 3000
    return number >= _DURATIONS[key] and not (whole_minutes and key in _PERIODS)


def _warn_of_seconds(place: Place, given: object) -> None:
    place.warn(f"a bare number is seconds; did you mean {given}ms? If not, write {given}s")


def warn_of_serial_path(given: str, place: Place) -> None:
    """Warns of a path that looks like a Windows port or a network address. It is not an error,
    since a port of any name may appear later."""
    if os.path.exists(place.resolve(given)):
        return
    if re.fullmatch(r"COM\d+:?", given, re.IGNORECASE):
        place.warn("is a Windows name, and is taken as a path; give one such as /dev/ttyUSB0")
    elif found := _NETWORK_ADDRESS.fullmatch(given):
        raw = "set it to raw TCP, as RFC 2217 is not supported, " * (found[1] == "rfc2217")
        place.warn(
            "is taken as a path, since `serial` is only for a port of this machine; for a "
            f'converter, {raw}write `tcp: "{found[2]}"`, '
            "and add `framing: rtu` if it is transparent"
        )


def warn_of_overlaps(tags: Iterable[Tag], place_of: Callable[[str], Place]) -> None:
    """Warns of a value that starts inside another. Bit fields, and two tags at the same address,
    are common and get no warning."""
    values = [
        it
        for it in tags
        if it.readable and not (it.formula or it.field.bits or it.field.table in BIT_TABLES)
    ]
    values.sort(key=lambda it: (it.field.table, it.field.address))
    outer, end = None, 0
    for tag in values:
        field = tag.field
        if outer is None or outer.field.table != field.table or field.address >= end:
            outer, end = tag, field.end
            continue
        if field.address > outer.field.address:
            place_of(tag.name).warn(
                f"starts inside {outer.name!r}, a {outer.field.type} that takes "
                f"{outer.field.count} registers; check the address and the type of both"
            )
        if field.end > end:
            outer, end = tag, field.end


def warn_of_blank_unit_id(device: Place) -> None:
    """A blank that nobody filled in would read, and write to, whichever instrument is unit 1."""
    keys = device.node if isinstance(device.node, dict) else ()
    if "unit_id" in map(str.lower, keys) and (device / "unit_id").node is None:
        (device / "unit_id").warn("is blank, so the default is used; give the device's unit id")


def warn_of_shared_unit_ids(devices: Mapping[str, Device], place: Place) -> None:
    """Warns of two devices with the same unit id on one bus.

    Over Modbus TCP, one PLC is often split into several devices on purpose. So there it warns only
    if their first tags also have the same address.
    """
    first: dict[tuple[Bus, int], Device] = {}
    for name, device in devices.items():
        bus, unit_id = device.bus, device.station.unit_id
        other = first.setdefault((bus, unit_id), device)
        if other is device or device.station.broadcast:
            continue
        if bus.framing != "tcp" or _first_address(device) == _first_address(other):
            default = ", which is the default" * device.station.unit_id_assumed
            (place / name / "unit_id").warn(
                f"{other.name!r} on this bus is unit {unit_id} too{default}; "
                "unless they are one instrument, give each its own `unit_id`"
            )


def _first_address(device: Device) -> object:
    field = next((it.field for it in device.tags.values() if not it.formula), None)
    return (field.table, field.address) if field else device.name
