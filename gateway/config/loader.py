"""A configuration file to a `Config`."""

import contextlib
import gc
import importlib.util
import os
import ssl
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import SecretStr

from gateway.config import likely_mistakes, values
from gateway.config.buses import build_bus
from gateway.config.device_spec import BusSpec
from gateway.config.devices import DeviceBuilder
from gateway.config.files import decode_text, read_bytes
from gateway.config.problems import ConfigError, Findings, Place, Problem
from gateway.config.settings import (
    ConfigFile,
    GatewaySettings,
    HomeAssistantSettings,
    MqttSettings,
    SparkplugSettings,
    SpoolSettings,
    TlsSettings,
    WebSettings,
)
from gateway.config.yaml_reader import read_yaml
from gateway.plant import Bus, Device, Share, TcpAddress

M = TypeVar("M", bound=values.Model)
#: What the configuration is loaded for. "run" requires a gateway id. "buses" is for a command that
#: uses no broker, and ignores errors in the `mqtt` section.
Purpose = Literal["run", "check", "buses"]

_EXTRAS = {"web": ("starlette", "uvicorn", "prometheus_client"), "sparkplug": ("google.protobuf",)}
# Takes the place of an invalid bus, so that the mistakes in its devices are listed too.
_NO_BUS = Bus("", TcpAddress("", 0), "tcp")


@dataclass(frozen=True, slots=True)
class Config:
    path: Path
    #: Empty if the file gives none. Only `run` requires one.
    id: str
    state_dir: Path
    command_timeout: float
    #: With the credentials, the client id, the base topic and absolute paths filled in.
    mqtt: MqttSettings
    spool: SpoolSettings
    web: WebSettings | None
    home_assistant: HomeAssistantSettings | None
    sparkplug: SparkplugSettings | None
    devices: Mapping[str, Device]
    warnings: tuple[Problem, ...] = field(default=(), compare=False)

    @property
    def shares(self) -> dict[str, Share]:
        """By the name of the bus."""
        return {it.bus.name: it.bus.share for it in self.devices.values() if it.bus.share}


@contextlib.contextmanager
def _without_full_collections() -> Iterator[None]:
    """Suspends full garbage collections. Each would go through everything that has been read so
    far, and find no garbage."""
    young, middle, old = gc.get_threshold()
    gc.set_threshold(young, middle, 2**30)
    try:
        yield
    finally:
        gc.set_threshold(young, middle, old)


@_without_full_collections()
def load_config(
    path: Path, purpose: Purpose = "check", environ: Mapping[str, str] = os.environ
) -> Config:
    """Raises `ConfigError` with every problem that can be found."""
    findings = Findings()
    root = read_yaml(path, Place(findings, path), environ)
    if root is None:
        raise ConfigError(findings.errors)
    if (root / "devices").node is None and ((root / "tags").node or (root / "groups").node):
        root.error("this is a profile; `tagbridge profiles PATH` checks one")
        raise ConfigError(findings.errors)
    root.validate(ConfigFile)
    gateway = (root / "gateway").validate(GatewaySettings)
    likely_mistakes.warn_of_milliseconds(root / "gateway")
    if gateway and purpose == "run" and not gateway.id:
        (root / "gateway" / "id").error("is required to run, since it names the topics")
    gateway_id = (gateway and gateway.id) or ""
    mqtt = _mqtt(root / "mqtt", gateway_id)
    if purpose == "buses":
        findings.errors = [it for it in findings.errors if it.path.partition(".")[0] != "mqtt"]
        mqtt = mqtt or MqttSettings.model_validate({})
    spool = (root / "spool").validate(SpoolSettings)
    web = _optional(root, "web", WebSettings)
    home_assistant = _optional(root, "home_assistant", HomeAssistantSettings)
    sparkplug = _optional(root, "sparkplug", SparkplugSettings)
    for extra, modules in _EXTRAS.items():
        wanted = {"web": web, "sparkplug": sparkplug}[extra] and purpose != "buses"
        if wanted and not all(map(_installed, modules)):
            (root / extra).error(f"needs an extra; in the source folder: pip install '.[{extra}]'")
    devices = dict(_devices(root))
    likely_mistakes.warn_of_shared_unit_ids(devices, root / "devices")
    if sparkplug:
        _warn_of_case_clashes(root / "devices", devices)
    if findings.errors or not (gateway and mqtt and spool):
        raise ConfigError(findings.errors)
    return Config(
        path=path,
        id=gateway_id,
        state_dir=root.resolve(gateway.state_dir or _default_state_dir(environ)).absolute(),
        command_timeout=gateway.command_timeout,
        mqtt=mqtt,
        spool=spool,
        web=web,
        home_assistant=home_assistant,
        sparkplug=sparkplug,
        devices=devices,
        warnings=tuple(dict.fromkeys(findings.warnings)),
    )


