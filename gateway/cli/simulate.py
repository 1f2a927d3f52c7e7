"""`tagbridge simulate`: the devices of a configuration, without the hardware."""

import asyncio
import shlex
import signal
from collections.abc import Sequence
from pathlib import Path

import click

from gateway.cli.options import config_argument, load_or_exit, trace_option
from gateway.config import Config
from gateway.plant import by_bus
from gateway.simulator.config_copy import PASSWORD_VARIABLE, write_copy
from gateway.simulator.random_faults import FaultSpec, inject_faults
from gateway.simulator.simulated_plant import SimulatedPlant, simulate_plant
from gateway.suggestions import nearest_hint
from gateway.text import printable


@click.command()
@config_argument
@click.option(
    "--fault",
    "fault_specs",
    type=FaultSpec.parse,
    multiple=True,
    metavar="KIND[:SHARE][@DEVICE]",
    help="Spoil a share of the replies (default: all) of one device (default: all), as in "
    "late:0.05 or silence@pump. May be repeated.",
)
@click.option("--seed", type=int, help="Make the faults strike the same replies in each run.")
@trace_option
def simulate(path: Path, fault_specs: tuple[FaultSpec, ...], seed: int | None) -> None:
    """Stand in for the devices of CONFIG, on ptys and loopback ports, until Ctrl-C.

    Real ports are never touched. If CONFIG names any, a copy of it is written that leads to the
    simulator instead.

    \b
    The kinds of fault:
      silence   no reply
      late      the reply comes after one and a half timeouts
      noise     stray bytes before and after it
      cut       its end is lost
      flip      one bit is wrong (RTU and ASCII, which have a checksum)
      bursts    it comes in pieces, as through a USB adapter
      stranger  another unit answers first
      busy      exception 6
      hangup    the TCP connection is closed
      sensor    an instrument's first input fails; takes no share
    """
    config = load_or_exit(path, "buses")
    for name in (it.device for it in fault_specs):
        if name is not None and name not in config.devices:
            hint = nearest_hint(name, config.devices)
            raise click.UsageError(f"there is no device {name!r}{hint}")
    asyncio.run(_serve(config, fault_specs, seed))


async def _serve(config: Config, fault_specs: Sequence[FaultSpec], seed: int | None) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with simulate_plant(config.devices) as plant:
        inject_faults(fault_specs, plant, config.devices, seed)
        lines = [*_buses(config, plant), "", *_next_steps(config, plant)]
        click.echo("\n".join(map(printable, lines)))
        await stop.wait()


def _buses(config: Config, plant: SimulatedPlant) -> list[str]:
    lines = []
    for bus, devices in by_bus(config.devices).items():
        served = plant.buses[bus]
        units = ", ".join(f"{it.name} (unit {it.station.unit_id})" for it in devices)
        lines.append(f"bus {bus.name}: {served.port}, {bus.framing}: {units}")
        if served.moved_because:
            lines.append(f"  moved here, since {served.moved_because}")
    return lines


def _next_steps(config: Config, plant: SimulatedPlant) -> list[str]:
    path, password = config.path, ""
    if any(it.moved_because for it in plant.buses.values()):
        path, needs_password = write_copy(config.path, plant)
        password = f"{PASSWORD_VARIABLE}=... " * needs_password
    return [
        "Simulating until Ctrl-C. In another terminal:",
        f"  tagbridge read {shlex.quote(str(path))}",
        f"  {password}tagbridge run {shlex.quote(str(path))}",
        "`run` publishes the simulated values to the configured broker, on the usual topics.",
    ]
