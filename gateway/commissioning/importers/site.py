"""The buses, devices and tags that a file importer has found so far.

Each is checked as a configuration's would be before it is taken, so what is printed always loads.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gateway.commissioning.importers.entry import Unfit
from gateway.commissioning.importers.names import VariableNames, name_from, unused
from gateway.commissioning.importers.result import Imported
from gateway.commissioning.importers.tidy import tidy_device
from gateway.commissioning.importers.value import Value
from gateway.commissioning.writer import DeviceText, Keys, Variable
from gateway.config import values
from gateway.config.buses import build_bus
from gateway.config.device_spec import BusSpec, DeviceSpec
from gateway.config.problems import ConfigError, Findings, Place, Problem
from gateway.config.tags import Draft, build_tag

_MAX_TAGS = 100_000
_LISTED_LINES = 12
_VARIABLE = re.compile(r"\$\{([A-Za-z_]\w*)(:-[^}]*)?\}", re.ASCII)
# 192.168.1.xxx, your-inverter, ip-address and INVERTER_IP
_PLACEHOLDER = re.compile(
    r"(?i:(?=.*x)(\d+|x+)(\.(\d+|x+)){3}|your.*|ip([-_]?add?ress)?)|[A-Z]+(_[A-Z]+)+"
)
_PORT_KEYS = ("serial", "tcp", "udp")
# Two hubs or sections can share a port even if they differ in these.
_TIMING_KEYS = ("connect_delay", "close_when_idle", "retries")


@dataclass(slots=True)
class Device:
    #: The name of the hub or section that it belongs to.
    source: str
    keys: Keys
    tags: dict[str, Keys] = field(default_factory=dict)
    #: By tag, how many registers it takes.
    widths: dict[str, int] = field(default_factory=dict)
    _asked: Counter[str] = field(default_factory=Counter)

    def new_name(self, wanted: str) -> str:
        self._asked[wanted] += 1
        number = self._asked[wanted]
        return unused(f"{wanted}_{number}" if number > 1 else wanted, self.tags)


class Site:
    def __init__(self, path: Path) -> None:
        self.root = Place(Findings(), path)
        self.variables = VariableNames()
        self._buses: dict[str, Keys] = {}
        self._devices: dict[tuple[object, ...], Device] = {}
        self._common_notes: dict[str, list[Place]] = defaultdict(list)
        self._bus_places: list[tuple[str, Place]] = []
        self._tags = 0

    def note_once(self, place: Place, message: str) -> None:
        """For what many entries have in common. The note names the first of their lines."""
        self._common_notes[message].append(place)

    def address(self, owner: str, host: str | Variable, port: str | Variable) -> str | Variable:
        """A host or port that was left for the reader to fill in becomes a variable."""
        if isinstance(host, str):
            given = host.strip()
            host = f"[{given}]" if given.count(":") > 1 and "[" not in given else given
            if not _is_host(host):
                host = self._variable_for(owner, "host", given)
        if isinstance(port, str) and not (port := port.strip()).isdecimal():
            port = self._variable_for(owner, "port", port)
        return joined(host, ":", port)

    def _variable_for(self, owner: str, setting: str, given: str) -> Variable:
        found = f"is {given[:40]!r}" if given else "is not"
        meaning = f"the {setting} of {owner}, which {found} in the file"
        name = self.variables.new(f"{owner}_{setting}", meaning)
        return Variable(f"${{{name}}}")

    def bus(self, name: str, keys: Keys, place: Place) -> str:
        """Returns its name, which is an earlier bus's if that has the same port."""
        trial = _trial()
        if spec := trial.validate(BusSpec, _with_stand_ins(keys)):
            build_bus(name, spec, trial, {})
        _require_fit(trial)
        for other_name, other in self._buses.items():
            if _port(other) == _port(keys):
                if _line_settings(other) != _line_settings(keys):
                    raise Unfit(f"{other_name} is on this port already, with other settings")
                for key in _TIMING_KEYS:
                    if key in keys and other.setdefault(key, keys[key]) != keys[key]:
                        place.warn(f"it shares the bus {other_name}, and so that bus's `{key}`")
                return other_name
        self._buses[name := unused(name, self._buses)] = keys
        self._bus_places.append((name, place))
        return name

    def device(self, source: str, unit_id: int | Variable, keys: Keys) -> Device:
        """`keys` include the bus. Sections that agree in all of this share a device."""
        if (identity := (source, unit_id, *keys.items())) not in self._devices:
            keys = {"bus": keys["bus"], "unit_id": unit_id} | keys
            bus = self._buses[keys["bus"]]
            if unit_id == 0 and ("serial" in bus or "framing" in bus):
                keys["quirks"] = ["unit_zero"]
            (trial := _trial()).validate(DeviceSpec, _with_stand_ins(keys))
            _require_fit(trial)
            self._devices[identity] = Device(source, keys)
        return self._devices[identity]

    def add(self, device: Device, found: Mapping[str, Value]) -> list[str]:
        """Adds all the values, or raises `Unfit` and adds none. Returns their tags' names."""
        checked = [
            (wanted, it, [_checked_width(keys, device) for keys in it.tags("a", "b").values()])
            for wanted, it in found.items()
        ]
        names = []
        for wanted, value, widths in checked:
            names.append(name := device.new_name(wanted))
            tags = value.tags(name, unused(f"{name}_raw", device.tags))
            device.tags |= tags
            device.widths |= zip(tags, widths, strict=True)
        self._tags += len(names)
        if self._tags > _MAX_TAGS:
            self.root.error(f"more than the limit of {_MAX_TAGS:,} tags")
            raise ConfigError(self.root.findings.errors)
        return names

    def change(self, device: Device, name: str, keys: Keys) -> None:
        _checked_width(device.tags[name] | keys, device)
        device.tags[name] |= keys

    def finish(self, tool: str) -> Imported:
        """Raises `ConfigError` if a file could not be read, or nothing is left of it."""
        findings = self.root.findings
        if findings.errors:
            raise ConfigError(findings.errors)
        found = [it for it in self._devices.values() if it.tags]
        used = {it.keys["bus"] for it in found}
        for name, place in self._bus_places:
            if name not in used:
                place.warn("left out: it gives no tag")
        notes = [*findings.warnings, *(_summary(*it) for it in self._common_notes.items())]
        if not found:
            self.root.error("nothing in it can be carried over")
            raise ConfigError([*findings.errors, *notes])
        devices: dict[str, DeviceText] = {}
        sharing = Counter(it.source for it in found)
        for device in found:
            name, unit_id = device.source, device.keys["unit_id"]
            if sharing[name] > 1:
                label = unit_id.text.lower() if isinstance(unit_id, Variable) else f"unit{unit_id}"
                name = name_from(f"{name}_{label}", name)
            devices[unused(name, devices)] = tidy_device(device.keys, device.tags, device.widths)
        buses = {name: keys for name, keys in self._buses.items() if name in used}
        settings = [*buses.values(), *(it.keys for it in found)]
        settings += [keys for it in found for keys in it.tags.values()]
        lines = _variable_notes(settings, self.variables.meanings)
        lines += map(str, ConfigError(notes).problems)  # which sorts them and drops repeats
        return Imported(f"Imported from {tool}'s {self.root.file.name}.", buses, devices, lines)


