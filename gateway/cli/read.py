"""`tagbridge read`: one poll, with no broker."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import click

from gateway.cli import terminal
from gateway.cli.loop import run_loop
from gateway.cli.options import config_argument, echo_json, json_option, load_or_exit, trace_option
from gateway.commands.access import DeviceAccess
from gateway.commissioning.contact import opened
from gateway.plant import Bus, Device, by_bus
from gateway.polling.plan import Samples
from gateway.suggestions import nearest_hint

log = logging.getLogger(__name__)


@click.command()
@config_argument
@click.argument("device", required=False)
@click.argument("tags", metavar="[TAG]...", nargs=-1)
@json_option
@trace_option
def read(path: Path, device: str | None, tags: tuple[str, ...], as_json: bool) -> None:
    """Read the polled tags once, or any that are named. Exits with 1 if a value is bad."""
    devices = load_or_exit(path, "buses").devices
    if device is not None:
        if device not in devices:
            raise click.UsageError(f"there is no device {device!r}{nearest_hint(device, devices)}")
        devices = {device: devices[device]}
    wanted = {name: _named(it, tags) or it.polled for name, it in devices.items()}
    readings = run_loop(_read_all(devices, wanted))

    if as_json:
        echo_json(readings)
    else:
        table = terminal.table("device", "tag", "value", "quality")
        for name, samples in readings.items():
            for tag, sample in samples.items():
                value = terminal.value_text(sample, devices[name].tags[tag])
                table.add_row(name, tag, value, terminal.quality_text(sample))
        terminal.console().print(table)
    if any(it["quality"] == "bad" for samples in readings.values() for it in samples.values()):
        raise SystemExit(1)


def _named(device: Device, patterns: Sequence[str]) -> list[str]:
    readable = [name for name, tag in device.tags.items() if tag.readable]
    names = []
    for pattern in patterns:
        if device.station.broadcast or (pattern in device.tags and pattern not in readable):
            raise click.UsageError(f"{pattern!r} can only be written")
        matches = [name for name in readable if fnmatchcase(name, pattern)]
        if not matches:
            hint = nearest_hint(pattern, readable)
            raise click.UsageError(f"{device.name} has no tag {pattern!r}{hint}")
        names += matches
    return names


async def _read_all(
    devices: Mapping[str, Device], wanted: Mapping[str, Sequence[str]]
) -> dict[str, Samples]:
    readings: dict[str, Samples] = {name: {} for name in devices}

    async def read_bus(bus: Bus, members: list[Device]) -> None:
        async with opened(bus) as link:
            for device in members:
                samples, failures = await DeviceAccess(link, device).poll(*wanted[device.name])
                readings[device.name] = {name: samples[name] for name in wanted[device.name]}
                nothing = all(it["quality"] == "bad" for it in samples.values())
                for request, error in () if link.fault else failures:
                    cause = f"{error}{device.station.advice(error) * nothing}"
                    log.warning("device %s: %s: %s", device.name, request.meaning, cause)

    async with asyncio.TaskGroup() as tasks:
        for bus, members in by_bus(devices).items():
            tasks.create_task(read_bus(bus, members))
    return readings
