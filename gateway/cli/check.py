"""`tagbridge check`: is the configuration right, and what will it put on each bus?"""

from pathlib import Path
from typing import Any

import click

from gateway.cli import terminal
from gateway.cli.check_tags import print_tags, tags_of
from gateway.cli.options import config_argument, echo_json, json_option, load_or_exit, trace_option
from gateway.plant import Bus, Device, SerialLine, by_bus
from gateway.polling.load import expected_load
from gateway.polling.plan import Span
from gateway.polling.planner import Planner
from gateway.text import printable

_MAX_NAMES = 4


@click.command()
@config_argument
@click.option("--tags", "with_tags", is_flag=True, help="Show each tag as it was understood.")
@json_option
@trace_option
def check(path: Path, with_tags: bool, as_json: bool) -> None:
    """Validate CONFIG, and show its requests and each serial line's expected load."""
    config = load_or_exit(path, "check")
    buses = {bus.name: _bus(bus, devices) for bus, devices in by_bus(config.devices).items()}
    warnings = [
        f"bus {name} is overloaded: its polls need {bus['load']:.0%} of the line, so some will "
        "be missed; lengthen intervals, poll fewer tags, or raise the baud rate"
        for name, bus in buses.items()
        if (bus["load"] or 0) > 1
    ]
    if not config.id:
        warnings.append("gateway.id is not set, and `tagbridge run` needs it")
    if as_json:
        echo_json({"buses": buses, "warnings": [*map(str, config.warnings), *warnings]})
        return
    for name, bus in buses.items():
        _print_bus(name, bus)
    for device in config.devices.values() if with_tags else ():
        print_tags(device)
    for warning in warnings:
        click.echo(f"warning: {warning}", err=True)
    click.echo(f"{printable(str(path))} is valid.")


def _bus(bus: Bus, devices: list[Device]) -> dict[str, Any]:
    return {
        "port": str(bus.port),
        "framing": bus.framing,
        "load": round(expected_load(devices), 3) if isinstance(bus.port, SerialLine) else None,
        "devices": {
            device.name: {
                "unit_id": device.station.unit_id,
                "tags": tags_of(device),
                "requests": _requests(device),
                "formulas_read_apart": _formulas_read_apart(device),
                "writable": [name for name in device.tags if name in device.writable],
                "actions": sorted(device.allowed_actions),
            }
            for device in devices
        },
    }


def _formulas_read_apart(device: Device) -> list[str]:
    groups = [it for it in device.polled_by_interval().values() if any(t.formula for t in it)]
    return list({name: None for it in groups for name in Planner(device, it).torn_formulas()})


def _requests(device: Device) -> list[dict[str, Any]]:
    requests = []
    for interval, tags in device.polled_by_interval().items():
        for block in Planner(device, tags).plan.blocks:
            span = Span.over(block.spans)
            requests.append(
                {
                    "interval": interval,
                    "function": block.request.pdu[0],
                    "table": span.table,
                    "address": span.start,
                    "count": span.end - span.start,
                    "tags": [tag.name for tag in block.tags],
                    "sources": list(block.sources),
                }
            )
    return requests


def _print_bus(name: str, bus: dict[str, Any]) -> None:
    table = terminal.table("device", "unit", "every", "function", "addresses", "count", "tags")
    has_zero_interval = False
    for device_name, device in bus["devices"].items():
        for request in device["requests"]:
            first, count, interval = request["address"], request["count"], request["interval"]
            has_zero_interval |= not interval
            table.add_row(
                device_name,
                str(device["unit_id"]),
                f"{interval:g}s" if interval else "always",
                f"{request['function']} {request['table']}",
                f"{first}-{first + count - 1}" if count > 1 else str(first),
                str(count),
                _first_few(request["tags"]) or f"({_first_few(request['sources'])})",
            )
    heading = f"bus {name}: {bus['port']}, {bus['framing']}"
    if bus["load"] is not None:
        heading += (
            f", expected load {bus['load']:.0%}"
            + ", and `interval: 0` takes the rest" * has_zero_interval
        )
    console = terminal.console()
    console.print(printable(heading), style="bold")
    console.print(table)
    for device_name, device in bus["devices"].items():
        if apart := device["formulas_read_apart"]:
            console.print(
                f"{device_name}: the tags of the formula {_first_few(apart)} do not fit in "
                "one request; they are read in one poll, and may change in between"
            )
        if device["writable"]:
            console.print(f"{device_name} takes writes to {_first_few(device['writable'])}")
    console.print()


def _first_few(names: list[str]) -> str:
    more = f" and {len(names) - _MAX_NAMES} more" if len(names) > _MAX_NAMES else ""
    return ", ".join(names[:_MAX_NAMES]) + more
