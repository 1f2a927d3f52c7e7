"""Home Assistant's `modbus:` configuration to ours."""

from collections.abc import Callable
from pathlib import Path

from gateway.commissioning.importers.entry import Entry, noting_unfit
from gateway.commissioning.importers.home_assistant import controls, sensors
from gateway.commissioning.importers.home_assistant.calls import carry_calls
from gateway.commissioning.importers.home_assistant.files import Files
from gateway.commissioning.importers.home_assistant.hub import Entity, Hub
from gateway.commissioning.importers.result import Imported
from gateway.commissioning.importers.site import Site
from gateway.config.problems import ConfigError, Place

_PLATFORMS: dict[str, Callable[[Entity], None]] = {
    "sensors": sensors.sensor,
    "binary_sensors": sensors.binary_sensor,
    "switches": controls.switch,
    "fans": controls.switch,
    "lights": controls.light,
    "covers": controls.cover,
    "climates": controls.climate,
}


def import_home_assistant(path: Path, *, keep_decimals: bool = False) -> Imported:
    """Raises `ConfigError`."""
    site, files = Site(path), Files()
    root = files.read(path, site.root)
    places, others = _sort_out(root, files)
    if not places:
        root.error(
            "has no `modbus:` section and no hub; if it is included by a Home Assistant file "
            "that has one, import that file"
        )
        raise ConfigError([*root.findings.errors, *root.findings.warnings])
    hubs = {}
    for place in places:
        with noting_unfit(place):
            entry = Entry(place)
            hub = Hub(site, entry, keep_decimals)
            hubs[hub.label] = hub
            _carry_entities(hub, entry, files)
    for section in others:
        section.warn("this section is not carried over")
        carry_calls(section, hubs)
    return site.finish("Home Assistant")


def _sort_out(root: Place, files: Files) -> tuple[list[Place], list[Place]]:
    """The hubs, and the sections that are about something else."""
    tops = files.items(root)
    if any(map(_is_hub, tops)):
        return tops, []
    hubs: list[Place] = []
    others: list[Place] = []
    for package in (root, *files.named(root / "homeassistant" / "packages")):
        for key in package.node if isinstance(package.node, dict) else ():
            if key.partition(" ")[0] == "modbus":  # `modbus garage:` is a second such section
                hubs += files.items(package / key)
            else:
                others.append(package / key)
    return hubs, others


def _is_hub(place: Place) -> bool:
    keys = place.node.keys() if isinstance(place.node, dict) else set()
    return "modbus" not in keys and bool(keys & _PLATFORMS.keys()) and "platform" not in keys


def _carry_entities(hub: Hub, entry: Entry, files: Files) -> None:
    for key, carry in _PLATFORMS.items():
        for place in files.items(entry.at(key)):
            with noting_unfit(place):
                entity = Entity(hub, Entry(place))
                carry(entity)
                hub.site.add(entity.device, entity.values)
                entity.entry.note_unused()
    entry.note_unused()