def tls_context(tls: TlsSettings | None) -> ssl.SSLContext:
    """Raises OSError for a file that is missing or holds no certificate or key."""
    context = ssl.create_default_context(cafile=tls.ca_file if tls else None)
    if tls and tls.cert_file:
        # Given no passphrase at all, OpenSSL would ask for one on the terminal.
        context.load_cert_chain(tls.cert_file, tls.key_file, password="")
    if tls and tls.alpn:
        context.set_alpn_protocols(tls.alpn)
    if tls and not tls.verify:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context


def _installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ModuleNotFoundError:  # raised if the parent package is missing
        return False


def _optional(root: Place, key: str, model: type[M]) -> M | None:
    """A section that is switched on by being there, even with nothing in it."""
    present = isinstance(root.node, dict) and key in map(str.lower, root.node)
    return (root / key).validate(model) if present else None


def _default_state_dir(environ: Mapping[str, str]) -> str:
    if from_systemd := environ.get("STATE_DIRECTORY"):
        return from_systemd.partition(":")[0]
    return f"{environ.get('XDG_STATE_HOME') or os.path.expanduser('~/.local/state')}/tagbridge"


def _mqtt(place: Place, gateway_id: str) -> MqttSettings | None:
    mqtt = place.validate(MqttSettings)
    if mqtt is None:
        return None
    password = mqtt.password.get_secret_value() if mqtt.password else None
    if mqtt.password_file:
        at = place / "password_file"
        if password or any(url.password for url in mqtt.urls):
            at.error("give either `password` or `password_file`")
        data = read_bytes(place.resolve(mqtt.password_file), at)
        password = (decode_text(data or b"", at) or "").removesuffix("\n")
    if not mqtt.username and any((password or it.password) and not it.username for it in mqtt.urls):
        (place / "username").error("is required with a password")
    return mqtt.model_copy(
        update={
            "password": SecretStr(password) if password else None,
            "base_topic": mqtt.base_topic or f"tagbridge/{gateway_id}",
            "client_id": mqtt.client_id or f"tagbridge-{gateway_id}",
            "tls": mqtt.tls and _tls(mqtt, mqtt.tls, place / "tls"),
        }
    )


def _tls(mqtt: MqttSettings, tls: TlsSettings, place: Place) -> TlsSettings:
    errors = len(place.findings.errors)
    if not any(url.tls for url in mqtt.urls):
        place.error("has no effect unless the url is mqtts:// or wss://")
    if tls.key_file and not tls.cert_file:
        (place / "cert_file").error("is required with a key_file")
    if not tls.verify:
        (place / "verify").warn("is off, so anyone can pose as the broker")
    paths: dict[str, Any] = {}
    for key in ("ca_file", "cert_file", "key_file"):
        if name := getattr(tls, key):
            paths[key] = str(place.resolve(name).absolute())
            read_bytes(place.resolve(name), place / key)
    tls = tls.model_copy(update=paths)
    if len(place.findings.errors) == errors:
        try:
            tls_context(tls)
        except OSError as error:
            place.error(f"the files are not PEM certificates and a matching plain key ({error})")
    return tls


def _named(section: Place) -> Iterator[tuple[str, Place]]:
    for name in section.node if isinstance(section.node, dict) else ():
        try:
            values.name(name)
        except ValueError as error:
            (section / name).error(str(error))
        yield name, section / name


def _warn_of_case_clashes(place: Place, devices: Mapping[str, Device]) -> None:
    """Sparkplug advises against names that differ only in case (tck-id-case-sensitivity-...), since
    some hosts ignore case."""
    groups: list[tuple[Place, Iterable[str]]] = [(place, devices)]
    groups += [(place / name, sorted({*it.polled, *it.writable})) for name, it in devices.items()]
    for at, names in groups:
        first: dict[str, str] = {}
        for name in names:
            if (other := first.setdefault(name.lower(), name)) != name:
                at.warn(
                    f"{other!r} and {name!r} differ only in case, so a Sparkplug host may take "
                    "them for one"
                )


def _devices(root: Place) -> Iterator[tuple[str, Device]]:
    fallback = _NO_BUS, BusSpec.model_validate({})
    buses: dict[str, tuple[Bus, BusSpec]] = {}
    ports: dict[object, Bus] = {}
    for name, place in _named(root / "buses"):
        likely_mistakes.warn_of_milliseconds(place)
        spec = place.validate(BusSpec)
        bus = spec and build_bus(name, spec, place, ports)
        buses[name] = (bus, spec) if bus and spec else fallback

    builder = DeviceBuilder()
    for name, place in _named(root / "devices"):
        likely_mistakes.warn_of_milliseconds(place)
        likely_mistakes.warn_of_blank_unit_id(place)
        bus_name = str((place / "bus").node or "")
        if bus_name and bus_name not in buses:
            (place / "bus").error(f"there is no bus {bus_name!r}" + place.hint(bus_name, buses))
        if device := builder.build(name, place, *buses.get(bus_name, fallback)):
            yield name, device
    used = {str((place / "bus").node) for _, place in _named(root / "devices")}
    in_use = {bus for name, (bus, _) in buses.items() if name in used}
    for name, (bus, spec) in buses.items():
        if spec.share and bus not in in_use:
            (root / "buses" / name / "share").warn("has no effect on a bus without a device")
