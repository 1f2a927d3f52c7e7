"""Telegraf's [[inputs.modbus]] sections to a configuration."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from gateway.codec.field import READ_FUNCTIONS
from gateway.commissioning.importers.entry import Entry, items, noting_unfit
from gateway.commissioning.importers.names import name_from
from gateway.commissioning.importers.result import Imported
from gateway.commissioning.importers.site import Device, Site
from gateway.commissioning.importers.telegraf.connection import device_keys, duration
from gateway.commissioning.importers.telegraf.fields import ORDERS, Fields, Float32
from gateway.commissioning.importers.telegraf.toml import read_toml
from gateway.commissioning.importers.value import Value
from gateway.config.problems import ConfigError, Place

_LISTS = {
    "coils": "coil",
    "discrete_inputs": "discrete",
    "holding_registers": "holding",
    "input_registers": "input",
}
_TABLES: dict[str, str] = {"": "holding"} | {it: it for it in READ_FUNCTIONS}
_STYLES = {"": "register"} | {it: it for it in ("register", "request", "metric")}
_DEFAULT_INTERVAL = "10s"


def import_telegraf(
    path: Path, *, float32: Float32 | None = None, keep_decimals: bool = False
) -> Imported:
    """Raises `ConfigError`."""
    site = Site(path)
    root = read_toml(site.root)
    inputs = root / "inputs"
    sections = items(inputs / "modbus")
    if not sections:
        root.error("has no [[inputs.modbus]] section")
        raise ConfigError(root.findings.errors)
    others = [root / it for it in root.node if it != "inputs"]
    for place in others + [inputs / it for it in inputs.node if it != "modbus"]:
        kept = ", except for its interval" if place.path == "agent" else ""
        place.warn(f"not carried over{kept}")
    carried = []
    for place in sections:
        with noting_unfit(place):
            agent = Entry(root / "agent") if "agent" in root.node else None
            section = _Section(site, Entry(place), float32, keep_decimals)
            section.carry(agent)
            carried.append(section)
    for section in carried:  # only now, since a later section may add a wider tag to a device
        section.narrow_requests()
    return site.finish("Telegraf")


@dataclass(frozen=True, slots=True)
class _Found:
    place: Place
    device: Device
    name: str
    #: What tells it from other fields of that name: its measurement and Telegraf's own tags.
    series: str
    value: Value


class _Section:
    def __init__(
        self, site: Site, entry: Entry, float32: Float32 | None, keep_decimals: bool
    ) -> None:
        self._site = site
        self._entry = entry
        self._name = name_from(_label(entry, "name"), "modbus")
        workarounds = entry.child("workarounds")
        self._keys = device_keys(site, self._name, entry, workarounds)
        self._one_by_one = workarounds.flag("one_request_per_field")
        location = workarounds.text("string_register_location", "")
        self._fields = Fields(site, float32, keep_decimals, location in ("lower", "upper"))
        self._found: list[_Found] = []

    def carry(self, agent: Entry | None) -> None:
        entry = self._entry
        interval = duration(entry, "interval") or (agent and duration(agent, "interval"))
        style = entry.choice("configuration_type", _STYLES, "")
        if style == "register":
            self._read_lists()
        else:
            for place in items(entry.at(style)):
                with noting_unfit(place):
                    self._read_group(Entry(place), style)
        repeats = Counter((id(it.device), it.name) for it in self._found)
        for it in self._found:
            name = f"{it.series} {it.name}" if repeats[id(it.device), it.name] > 1 else it.name
            value = it.value.having(interval=interval or _DEFAULT_INTERVAL)
            value = value.having(description=name.strip() or None)
            with noting_unfit(it.place):
                self._site.add(it.device, {name_from(name, "field"): value})
        entry.note_unused()

    def _read_lists(self) -> None:
        device = self._device(self._entry)
        for key, table in _LISTS.items():
            for place in items(self._entry.at(key)):
                with noting_unfit(place):
                    field = Entry(place)
                    self._keep(device, field, "", self._fields.in_register_style(field, table))

    def _read_group(self, group: Entry, style: str) -> None:
        device = self._device(group)
        order = group.choice("byte_order", ORDERS, "")
        labels = group.child("tags")
        series = " ".join([_label(group, "measurement"), *(_label(labels, it) for it in labels)])
        for place in items(group.at("fields")):
            with noting_unfit(place):
                field = Entry(place)
                if field.flag("omit"):
                    self._site.note_once(place, "a field with `omit` has no value, so gets no tag")
                    continue
                table = (group if style == "request" else field).choice("register", _TABLES, "")
                value = self._fields.in_request_style(field, table, order)
                self._keep(device, field, series.strip(), value)
        group.note_unused()

    def _device(self, entry: Entry) -> Device:
        return self._site.device(self._name, entry.setting("slave_id", 0), self._keys)

    def _keep(self, device: Device, field: Entry, series: str, value: Value) -> None:
        series = f"{series} {_label(field, 'measurement')}".strip()
        if series:
            self._site.note_once(
                field.place,
                "a measurement and its tags are kept only in the names of fields that repeat",
            )
        self._found.append(_Found(field.place, device, _label(field, "name"), series, value))
        field.note_unused()

    def narrow_requests(self) -> None:
        if not self._one_by_one:
            return
        for device in {id(it.device): it.device for it in self._found}.values():
            device.keys |= {"max_read": max([1, *device.widths.values()]), "max_read_bits": 1}
        (self._entry.place / "workarounds" / "one_request_per_field").warn(
            "carried over as a `max_read` that just fits the widest tag, "
            "so narrower tags may still share a request"
        )


def _label(entry: Entry, key: str) -> str:
    """Text to make a name from. A variable is not replaced by its value."""
    given = entry.take(key)
    return str(getattr(given, "text", None) or entry.text(key, ""))