def joined(*parts: str | int | Variable) -> str | Variable:
    text = "".join(it.text if isinstance(it, Variable) else str(it) for it in parts)
    return Variable(text) if any(isinstance(it, Variable) for it in parts) else text


def _is_host(host: str) -> bool:
    try:
        values.tcp_address(f"{host}:502")
    except ValueError:
        return False
    return not _PLACEHOLDER.fullmatch(host)


def _port(keys: Keys) -> object:
    return [str(keys.get(it)).lower() for it in _PORT_KEYS]


def _line_settings(keys: Keys) -> Keys:
    return {key: it for key, it in keys.items() if key not in (*_TIMING_KEYS, *_PORT_KEYS)}


def _checked_width(keys: Keys, device: Device) -> int:
    trial = _trial()
    tag = build_tag("tag", Draft(_with_stand_ins(keys), trial), "ABCD", "zero-based")
    _require_fit(trial)
    assert tag
    if not tag.formula and tag.field.count > device.keys.get("max_read", tag.field.count):
        raise Unfit("it takes more registers than one request may")
    return 0 if tag.formula else tag.field.count


def _trial() -> Place:
    return Place(Findings(), Path())


def _require_fit(trial: Place) -> None:
    if errors := trial.findings.errors:
        raise Unfit("; ".join(f"{it.path} {it.message}".strip() for it in errors))


def _with_stand_ins(keys: Keys) -> dict[str, Any]:
    """For checking, each variable is 100: a valid host, port, baud rate, unit id and duration."""
    return {
        key: _VARIABLE.sub("100", it.text) if isinstance(it, Variable) else it
        for key, it in keys.items()
    }


def _variable_notes(settings: list[Keys], meanings: Mapping[str, str]) -> list[str]:
    uses = {
        name: key
        for keys in settings
        for key, value in keys.items()
        if isinstance(value, Variable)
        for name, default in _VARIABLE.findall(value.text)
        if not default
    }
    return [
        f"set the environment variable {name} to {meanings[name]}"
        if name in meanings
        else f"set the environment variable {name}, which `{key}` uses"
        for name, key in uses.items()
    ]


def _summary(message: str, places: list[Place]) -> Problem:
    first, *rest = sorted({(it.file, it.line) for it in places})
    lines = [str(line) if file == first[0] else f"{file.name}:{line}" for file, line in rest]
    more = f" and {len(rest) - _LISTED_LINES} more" if len(rest) > _LISTED_LINES else ""
    also = f" (also on lines {', '.join(lines[:_LISTED_LINES])}{more})" if rest else ""
    return Problem(*first, "", message + also)
