"""A hub's connection, and what all its entities have in common."""

from gateway.commissioning.importers.entry import Entry
from gateway.commissioning.importers.names import name_from
from gateway.commissioning.importers.site import Device, Site, joined
from gateway.commissioning.importers.value import Value
from gateway.commissioning.writer import Keys, Variable

DEFAULT_HUB = "modbus_hub"
TABLES = {"holding": "holding", "input": "input", "coil": "coil", "discrete_input": "discrete"}

_TYPES = {it: it for it in ("tcp", "udp", "rtuovertcp", "serial")}
_PARITIES = {"N": "none", "E": "even", "O": "odd"}
_CONVERTER = "socket://"  # pyserial's way to name a serial port behind TCP
_SERIAL_WAIT = 30  # milliseconds
_SCAN_INTERVAL = 15
_YEAR = 365 * 86400


class Hub:
    def __init__(self, site: Site, entry: Entry, keep_decimals: bool) -> None:
        self.site = site
        self.keep_decimals = keep_decimals
        self.label = label(entry, "name", DEFAULT_HUB)
        self._name = name_from(self.label, DEFAULT_HUB).lower()
        kind = entry.choice("type", _TYPES, "tcp")
        serial = kind == "serial"
        bus = self._serial_keys(entry) if serial else self._network_keys(entry, kind)
        self._keys: Keys = {
            "bus": site.bus(self._name, {key: it for key, it in bus.items() if it}, entry.place),
            "timeout": joined(_text_or_secret(entry, "timeout", "3"), "s"),
        }
        if wait := entry.setting("message_wait_milliseconds", _SERIAL_WAIT * serial):
            self._keys["request_delay"] = joined(wait, "ms")
        # Home Assistant asks only for the entities' addresses, and the device may know no others.
        self._keys["read_unlisted"] = False

    def device(self, unit_id: int | Variable) -> Device:
        return self.site.device(self._name, unit_id, self._keys)

    def _serial_keys(self, entry: Entry) -> Keys:
        port = _text_or_secret(entry, "port")
        method = entry.choice("method", {"rtu": "rtu", "ascii": "ascii"}, "rtu")
        if isinstance(port, str) and port.startswith(_CONVERTER):
            return {"tcp": port.removeprefix(_CONVERTER), "framing": method}
        return {
            "serial": port,
            "baud": entry.setting("baudrate", 9600),
            "parity": entry.choice("parity", _PARITIES, "N"),
            "data_bits": (bits := entry.integer("bytesize", 8)) != 8 and bits,
            "stop_bits": (stops := entry.integer("stopbits", 1)) != 1 and stops,
            "framing": method != "rtu" and method,
        }

    def _network_keys(self, entry: Entry, kind: str) -> Keys:
        given = entry.take("host"), entry.take("port") or "502"
        # A placeholder such as `[your IP]` is a list.
        host, port = (it if isinstance(it, str | Variable) else "" for it in given)
        delay = entry.setting("delay", 0)
        return {
            "udp" if kind == "udp" else "tcp": self.site.address(self._name, host, port),
            "framing": kind == "rtuovertcp" and "rtu",
            "connect_delay": delay and joined(delay, "s"),
        }


class Entity:
    """Collects the values of one sensor, switch or the like."""

    def __init__(self, hub: Hub, entry: Entry) -> None:
        self.hub = hub
        self.entry = entry
        self.values: dict[str, Value] = {}
        self.address = entry.integer("address")
        self.device = hub.device(
            entry.setting("slave" if "slave" in entry else "device_address", 1)
        )
        self._label = label(entry, "name")
        name = name_from(self._label, "").lower()
        # Of a name in another alphabet, at most the digits are left.
        self._name = name if name.islower() else f"register_{self.address}"
        self._interval = self._scan_interval()
        if entry.take("unique_id"):
            self.note("unique_id is not carried over, so Home Assistant will see new entities")

    def add(self, value: Value, suffix: str = "") -> None:
        description = f"{self._label} {suffix.replace('_', ' ')}".strip()
        if value.keys.get("access") != "w":
            value = value.having(interval=self._interval)
        name = f"{self._name}_{suffix}" if suffix else self._name
        self.values[name] = value.having(description=description)

    def note(self, message: str) -> None:
        self.hub.site.note_once(self.entry.place, message)

    def _scan_interval(self) -> str | Variable:
        seconds = self.entry.setting("scan_interval", _SCAN_INTERVAL)
        if isinstance(seconds, int) and (seconds == 0 or seconds > _YEAR):
            self.note("with a scan_interval of 0, or of over a year, the tag is read once a day")
            return "24h"
        return joined(seconds, "s")


def label(entry: Entry, key: str, default: str | None = None) -> str:
    """Text to make a name from. For a secret, that is the name of its variable."""
    given = _text_or_secret(entry, key, default)
    return name_from(given.text, key) if isinstance(given, Variable) else given


def _text_or_secret(entry: Entry, key: str, default: str | None = None) -> str | Variable:
    given = entry.take(key)
    return given if isinstance(given, Variable) else entry.text(key, default)
