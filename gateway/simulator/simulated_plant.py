"""Simulators for all the devices of a configuration, and a port for each of its buses.

A bus is served at its configured port if that is an unused path outside /dev, or an unused loopback
address. Any other bus is moved to a pty in a private folder or to another loopback port, so that
the simulator never takes a real device's place.
"""

import asyncio
import contextlib
import fcntl
import ipaddress
import itertools
import os
import tempfile
from collections.abc import AsyncIterator, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from gateway.plant import Bus, Device, SerialLine, TcpAddress, UdpAddress, by_bus
from gateway.simulator import faults
from gateway.simulator.device import SimulatedDevice
from gateway.simulator.instruments import simulator_for
from gateway.simulator.ports import PtyPort, TcpPort, UdpPort
from gateway.simulator.tracing import TracedWire
from gateway.simulator.wire import Wire

_LOOPBACK = "127.0.0.1"
_FOLDER_PREFIX = "tagbridge-simulate-"
_STEP = 0.2


@dataclass(frozen=True, slots=True)
class ServedBus:
    wire: Wire
    port: SerialLine | TcpAddress
    #: Why `port` is not the configured one.
    moved_because: str | None = None


@dataclass(frozen=True, slots=True)
class SimulatedPlant:
    #: A private temporary folder, which is removed at the end.
    folder: Path
    buses: Mapping[Bus, ServedBus]
    #: By device name. A device with `broadcast: true` has none.
    simulators: Mapping[str, SimulatedDevice]


@contextlib.asynccontextmanager
async def simulate_plant(devices: Mapping[str, Device]) -> AsyncIterator[SimulatedPlant]:
    """Serves the devices, and keeps their values moving, for the length of the block."""
    async with contextlib.AsyncExitStack() as stack:
        folder = stack.enter_context(_locked_folder())
        buses: dict[Bus, ServedBus] = {}
        simulators: dict[str, SimulatedDevice] = {}
        for bus, members in by_bus(devices).items():
            on_bus = _simulators(members)
            simulators |= on_bus
            wire = TracedWire(bus, set(on_bus.values()))
            if bus.echo:
                wire.fault = faults.echo()
            if isinstance(bus.port, SerialLine):
                pty = await stack.enter_async_context(PtyPort(wire, folder / f"{bus.name}.tty"))
                buses[bus] = _serve_serial(pty, bus.port, stack)
            else:
                buses[bus] = await _serve_network(wire, bus.port, stack)
        tasks = await stack.enter_async_context(asyncio.TaskGroup())
        stack.callback(tasks.create_task(_keep_moving(set(simulators.values()))).cancel)
        yield SimulatedPlant(folder, buses, simulators)


def _simulators(devices: list[Device]) -> dict[str, SimulatedDevice]:
    """Devices with the same unit id share one simulator, which has the tags of them all."""
    units: dict[int, list[Device]] = {}
    for device in devices:
        if not device.station.broadcast:
            units.setdefault(device.station.unit_id, []).append(device)
    simulators: dict[str, SimulatedDevice] = {}
    for views in units.values():
        first, *others = sorted(views, key=lambda it: it.profile is None)
        more = {f"{it.name}/{name}": tag for it in others for name, tag in it.tags.items()}
        simulator = simulator_for(replace(first, tags={**first.tags, **more}))
        simulators |= {it.name: simulator for it in views}
    return simulators


async def _keep_moving(simulators: set[SimulatedDevice]) -> None:
    loop = asyncio.get_running_loop()
    start = loop.time()
    # One at a time, so that a large plant holds up no reply.
    for simulator in itertools.cycle(simulators):
        simulator.advance(loop.time() - start)
        await asyncio.sleep(_STEP / len(simulators))


async def _serve_network(
    wire: Wire, address: TcpAddress, stack: contextlib.AsyncExitStack
) -> ServedBus:
    host = _LOOPBACK if address.host == "localhost" else address.host
    obstacle = "is not a loopback address"
    kind = UdpPort if isinstance(address, UdpAddress) else TcpPort
    if _is_loopback(host):
        try:
            await stack.enter_async_context(kind(wire, address.port, host=host))
        except OSError as error:
            obstacle = f"cannot be listened on: {os.strerror(error.errno or 0).lower()}"
        else:
            return ServedBus(wire, address)
    port: TcpPort | UdpPort = await stack.enter_async_context(kind(wire, host=_LOOPBACK))
    return ServedBus(
        wire, replace(address, host=port.host, port=port.port), f"{address} {obstacle}"
    )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:  # a host name, which could resolve to anything
        return False


def _serve_serial(pty: PtyPort, line: SerialLine, stack: contextlib.AsyncExitStack) -> ServedBus:
    path = Path(line.path)
    obstacle = "is the place of a real port"
    if not Path(os.path.realpath(path.parent)).is_relative_to("/dev"):
        try:
            if _is_abandoned(path):
                path.unlink()
            path.symlink_to(pty.path)
        except FileExistsError:
            obstacle = "exists already"
        except OSError as error:
            obstacle = f"cannot be made: {os.strerror(error.errno or 0).lower()}"
        else:
            stack.callback(_unlink, path, pty.path)
            return ServedBus(pty.wire, line)
    return ServedBus(pty.wire, replace(line, path=str(pty.path)), f"{path} {obstacle}")


def _unlink(link: Path, target: Path) -> None:
    with contextlib.suppress(OSError):
        if link.readlink() == target:
            link.unlink()


@contextlib.contextmanager
def _locked_folder() -> Iterator[Path]:
    """A temporary folder that is locked for as long as this simulator runs.

    A later simulator tests the lock to see whether a symlink is left over from one that was killed.
    It cannot go by whether the pty exists, since Linux reuses pty numbers.
    """
    with tempfile.TemporaryDirectory(prefix=_FOLDER_PREFIX) as folder, _lock(Path(folder)):
        yield Path(folder)


def _is_abandoned(link: Path) -> bool:
    """Whether this is a symlink that a killed simulator left behind."""
    if not link.is_symlink() or not link.readlink().parent.name.startswith(_FOLDER_PREFIX):
        return False
    try:
        with _lock(link.readlink().parent):
            return True
    except OSError as error:
        return isinstance(error, FileNotFoundError)


@contextlib.contextmanager
def _lock(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)
