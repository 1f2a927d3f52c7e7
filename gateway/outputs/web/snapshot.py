"""The state of the whole plant, from which the page, /healthz and /metrics all draw."""

import time
from collections import Counter
from dataclasses import dataclass
from typing import Any, Literal

from gateway.outputs.interface import Gateway
from gateway.outputs.web.history import DeviceHistory, History
from gateway.outputs.web.time_slice import TimeSlice
from gateway.plant import Bus

DeviceState = Literal["online", "offline", "waiting", "not_polled"]
BusState = Literal["up", "down", "stalled", "waiting", "not_polled"]


@dataclass(frozen=True, slots=True)
class DeviceSnapshot:
    history: DeviceHistory
    state: DeviceState
    fault: str | None
    qualities: Counter[str]
    #: How many tags have a poll that is long overdue.
    overdue: int
    #: The first tag that is not good, with its reason.
    first_problem: str | None

    @property
    def name(self) -> str:
        return self.history.device.name


@dataclass(frozen=True, slots=True)
class BusSnapshot:
    bus: Bus
    #: As in the `stats` message.
    stats: dict[str, Any]
    stalled: bool
    devices: list[DeviceSnapshot]
    #: As under `share` in the `stats` message; None if the bus is not shared.
    share: dict[str, Any] | None = None

    @property
    def state(self) -> BusState:
        """Goes by the devices and not by the connection, since a healthy TCP device may close a
        connection that is idle."""
        states = {it.state for it in self.devices}
        if self.stalled:
            return "stalled"
        if "online" in states:
            return "up"
        if "waiting" in states:
            return "waiting"
        return "down" if "offline" in states else "not_polled"


@dataclass(frozen=True, slots=True)
class Snapshot:
    broker: dict[str, Any]
    spool: dict[str, Any]
    sparkplug: dict[str, Any] | None
    buses: list[BusSnapshot]
    devices: list[DeviceSnapshot]
    qualities: Counter[str]


async def take_snapshot(gateway: Gateway, history: History) -> Snapshot:
    time_slice = TimeSlice()
    stalled = gateway.stalled()
    await time_slice.yield_if_used_up()
    stats, health = gateway.stats(), gateway.health()
    buses: dict[str, BusSnapshot] = {}
    devices: list[DeviceSnapshot] = []
    qualities: Counter[str] = Counter()
    for name, it in history.devices.items():
        await time_slice.yield_if_used_up()
        if name not in health:  # a reload is replacing its bus
            continue
        device = _device(it, health[name].fault)
        devices.append(device)
        qualities.update(device.qualities)
        bus = it.device.bus
        if bus.name not in buses:
            own, share = stats["buses"][bus.name], stats.get("share", {}).get(bus.name)
            buses[bus.name] = BusSnapshot(bus, own, bus.name in stalled, [], share)
        buses[bus.name].devices.append(device)
    outputs = stats["broker"], stats["spool"], stats.get("sparkplug")
    return Snapshot(*outputs, list(buses.values()), devices, qualities)


def _device(history: DeviceHistory, fault: str | None) -> DeviceSnapshot:
    state: DeviceState = "online" if history.online else "offline"
    if history.online is None:
        state = "waiting" if history.groups else "not_polled"
    now = time.monotonic()
    overdue = sum(len(it.names) for it in history.groups if history.overdue(it, now))
    qualities = history.qualities()
    problem = _first_problem(history) if qualities["good"] < qualities.total() else None
    return DeviceSnapshot(history, state, fault, qualities, overdue, problem)


def _first_problem(history: DeviceHistory) -> str | None:
    for group in history.groups:
        for name in group.names:
            if group.latest and (reason := group.latest.samples[name].get("reason")):
                return f"{name}: {reason.replace('_', ' ')}"
    return None
