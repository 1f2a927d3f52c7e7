"""Log lines for a terminal, for journald, or as JSON. One record is always one line."""

import logging
import os
import sys
from typing import Literal

import click
import orjson

from gateway.text import printable
from gateway.timestamps import rfc3339

LogFormat = Literal["text", "json"]

_SYSLOG_PRIORITIES = {"DEBUG": 7, "INFO": 6, "WARNING": 4, "ERROR": 3, "CRITICAL": 2}


class _Formatter(logging.Formatter):
    def __init__(self, log_format: LogFormat) -> None:
        super().__init__()
        self._json = log_format == "json"
        self._journal = _stderr_is_the_journal()

    def format(self, record: logging.LogRecord) -> str:
        message = printable(record.getMessage())
        failure = self.formatException(record.exc_info) if record.exc_info else ""
        when, level = rfc3339(record.created), record.levelname
        if self._json:
            entry = {
                "time": when,
                "level": level.lower(),
                "logger": record.name,
                "message": message,
            }
            line = orjson.dumps(entry | ({"traceback": printable(failure)} if failure else {}))
            message = line.decode()
        elif failure:
            message += f" | {printable(failure)}"
        if self._journal:  # the journal adds the time itself, and reads the level from a prefix
            return f"<{_SYSLOG_PRIORITIES.get(level, 6)}>{message}"
        return message if self._json else f"{when} {level:<7} {message}"


def start_logging(level: int, log_format: LogFormat = "text") -> None:
    """`level` applies to tagbridge's own records. Frames are logged only with `--trace`."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(log_format))
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler], force=True)
    logging.getLogger("gateway").setLevel(level)
    trace = logging.getLogger("gateway.trace")
    trace.setLevel(trace.level or logging.INFO)


def echo_at(level: Literal["WARNING", "ERROR"], text: str) -> None:
    """Plain lines on standard error. In the journal they have this level's priority."""
    prefix = f"<{_SYSLOG_PRIORITIES[level]}>" if _stderr_is_the_journal() else ""
    for line in text.split("\n"):
        click.echo(prefix + line, err=True)


def _stderr_is_the_journal() -> bool:
    """JOURNAL_STREAM must name this very stream. That it is set proves nothing, since a child
    process with another standard error inherits it too (systemd.exec(5))."""
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
