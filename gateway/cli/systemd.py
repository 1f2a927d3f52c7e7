"""Telling systemd how the service is (sd_notify(3)), and reading its environment file."""

import contextlib
import os
import re
import socket
from pathlib import Path

# The syntax of EnvironmentFile= in systemd.exec(5). Quotes count only at the start of a value.
_QUOTED = r"""'(?P<single>[^']*)'[ \t]*|"(?P<double>(?:\\.|[^"\\])*)"[ \t]*"""
_ASSIGNMENT = re.compile(
    rf"^[ \t]*(?P<name>[A-Za-z_]\w*)[ \t]*=[ \t]*(?P<quoted>(?:{_QUOTED})*)"
    r"(?P<bare>(?:[ \t]*(?:\\.|[^ \t\n\\]))*)",
    re.ASCII | re.DOTALL | re.MULTILINE,
)


def notify(*assignments: str) -> None:
    """Does nothing unless systemd started this process."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if address.startswith(("/", "@")):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            abstract = address.startswith("@")
            sock.sendto(
                "\n".join(assignments).encode(), "\0" + address[1:] if abstract else address
            )


def watchdog_period() -> float | None:
    """The seconds within which systemd wants to hear WATCHDOG=1 from this process."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(microseconds) / 1e6 or None if ours and microseconds.isdecimal() else None


def adopt_environment(path: Path) -> str | None:
    """Sets those of the file's variables that are not set yet.

    Returns a message if the file is there but cannot be read.
    """
    try:
        text = path.read_text("utf-8", "replace") if path.is_file() else ""
    except OSError as error:
        return f"{path} may set it, but cannot be read: {error.strerror}"
    for name, value in parse_environment(text).items():
        if "\0" not in value:
            os.environ.setdefault(name, value)
    return None


def parse_environment(text: str) -> dict[str, str]:
    variables = {}
    for found in _ASSIGNMENT.finditer(text):
        quoted = (
            it["single"] or _unescape(it["double"] or "", r'["\\`$]')
            for it in re.finditer(_QUOTED, found["quoted"], re.DOTALL)
        )
        variables[found["name"]] = "".join(quoted) + _unescape(found["bare"], ".")
    return variables


def _unescape(text: str, escapable: str) -> str:
    """A backslash at the end of a line joins the next one to it."""
    return re.sub(rf"\\(?:\n|({escapable}))", r"\1", text)
