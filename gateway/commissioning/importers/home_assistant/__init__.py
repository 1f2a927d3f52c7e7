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
#: The sections whose included files are searched for calls that write.
_CALLING_SECTIONS = ("automation", "script", "template", "switch")


def import_home_assistant(path: Path, *, keep_decimals: bool = False) -> Imported:
    """Raises `ConfigError`."""
    site = Site(path)
    files = Files(site.variables)
    root = files.read(path, site.root)
    places, others = _hubs_and_other_sections(root, files)
    if not places:
        root.error(
            "has no `modbus:` section with a hub, and is no hub itself; if it is included by a "
            "Home Assistant file that has one, import that file"
        )
        raise ConfigError([*root.findings.errors, *root.findings.warnings])
    hubs = {}
    for place in places:
        with noting_unfit(place):
            entry = Entry(place)
            hub = Hub(site, entry, keep_decimals)
            hubs[hub.label] = hub
            _carry_entities(hub, entry, files)
    for domain, section in others:
        section.warn("this section is not carried over")
        for part in files.items_if_readable(section) if domain in _CALLING_SECTIONS else [section]:
            carry_calls(part, hubs)
    return site.finish("Home Assistant")


def _hubs_and_other_sections(
    root: Place, files: Files
) -> tuple[list[Place], list[tuple[str, Place]]]:
    """Each other section comes with its domain, such as `automation`."""
    tops = files.items(root)
    if any(map(_is_hub, tops)):
        return tops, []
    hubs: list[Place] = []
    others: list[tuple[str, Place]] = []
    for package in _packages(root, files):
        for key in _keys(package):
            if (domain := _domain(key)) == "modbus":
                hubs += files.items(package / key)
            elif domain != "homeassistant" or _keys(package / key) != ["packages"]:
                others.append((domain, package / key))
    return hubs, others


def _packages(root: Place, files: Files) -> list[Place]:
    """The mappings that hold sections."""
    named = [root / key for key in _keys(root)]
    is_configuration = _has_modbus(root) or "homeassistant" in _keys(root)
    if not is_configuration and any(map(_has_modbus, named)):
        return named  # a file for `!include_dir_merge_named`, which has each package's name on top
    core = files.items(root / "homeassistant")
    return [root, *(package for it in core for package in files.named(it / "packages"))]


def _keys(place: Place) -> list[str]:
    return list(place.node) if isinstance(place.node, dict) else []


def _domain(key: str) -> str:
    """`modbus garage:` is a second `modbus:` section."""
    return key.partition(" ")[0]


def _has_modbus(place: Place) -> bool:
    return "modbus" in map(_domain, _keys(place))


def _is_hub(place: Place) -> bool:
    keys = _keys(place)
    return (
        any(it in _PLATFORMS for it in keys) and not _has_modbus(place) and "platform" not in keys
    )


def _carry_entities(hub: Hub, entry: Entry, files: Files) -> None:
    for key, carry in _PLATFORMS.items():
        for place in files.items(entry.at(key)):
            with noting_unfit(place):
                entity = Entity(hub, Entry(place))
                carry(entity)
                hub.site.add(entity.device, entity.values)
                entity.entry.note_unused()
    entry.note_unused()
