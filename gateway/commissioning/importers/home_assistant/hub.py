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
_SERIAL_WAIT = 30  # milliseconds
_SCAN_INTERVAL = 15


class Hub:
    def __init__(self, site: Site, entry: Entry, keep_decimals: bool) -> None:
        self.site = site
        self.keep_decimals = keep_decimals
        self.label = label(entry, "name", DEFAULT_HUB)
        self._name = name_from(self.label, DEFAULT_HUB).lower()
        kind = entry.choice("type", _TYPES, "tcp")
        serial = kind == "serial"
        bus = _serial_keys(entry) if serial else self._network_keys(entry, kind)
        self._keys: Keys = {
            "bus": site.bus(self._name, {key: it for key, it in bus.items() if it}),
            "timeout": joined(
                entry.take("timeout")
                if _is_secret(entry, "timeout")
                else entry.text("timeout", "3"),
                "s",
            ),
        }
        if wait := entry.setting("message_wait_milliseconds", _SERIAL_WAIT * serial):
            self._keys["request_delay"] = joined(wait, "ms")
        # Home Assistant asks only for the entities' addresses, and the device may know no others.
        self._keys["read_unlisted"] = False

    def device(self, unit_id: int | Variable) -> Device:
        return self.site.device(self._name, unit_id, self._keys)

    def _network_keys(self, entry: Entry, kind: str) -> Keys:
        given = entry.take("host")
        host = given if isinstance(given, str | Variable) else ""
        delay = entry.setting("delay", 0)
        return {
            "udp" if kind == "udp" else "tcp": self.site.address(
                self._name, host, entry.setting("port", 502)
            ),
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
        self._name = name_from(self._label, f"register_{self.address}").lower()
        if not (seconds := entry.setting("scan_interval", _SCAN_INTERVAL)):
            self.note("scan_interval 0 reads only at the start; here it is also read once a day")
        self._interval = joined(seconds, "s") if seconds else "24h"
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


def label(entry: Entry, key: str, default: str | None = None) -> str:
    """Text for a name, in which a secret stands for itself."""
    return (
        name_from(entry.take(key).text, key) if _is_secret(entry, key) else entry.text(key, default)
    )


def _is_secret(entry: Entry, key: str) -> bool:
    return isinstance(entry.take(key), Variable)


def _serial_keys(entry: Entry) -> Keys:
    return {
        "serial": entry.take("port") if _is_secret(entry, "port") else entry.text("port"),
        "baud": entry.setting("baudrate", 9600),
        "parity": entry.choice("parity", _PARITIES, "N"),
        "data_bits": (bits := entry.integer("bytesize", 8)) != 8 and bits,
        "stop_bits": (stops := entry.integer("stopbits", 1)) != 1 and stops,
        "framing": entry.choice("method", {"rtu": None, "ascii": "ascii"}, "rtu"),
    }
