"""The arguments and options that several commands share."""

import logging
from pathlib import Path
from typing import Any

import click
import orjson

from gateway.cli import systemd
from gateway.cli.logs import echo_at, start_logging
from gateway.config import Config, ConfigError, load_config
from gateway.config.loader import Purpose

BAD_CONFIGURATION = 2


def _trace(context: click.Context, parameter: click.Parameter, on: bool) -> None:
    start_logging(logging.WARNING)
    if on:
        logging.getLogger("gateway.trace").setLevel(logging.DEBUG)


trace_option = click.option(
    "--trace",
    is_flag=True,
    expose_value=False,
    callback=_trace,
    help="Print every frame in hex with its meaning.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
config_argument = click.argument(
    "path", metavar="CONFIG", type=click.Path(path_type=Path, readable=False)
)


def load_or_exit(path: Path, purpose: Purpose) -> Config:
    # systemd gives the service the variables of the file `environment`. The other commands read the
    # file themselves, so that they see the same configuration.
    unread = None if purpose == "run" else systemd.adopt_environment(path.parent / "environment")
    try:
        config = load_config(path, purpose)
    except ConfigError as error:
        echo_at("ERROR", str(error))
        if unread and "environment variable" in str(error):
            echo_at("ERROR", unread)
        raise SystemExit(BAD_CONFIGURATION) from None
    for warning in config.warnings:
        echo_at("WARNING", f"warning: {warning}")
    return config


def echo_json(data: Any) -> None:
    click.echo(orjson.dumps(data, option=orjson.OPT_INDENT_2))
