"""The YAML that `scan`, `probe` and the importers print.

Text from a file or a device stays text: it cannot end its line, add a key or name a variable.
"""

import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from gateway.text import printable

Keys = dict[str, Any]

_WIDTH = 100
_PLAIN = re.compile(r"[\w/°][\w/°.-]*")
# What this or another YAML reader would take for something other than text.
_NOT_TEXT = re.compile(r"null|true|false|yes|no|on|off|[\d_.e-]+|0[xbo]\w+", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Variable:
    """A value with `${NAME}` in it, which is meant to be taken from the environment."""

    text: str


class Hex(int):
    """A number that is a pattern of bits."""


@dataclass(slots=True)
class DeviceText:
    keys: Keys
    tags: dict[str, Keys] = field(default_factory=dict)
    #: By tag, a comment for the end of its line.
    remarks: dict[str, str] = field(default_factory=dict)
    #: The tags for an `allow_write` that is commented out.
    writable: Sequence[str] = ()


def configuration(buses: Mapping[str, Keys], devices: Mapping[str, DeviceText]) -> str:
    lines = ["buses:", *(f"  {_text(name)}: {flow_mapping(it)}" for name, it in buses.items())]
    lines += ["", "devices:"]
    for name, device in devices.items():
        lines += [f"  {_text(name)}:", *(f"    {it}" for it in _device(device))]
    return "\n".join(lines)


def comments(lines: Iterable[str]) -> str:
    return "\n".join(f"# {printable(it)}".rstrip() for it in lines)


def flow_mapping(keys: Mapping[Any, Any]) -> str:
    """YAML on one line."""
    return "{" + ", ".join(f"{_value(key)}: {_value(it)}" for key, it in keys.items()) + "}"


def number_text(number: Fraction | float) -> str:
    whole = number == int(number) and abs(int(number)) < 10**30
    return str(int(number)) if whole else repr(float(number))


def _device(device: DeviceText) -> Iterator[str]:
    for key, value in device.keys.items():
        yield from _names(key, value) if isinstance(value, list) else [f"{key}: {_value(value)}"]
    if device.writable:
        yield "# To allow writes, uncomment this list and keep only the tags that you need."
        yield from (f"# {it}" for it in _names("allow_write", device.writable))
    yield "tags:"
    for name, keys in device.tags.items():
        remark = f"  {comments([device.remarks[name]])}" if name in device.remarks else ""
        yield f"  {_text(name)}: {flow_mapping(keys)}{remark}"


def _names(key: str, names: Sequence[str]) -> list[str]:
    return textwrap.wrap(
        f"{key}: {_value(list(names))}",
        _WIDTH - len("    # "),
        subsequent_indent="  ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def _value(value: Any) -> str:
    match value:
        case bool():
            return str(value).lower()
        case Hex() if value > 0:
            return f"0x{value:X}"
        case int():
            return str(value)
        case float() | Fraction():
            return number_text(value)
        case Variable(text):
            return _quoted(text)
        case dict():
            return flow_mapping(value)
        case list():
            return f"[{', '.join(map(_value, value))}]"
    return _text(value)


def _text(text: str) -> str:
    if _PLAIN.fullmatch(text) and not _NOT_TEXT.fullmatch(text):
        return text
    return _quoted(text.replace("${", "$${"))


def _quoted(text: str) -> str:
    # Python's escapes are all YAML's too.
    return '"' + printable(text.replace("\\", "\\\\").replace('"', '\\"')) + '"'
