"""`tagbridge scan`: who is on this line?"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import click

from gateway.cli import port_options as ports
from gateway.cli.options import echo_json, json_option, trace_option
from gateway.cli.terminal import progress_bar
from gateway.codec.field import Table
from gateway.commissioning import proposal
from gateway.commissioning.scan import Location, ScanResult, scan_bus
from gateway.plant import Bus
from gateway.text import printable

_LINE_UNITS = range(1, 248)  # serial line guide, 2.2
_TCP_UNITS = (*_LINE_UNITS, 255)  # the TCP guide gives 255 to a device that is not a converter


def _units(text: str) -> list[int]:
    unit_id = ports.whole_number(0, 255)
    units: list[int] = []
    for item in text.split(","):
        low, dash, high = item.replace("..", "-").partition("-")
        span = range(unit_id(low), unit_id(high if dash else low) + 1)
        if not span:
            raise ValueError("a range is written low-high")
        units += span
    return list(dict.fromkeys(units))


@click.command()
@ports.port_options(several=True, timeout="200ms")
@click.option(
    "--units",
    type=ports.Parsed("ids", _units),
    help="Such as 1-32 or 1,5,10-20. Default: 1-247, and on Modbus TCP also 255.",
)
@ports.table_option
@ports.address_option
@json_option
@trace_option
def scan(
    timeout: float,
    units: Sequence[int] | None,
    table: Table,
    address: int,
    as_json: bool,
    **port: Any,
) -> None:
    """Find the devices on PORT, and print a configuration for them.

    PORT is a serial port or host:port. Each unit id is asked for one register; nothing is
    written. Exits with 1 if no device answers.

    \b
        tagbridge scan /dev/ttyUSB0 --baud 9600,19200 --parity none,even --units 1-32
        tagbridge scan 192.0.2.10:502
    """
    buses = ports.buses(**port)
    on_a_line = buses[0].framing != "tcp"
    units = units or (_LINE_UNITS if on_a_line else _TCP_UNITS)
    if on_a_line and 0 in units:
        raise click.UsageError("unit 0 is the broadcast address of a line, and never answers")
    results = ports.run_on_port(_scan_all(buses, units, Location(table, address), timeout))

    chosen = proposal.best(results)
    readable = {it.unit_id: it for it in proposal.devices(chosen) if not it.refusal}
    proposed = replace(chosen, found=readable)
    configuration = proposal.configuration(proposed, timeout) if readable else None
    hints = list(proposal.hints(results))
    if refusing := [it for it in proposal.devices(chosen) if it.refusal]:
        hints.append(
            f"Left out: {proposal.units_text([it.unit_id for it in refusing])}, which refused "
            f"every address that was tried, with {refusing[0].refusal}. To find the registers, "
            f"run `tagbridge probe` on this port with `--unit {refusing[0].unit_id} --search`."
        )
    if as_json:
        found = [device for it in results for device in _as_json(it)]
        echo_json({"devices": found, "hints": hints, "configuration": configuration})
    elif chosen.found:
        found_units = proposal.units_text([it.unit_id for it in proposal.devices(chosen)])
        for comment in (f"Found {found_units} on {chosen.bus.port}.", *hints):
            click.echo(f"# {printable(comment)}")
        if configuration:
            click.echo(configuration)
    else:
        click.echo("\n".join(map(printable, hints)), err=True)
    if not chosen.found:
        raise SystemExit(1)


async def _scan_all(
    buses: Sequence[Bus], units: Sequence[int], location: Location, timeout: float
) -> list[ScanResult]:
    results: list[ScanResult] = []
    with progress_bar() as bar:
        task = bar.add_task("", total=len(buses) * len(units))

        def update_bar(current: ScanResult, unit: int) -> None:
            found = len({unit_id for it in (*results, current) for unit_id in it.found})
            text = f"{printable(str(current.bus.port))}, unit {unit:3}, {found} found"
            bar.update(task, description=text, advance=1)

        for bus in buses:
            results.append(await scan_bus(bus, units, location, timeout, update_bar))
    return results


def _as_json(result: ScanResult) -> list[dict[str, Any]]:
    return [
        {
            "unit_id": found.unit_id,
            "bus": proposal.bus_keys(result.bus),
            "table": found.location.table,
            "address": found.location.address,
            "refusal": found.refusal,
            "slow": found.slow,
        }
        for found in proposal.devices(result)
    ]
