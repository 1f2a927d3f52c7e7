"""`tagbridge write` and `tagbridge call`: one command, by the same path as over MQTT."""

import asyncio
import logging
import math
import os
from dataclasses import replace
from pathlib import Path

import click

from gateway.bus.line_state import LONGEST_FIRST_WAIT
from gateway.buses import Buses
from gateway.cli.loop import on_interruption, run_loop
from gateway.cli.options import config_argument, echo_json, json_option, load_or_exit, trace_option
from gateway.commands.command import Command, Kind, Result
from gateway.commands.messages import MalformedCommand, parse_command
from gateway.config import Config
from gateway.text import printable

log = logging.getLogger(__name__)

_SETTLE_WHEN_INTERRUPTED = 2.0


# Unknown options pass as arguments, so that a negative value needs no "--" before it.
@click.command(context_settings={"ignore_unknown_options": True})
@config_argument
@click.argument("device")
@click.argument("tag")
@click.argument("value")
@json_option
@trace_option
def write(path: Path, device: str, tag: str, value: str, as_json: bool) -> None:
    """Write a tag, under the same rules as over MQTT. Exits with 1 unless it is ok.

    Several tags take a list: year,month,day '[26,12,21]'.
    """
    if value.startswith("--"):
        raise click.NoSuchOption(value)
    _command(path, device, "set", tag, value, as_json=as_json)


@click.command()
@config_argument
@click.argument("device")
@click.argument("action")
@click.argument("arguments", metavar="[JSON]", default="{}")
@json_option
@trace_option
def call(path: Path, device: str, action: str, arguments: str, as_json: bool) -> None:
    """Run one action, under the same rules as over MQTT. Exits with 1 unless it is ok."""
    _command(path, device, "call", action, arguments, as_json=as_json)


def _command(
    path: Path, device: str, kind: Kind, name: str, payload: str, *, as_json: bool
) -> None:
    config = load_or_exit(path, "buses")
    try:
        command = parse_command(
            Command(printable(device), kind, printable(name)), os.fsencode(payload)
        )
    except MalformedCommand as error:
        result = error.command.rejected("invalid_payload", str(error))
    else:
        result = run_loop(_submit(config, command))

    if as_json:
        echo_json(result)
    elif "result" in result:
        echo_json(result["result"])
    else:
        click.echo(printable(_in_words(result)))
    if result["status"] != "ok":
        raise SystemExit(1)


async def _submit(config: Config, command: Command) -> Result:
    """After a signal, a command that has begun still finishes or cleans up, as under `run`."""
    buses = Buses(lambda report: None)
    over = asyncio.Event()
    on_interruption(over.set)
    # If the device is unknown, all devices are started, so that the result can suggest a name.
    names = [command.device] if command.device in config.devices else config.devices
    devices = {name: replace(config.devices[name], polled=()) for name in names}
    async with asyncio.TaskGroup() as tasks:
        # Nothing is polled, so only the command opens a port. A new process waits before its first
        # request on a line, and that wait must not count against the command's timeout.
        buses.start(devices, config.command_timeout + LONGEST_FIRST_WAIT, tasks)
        answer = buses.submit(command)
        answer.add_done_callback(lambda _: over.set())
        await over.wait()
        if interrupted := not answer.done():
            log.warning("interrupted; what has begun on the device is finished first")
        await buses.stop()
    await buses.settle(_SETTLE_WHEN_INTERRUPTED if interrupted else math.inf)
    return answer.result()


def _in_words(result: Result) -> str:
    if result["status"] == "ok":
        checked = "read back" if result["verified"] else "not read back"
        checked = "already so, and not written" if result.get("written") is False else checked
        return f"ok: {result['tag']} = {result['value']} ({checked})"
    error = f" ({result['error']})" if "error" in result else ""
    return f"{result['status']}{error}: {result['message']}"
