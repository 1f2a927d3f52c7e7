"""Tables and progress bars for the terminal. Text is printed as it is, never as rich's markup."""

import io
import sys

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from gateway.codec.sample import Sample
from gateway.codec.tag import Tag
from gateway.text import printable

_COLOURS = {"good": "green", "uncertain": "yellow", "bad": "red"}
_UNWRAPPED = 10_000


def console() -> Console:
    """Wraps rows only on a terminal. In a pipe or a file, each row stays on one line."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for °C in an ASCII locale
    width = None if sys.stdout.isatty() else _UNWRAPPED
    return Console(markup=False, emoji=False, highlight=False, width=width)


def progress_bar() -> Progress:
    """The bar is drawn only on a terminal, and is erased when the work is done."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        disable=not sys.stderr.isatty(),
    )


def table(*headers: str) -> Table:
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header in headers:
        made.add_column(header, overflow="fold")
    return made


def value_text(sample: Sample, tag: Tag | None = None) -> str:
    value = sample["value"]
    if value is None:
        return "-"
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if "label" in sample:
        text += f" ({sample['label']})"
    return printable(f"{text} {tag.unit}" if tag and tag.unit else text)


def quality_text(sample: Sample) -> Text:
    details = [str(sample["reason"])] if "reason" in sample else []
    details += [f"{key} {it}" for key in ("code", "limit") if (it := sample.get(key)) is not None]
    text = sample["quality"] + (f" ({', '.join(details)})" if details else "")
    return Text(text, _COLOURS[sample["quality"]])
