"""The demo on the screen: a live table that fits 80x24, or plain lines."""

import contextlib
import logging
import time
from collections import deque
from collections.abc import Callable, Iterator

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from gateway.bus.link import trace
from gateway.cli import terminal
from gateway.cli.logs import start_logging
from gateway.codec.sample import Sample
from gateway.commands.command import Result
from gateway.config import Config
from gateway.polling.plan import Samples
from gateway.text import printable

# The tags in the table. The status page shows the others too.
_SHOWN = {
    "oven": ("process_value", "setpoint"),
    "kiln": ("l1_xdigi", "l1_pid_y_out"),
    "steam": ("phy_e1", "count1"),
    "dryer": ("controller_1_process_value", "controller_1_setpoint"),
    "recorder": ("universal_1", "universal_2"),
}
_COLUMNS = {"device": 14, "tag": 26, "value": 12, "quality": 20}
_EVENTS = 4


class View:
    """Prints a line for each event. Calls `on_output_closed` if its pipe is closed."""

    def __init__(
        self, config: Config, console: Console, on_output_closed: Callable[[], None]
    ) -> None:
        self._on_output_closed = on_output_closed
        self._devices = config.devices
        self._console = console

    def data(self, device: str, samples: Samples) -> None:
        cells = [
            Text.assemble(tag, " ", self._value(device, tag, it), " ", terminal.quality_text(it))
            for tag in _SHOWN[device]
            if (it := samples.get(tag))
        ]
        self._event(f"{device}/data", Text(", ").join(cells))

    def command(self, topic: str, payload: str) -> None:
        self._event(topic, Text(printable(payload), "cyan"))

    def result(self, topic: str, result: Result) -> None:
        self._event(
            topic,
            Text(printable(_in_words(result)), "green" if result["status"] == "ok" else "red"),
        )

    def simulator_event(self, text: str) -> None:
        self._event("(simulator)", Text(text, "yellow"))

    def _value(self, device: str, tag: str, sample: Sample) -> str:
        return terminal.value_text(sample, self._devices[device].tags[tag])

    def _event(self, source: str, text: Text) -> None:
        clock = (time.strftime("%H:%M:%S"), "dim")
        self._print(Text.assemble(clock, f"  {printable(source):<18} ", text))

    def _print(self, line: Text) -> None:
        try:
            self._console.print(line, soft_wrap=True)
        except (SystemExit, BrokenPipeError):  # which one depends on rich's version
            self._on_output_closed()


class _LiveView(View):
    """The latest values in a table, and the last few commands and events below it."""

    def __init__(self, config: Config, live: Live, on_output_closed: Callable[[], None]) -> None:
        super().__init__(config, live.console, on_output_closed)
        self._live = live
        self._latest: dict[str, Samples] = {name: {} for name in _SHOWN}
        self._events = deque([Text()] * _EVENTS, _EVENTS)
        self._draw()

    def data(self, device: str, samples: Samples) -> None:
        self._latest[device] = samples
        self._draw()

    def _print(self, line: Text) -> None:
        line.no_wrap, line.overflow = True, "ellipsis"
        self._events.append(line)
        self._draw()

    def _draw(self) -> None:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for header, width in _COLUMNS.items():
            table.add_column(header, width=width, no_wrap=True)
        for name, tags in _SHOWN.items():
            device = self._devices[name]
            link = Text.assemble((f"{name:<9}", "bold"), (device.bus.framing.upper(), "dim"))
            for label, tag in zip((link, Text(f" {device.profile}", "dim")), tags, strict=True):
                if sample := self._latest[name].get(tag):
                    table.add_row(label, tag, self._value(name, tag, sample), _quality(sample))
                else:
                    table.add_row(label, tag)
        self._live.update(Group(table, "", *self._events), refresh=True)


@contextlib.contextmanager
def view_for(
    config: Config, line_to_copy: str, on_output_closed: Callable[[], None]
) -> Iterator[View]:
    console = terminal.console()
    # Above the table and never redrawn, so that it can be selected and copied.
    console.print(_heading(config, line_to_copy), soft_wrap=True)
    if not console.is_interactive or trace.isEnabledFor(logging.DEBUG):
        yield View(config, console, on_output_closed)
        return
    with Live(console=console, auto_refresh=False) as live:
        # `Live` has replaced sys.stderr with a stream that prints above the table. Log to that.
        start_logging(logging.WARNING)
        yield _LiveView(config, live, on_output_closed)


def _heading(config: Config, line_to_copy: str) -> Text:
    assert config.web is not None
    return Text.assemble(
        ("Five simulated instruments, as they arrive over MQTT.", "bold"),
        " Ctrl-C ends the demo.\n",
        "Status page  ",
        (f"http://{config.web.listen}/\n", "cyan"),
        f"Broker       {config.mqtt.urls[0]}, topics {config.mqtt.base_topic}/#\n",
        "Try a write from another terminal (the gateway refuses more than 300):\n",
        (f"  {line_to_copy}\n", "cyan"),
    )


def _quality(sample: Sample) -> Text:
    """Leaves out the instrument's status code, for which the column has no room."""
    brief = sample.copy()
    brief.pop("code", None)
    return terminal.quality_text(brief)


def _in_words(result: Result) -> str:
    if result["status"] != "ok":
        return f"{result['status']}: {result['message']}"
    if "verified" not in result:
        return f"ok: {result.get('result', result.get('value'))}"
    checked = "read back" if result["verified"] else "not read back"
    return f"ok: {result['tag']} = {result['value']} ({checked})"
