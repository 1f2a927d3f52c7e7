"""The connection of an [[inputs.modbus]] section to the keys of a bus and its devices."""

import re
from fractions import Fraction

from gateway.commissioning.importers.entry import Entry, Unfit
from gateway.commissioning.importers.site import Site
from gateway.commissioning.writer import Keys, Variable, number_text

_SECONDS = {"ns": "1e-9", "us": "1e-6", "µs": "1e-6", "ms": "1e-3", "s": 1, "m": 60, "h": 3600}
_SECONDS |= {"d": 86400, "": 1}
_PART = re.compile(r"(\d{1,12}(?:\.\d{0,12})?|\.\d{1,12})(ns|us|µs|ms|s|m|h|d|$)", re.ASCII)
_NETWORK = re.compile(r"tcp://(.*?)(?::(\d{1,5}|\$\{[A-Za-z_][^}]*\}))?/?", re.DOTALL)
_NETWORK_MODES = {"": None, "auto": None, "TCP": None, "RTUoverTCP": "rtu", "ASCIIoverTCP": "ascii"}
_SERIAL_MODES = {"": None, "auto": None, "RTU": None, "ASCII": "ascii"}
_PARITIES = {"N": "none", "E": "even", "O": "odd"}
_SERIAL_KEYS = ("baud_rate", "data_bits", "parity", "stop_bits")
_MAX_RETRIES = 10


def device_keys(site: Site, name: str, section: Entry, workarounds: Entry) -> Keys:
    keys = {
        "bus": site.bus(name, _bus_keys(site, name, section, workarounds), section.place),
        "timeout": duration(section, "timeout"),
        "request_delay": duration(workarounds, "pause_between_requests"),
        "max_read": workarounds.integer("max_word_registers_per_request", 0),
        "max_read_bits": workarounds.integer("max_bit_registers_per_request", 0),
    }
    # Telegraf asks only for the addresses that are listed, and the device may know no others.
    return {key: it for key, it in keys.items() if it} | {"read_unlisted": False}


def duration(entry: Entry, key: str) -> str | Variable | None:
    """Converts a Go duration such as 1m30s. None if it is absent or zero."""
    if isinstance(given := entry.take(key), Variable):
        return given
    if _PART.sub("", text := entry.text(key, "")):
        raise Unfit(f"{key} must be a duration such as 500ms or 1m30s")
    seconds = sum(Fraction(n) * Fraction(str(_SECONDS[unit])) for n, unit in _PART.findall(text))
    if 0 < seconds < 1:
        return f"{number_text(seconds * 1000)}ms"
    return f"{number_text(seconds)}s" if seconds else None


def _bus_keys(site: Site, name: str, section: Entry, workarounds: Entry) -> Keys:
    given = section.take("controller")
    variable = isinstance(given, Variable)
    controller = given.text if variable else section.text("controller", "").strip()

    def part(text: str) -> str | Variable:
        return Variable(text) if variable and "${" in text else text

    if controller.startswith("${"):
        section.at("controller").warn(
            "a variable for the whole URL is replaced by one for the host"
        )
    if not controller or controller.startswith("${"):
        controller = "tcp://"
    if network := _NETWORK.fullmatch(controller):
        for key in _SERIAL_KEYS:  # as in Telegraf's sample file, where they have no effect either
            section.take(key)
        host, port = part(network[1]), part(network[2] or "502")
        if isinstance(host, Variable) and not network[2]:
            address: str | Variable = host  # Telegraf needs a port, so the variable holds it
        else:
            address = site.address(name, host, port)
        keys: Keys = {
            "tcp": address,
            "framing": _network_framing(section),
            "connect_delay": duration(workarounds, "pause_after_connect"),
            "close_when_idle": workarounds.flag("close_connection_after_gather") and "500ms",
        }
    elif "://" not in (path := controller.removeprefix("file://").removeprefix("file:")):
        keys = {"serial": part(path), **_serial_keys(section)}
    else:
        raise Unfit("controller must start with tcp:// or file://")
    if (retries := section.integer("busy_retries", 0)) > _MAX_RETRIES:
        retries = _MAX_RETRIES
        section.at("busy_retries").warn(f"lowered to {retries}")
    return {key: it for key, it in (keys | {"retries": retries > 1 and retries}).items() if it}


def _network_framing(section: Entry) -> str | None:
    if section.text("transmission_mode", "") in ("RTU", "ASCII"):
        section.at("transmission_mode").warn(
            "not carried over, since older Telegrafs ignored it with tcp://; "
            "for a transparent converter, give the bus `framing: rtu` or `ascii`"
        )
        return None
    return section.choice("transmission_mode", _NETWORK_MODES, "")


def _serial_keys(section: Entry) -> Keys:
    """The defaults are those of Telegraf's serial library."""
    section.child("rs485")
    return {
        "baud": section.setting("baud_rate", 19200),
        "parity": section.choice("parity", _PARITIES, "E"),
        "data_bits": (bits := section.integer("data_bits", 8)) != 8 and bits,
        "stop_bits": (stops := section.integer("stop_bits", 1)) != 1 and stops,
        "framing": section.choice("transmission_mode", _SERIAL_MODES, ""),
        "rs485": "rs485" in section,
    }
