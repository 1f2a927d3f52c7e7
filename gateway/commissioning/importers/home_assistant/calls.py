"""The registers that templates, scripts and automations write by calling the modbus actions."""

from collections.abc import Iterator, Mapping

from gateway.commissioning.importers.entry import Entry, Unfit, items, noting_unfit
from gateway.commissioning.importers.home_assistant.hub import DEFAULT_HUB, Hub, label
from gateway.commissioning.importers.home_assistant.templates import (
    list_length,
    number_limits,
    select_labels,
)
from gateway.commissioning.importers.result import LOCKED
from gateway.commissioning.importers.site import Device
from gateway.commissioning.importers.value import Value
from gateway.commissioning.writer import Keys
from gateway.config.problems import Place

_ACTIONS = {"modbus.write_register": "holding", "modbus.write_coil": "coil"}
_SETTERS = ("set_value", "select_option")


def carry_calls(section: Place, hubs: Mapping[str, Hub]) -> None:
    for place, table, owner in _calls(section, None):
        with noting_unfit(place):
            call = Entry(place)
            _carry(call.child("data" if "data" in call else "data_template"), table, owner, hubs)


def _calls(place: Place, owner: Place | None) -> Iterator[tuple[Place, str, Place | None]]:
    """Each call, its table, and the template number or select that it belongs to, if any."""
    if isinstance(place.node, list):
        for item in items(place):
            yield from _calls(item, owner)
    elif isinstance(place.node, dict):
        action = place.node.get("action") or place.node.get("service")
        if isinstance(action, str) and action in _ACTIONS:
            yield place, _ACTIONS[action], owner
        for key, node in place.node.items():
            if isinstance(node, list | dict):
                yield from _calls(place / key, place if key in _SETTERS else owner)


def _carry(data: Entry, table: str, owner: Place | None, hubs: Mapping[str, Hub]) -> None:
    if not (hub := hubs.get(label(data, "hub", DEFAULT_HUB))):
        raise Unfit("it writes through a hub that is not in this file")
    device = hub.device(data.setting("unit" if "unit" in data else "slave", 1))
    address, written = data.integer("address"), data.take("value") or data.take("state")
    count = (listed := list_length(written)) or 1
    if name := _tag_at(device, table, address, count):
        hub.site.change(device, name, _writing_keys(device.tags[name], name, owner, written))
    elif count == 1:
        keys = {"table": table, "address": address} | LOCKED | {"access": "w"}
        [name] = hub.site.add(device, {f"{table}_{address}": Value(keys)})
    else:
        raise Unfit(f"it writes several values from address {address} on, which no one tag holds")
    if listed:
        device.keys |= {"coil_write_function": 15} if table == "coil" else {"write_function": 16}
    keys = device.tags[name]
    bounded = table == "coil" or "enum" in keys or keys.keys() >= {"min", "max"}
    limits = "" if bounded else "; give it `min` and `max`, or `enum`"
    scaled = (keys.get("scale", 1), keys.get("offset", 0)) != (1, 0)
    value = "a scaled value, unlike this call" if scaled else "the raw value"
    data.place.warn(f"once allowed, write the tag {name} instead; it takes {value}{limits}")


def _tag_at(device: Device, table: str, address: int, count: int) -> str | None:
    """A tag for exactly what the call writes."""
    for name, keys in device.tags.items():
        here = (keys.get("table", "holding"), keys.get("address")) == (table, address)
        partial = keys.keys() & {"bit", "bits", "internal", "write"}
        if here and not partial and device.widths[name] == count:
            return name
    return None


def _writing_keys(tag: Keys, name: str, owner: Place | None, written: object) -> Keys:
    if "access" in tag:  # a switch, or an earlier call's
        return {}
    if owner is None:
        return LOCKED
    unscaled = (tag.get("scale", 1), tag.get("offset", 0)) == (1, 0)
    labels = select_labels(Entry(owner), written) if unscaled else {}
    return (labels or number_limits(Entry(owner), name)) | LOCKED
