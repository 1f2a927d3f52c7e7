"""A copy of a configuration that has the simulator's ports in place of the real ones.

The copy keeps each `${VARIABLE}` unexpanded, and its paths lead to the same files as the
original's. It has a spool of its own, so that the real gateway never forwards a simulated value. It
holds no password.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import astuple
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from gateway.config import ConfigError
from gateway.config.problems import Findings, Place
from gateway.config.values import tcp_address
from gateway.config.yaml_reader import read_yaml
from gateway.instruments import bundled
from gateway.plant import SerialLine, TcpAddress, UdpAddress
from gateway.simulator.simulated_plant import SimulatedPlant

PASSWORD_VARIABLE = "MQTT_PASSWORD"

_VARIABLE = re.compile(r"\$\{\w+(:-)?\}")
_URL_PASSWORD = re.compile(r"(?<=://)(?P<user>(?:\$\{[^}]*\}|[^:@])*):(?P<password>.*)@")


class ConfigCopy(NamedTuple):
    path: Path
    #: Whether the original holds a password, which the copy takes from `PASSWORD_VARIABLE`.
    needs_password: bool


class _Key(NamedTuple):
    """A key of the file in two forms. `written` is its value as in the file, and can be changed.
    `expanded` is the same with its variables replaced."""

    section: dict[str, Any]
    name: str
    expanded: Place

    @property
    def written(self) -> Any:
        return self.section.get(self.name)

    def write(self, value: object) -> None:
        self.section[self.name] = value

    def __truediv__(self, name: str) -> "_Key":
        section = self.written if isinstance(self.written, dict) else {}
        spelt = name if name in section else next((k for k in section if k.lower() == name), name)
        return _Key(section, spelt, self.expanded / name)

    def children(self) -> Iterator["_Key"]:
        return (self / name for name in self.written or ())


def write_copy(original: Path, plant: SimulatedPlant) -> ConfigCopy:
    """`original` must have been loaded already. Only its `mqtt` section may still be invalid."""
    place = Place(Findings(), original.absolute())
    written, expanded = (read_yaml(place.file, place, environ) for environ in (None, os.environ))
    if written is None or expanded is None:
        raise ConfigError(place.findings.errors)
    root = _Key({"": _plain(written.node)}, "", expanded)
    root.written.pop((root / "definitions").name, None)

    (root / "gateway").write((root / "gateway").written or {})
    (root / "gateway" / "state_dir").write(_literal(plant.folder / "state"))
    for key in _paths(root):
        if (path := key.expanded.node) and isinstance(path, str) and not os.path.isabs(path):
            key.write(f"{_literal(place.file.parent)}/{key.written}")
    _move_buses(root / "buses", plant)
    needs_password = _remove_password(root / "mqtt")

    copy = plant.folder / "simulated.yaml"
    copy.write_bytes(
        yaml.safe_dump(root.written, sort_keys=False, encoding="utf-8", allow_unicode=True)
    )
    return ConfigCopy(copy, needs_password)


def _plain(node: Any) -> Any:
    """Plain dicts and lists. Each YAML alias becomes a copy, so that it can be changed alone."""
    if isinstance(node, dict):
        return {key: _plain(value) for key, value in node.items()}
    return [_plain(it) for it in node] if isinstance(node, list) else node


def _literal(path: object) -> str:
    return str(path).replace("${", "$${")


def _paths(root: _Key) -> Iterator[_Key]:
    yield root / "mqtt" / "password_file"
    yield from (root / "mqtt" / "tls" / it for it in ("ca_file", "cert_file", "key_file"))
    yield from (bus / "serial" for bus in (root / "buses").children())
    for device in (root / "devices").children():
        yield device / "tags_file"
        yield device / "tags_file" / "path"
        if str((device / "profile").expanded.node).lower() not in bundled():
            yield device / "profile"


def _move_buses(buses: _Key, plant: SimulatedPlant) -> None:
    """A TCP bus is looked up by its address, since the file may give one address several names."""
    moved = {bus: it.port for bus, it in plant.buses.items() if it.moved_because}
    addresses = {bus.port: port for bus, port in moved.items() if isinstance(port, TcpAddress)}
    for bus, port in moved.items():
        if isinstance(port, SerialLine):
            (buses / bus.name / "serial").write(_literal(port.path))
    for name, kind in (("tcp", TcpAddress), ("udp", UdpAddress)):
        for key in (it / name for it in buses.children() if (it / name).expanded.node):
            if address := addresses.get(kind(*astuple(tcp_address(key.expanded.node)))):
                key.write(str(address))


def _remove_password(mqtt: _Key) -> bool:
    password, urls = mqtt / "password", mqtt / "url"
    spelt_out = bool(password.written) and not _VARIABLE.fullmatch(str(password.written))

    def without_password(url: object) -> object:
        in_url = _URL_PASSWORD.search(str(url))
        if in_url and not _VARIABLE.fullmatch(in_url["password"]):
            return _URL_PASSWORD.sub(r"\g<user>@", str(url))
        return url

    given = urls.written
    bare = [*map(without_password, given)] if isinstance(given, list) else without_password(given)
    if bare != given:
        urls.write(bare)
        spelt_out = spelt_out or not password.written
    if spelt_out:
        password.write(f"${{{PASSWORD_VARIABLE}}}")
    return spelt_out
