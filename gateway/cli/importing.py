"""`tagbridge import`: a configuration from a device that describes itself, or from a file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import click

from gateway.cli import port_options as ports
from gateway.cli.options import BAD_CONFIGURATION, trace_option
from gateway.commissioning.importers.home_assistant import import_home_assistant
from gateway.commissioning.importers.result import Imported, ImportFailed
from gateway.commissioning.importers.sunspec import import_sunspec
from gateway.commissioning.importers.telegraf import import_telegraf
from gateway.commissioning.importers.telegraf.fields import Float32
from gateway.config import ConfigError
from gateway.plant import Station
from gateway.text import printable

file_argument = click.argument(
    "path", metavar="FILE", type=click.Path(path_type=Path, readable=False)
)
decimals_option = click.option(
    "--keep-decimals", is_flag=True, help="Keep the decimals that the tool dropped by default."
)


@click.group("import")
@trace_option
def import_() -> None:
    """Print a configuration from a SunSpec device, Home Assistant or Telegraf.

    What cannot be carried over is listed on standard error, and in a comment at the end.
    """


@import_.command()
@ports.port_options(several=False, timeout="1s")
@click.option("--unit", type=click.IntRange(0, 255), default=1, show_default=True, help="Unit id.")
@trace_option
def sunspec(timeout: float, unit: int, **port: Any) -> None:
    """From the models of a live device. Nothing is written to it.

    PORT is a serial port or host:port.

    \b
        tagbridge import sunspec 192.0.2.10:502 --unit 126 > gateway.yaml
    """
    [bus] = ports.buses(**port)
    try:
        _show(ports.run_on_port(import_sunspec(bus, Station(unit, timeout))))
    except ImportFailed as error:
        raise click.ClickException(printable(str(error))) from None


@import_.command("home-assistant")
@file_argument
@decimals_option
@trace_option
def home_assistant(path: Path, keep_decimals: bool) -> None:
    """From a `modbus:` configuration, a package, or a file of hubs."""
    _from_file(lambda: import_home_assistant(path, keep_decimals=keep_decimals))


@import_.command()
@file_argument
@click.option(
    "--float32",
    type=click.Choice(get_args(Float32)),
    help="What FLOAT32 means in the register style: integer before Telegraf 1.37, ieee since.",
)
@decimals_option
@trace_option
def telegraf(path: Path, float32: Float32 | None, keep_decimals: bool) -> None:
    """From the [[inputs.modbus]] sections."""
    _from_file(lambda: import_telegraf(path, float32=float32, keep_decimals=keep_decimals))


def _from_file(importer: Callable[[], Imported]) -> None:
    try:
        _show(importer())
    except ConfigError as error:
        click.echo(error, err=True)
        raise SystemExit(BAD_CONFIGURATION) from None


def _show(imported: Imported) -> None:
    try:
        click.echo(imported.text().encode())  # a configuration is UTF-8, whatever the terminal is
    except BrokenPipeError:
        raise  # click ends quietly, as `| head` expects
    except OSError as error:
        raise click.ClickException(f"the output is incomplete: {error.strerror}") from None
    for note in imported.notes:
        click.echo(printable(note), err=True)
