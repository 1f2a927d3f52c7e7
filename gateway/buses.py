"""All the running buses: reports come out, and commands go in. It knows nothing of the outputs."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gateway.action import Rejected
from gateway.bus import STARTED, Exchange, Link, Opener, opener_for, state_for
from gateway.bus.state import WireState
from gateway.codec.counters import Counters
from gateway.commands.command import Command, Result
from gateway.commands.dispatcher import Dispatcher
from gateway.commands.shared import Client, SharedRequest
from gateway.master import Master
from gateway.modbus.errors import DEVICE_BUSY, ExceptionReply
from gateway.modbus.framing import Frame
from gateway.modbus.server import exception_pdu
from gateway.plant import Bus, Device, by_bus
from gateway.polling.health import Health
from gateway.polling.planner import Planners, planners_for
from gateway.polling.report import Report


class Buses:
    def __init__(
        self,
        listener: Callable[[Report], None],
        opener_for: Callable[[Bus], Opener] = opener_for,
        started: float = STARTED,
    ) -> None:
        self._listener = listener
        self._opener_for = opener_for
        self._started: float | None = started
        self._clock = asyncio.get_running_loop().time
        self._dispatcher = Dispatcher(0.0, self._clock)
        self._masters: dict[Bus, Master] = {}
        # By place. A wire keeps its state when a reload changes or renames the bus on it.
        self._wires: dict[object, WireState] = {}
        self._counters: dict[str, Counters] = {}  # by device; they too outlast a reload
        self._prepared: tuple[Mapping[str, Device], dict[str, Planners]] | None = None

    async def prepare(self, devices: Mapping[str, Device]) -> None:
        """Plan, in a thread, the buses that `start` is going to start for these same `devices`."""
        running = {bus: master.devices for bus, master in self._masters.items()}

        def plan() -> dict[str, Planners]:
            changed = (new for bus, new in by_bus(devices).items() if new != running.get(bus))
            return {it.name: planners_for(it) for members in changed for it in members}

        self._prepared = devices, await asyncio.to_thread(plan)

    async def retire(self, devices: Mapping[str, Device]) -> None:
        """Stop each bus that is not the same in `devices`. The others go on undisturbed."""
        buses = by_bus(devices)
        stale = [bus for bus, master in self._masters.items() if master.devices != buses.get(bus)]
        await asyncio.gather(*(self._masters[bus].stop() for bus in stale))
        for bus in stale:
            master = self._masters.pop(bus)
            self._wires[bus.place] = master.link.state
            for _ in master.devices:
                master.poller.drop_a_device()
                await asyncio.sleep(0)

    def start(
        self, devices: Mapping[str, Device], command_timeout: float, tasks: asyncio.TaskGroup
    ) -> None:
        """Start each bus that is not running. On a reload, `retire` comes first."""
        ours_since = self._clock() if self._started is None else self._started
        self._started = None
        prepared, self._prepared = self._prepared, None
        planned = prepared[1] if prepared and prepared[0] is devices else {}
        self._counters = {name: self._counters.get(name) or Counters() for name in devices}
        for bus, members in by_bus(devices).items():
            if bus in self._masters:
                continue
            wire = state_for(bus, ours_since)
            if isinstance(before := self._wires.pop(bus.place, None), type(wire)):
                wire.take_over(before)
            link = Link(wire, self._opener_for(bus))
            self._masters[bus] = Master(link, members, self._counters, self._listener, planned)
            tasks.create_task(self._masters[bus].run())
        self._dispatcher.timeout = command_timeout
        self._dispatcher.route(self._masters.values())

    async def stop(self) -> None:
        await asyncio.gather(*(it.stop() for it in self._masters.values()))

    async def settle(self, at_most: float) -> None:
        """After `stop`: wait out the late replies that the next program might take for its own."""
        await asyncio.gather(*(it.link.settle(at_most) for it in self._masters.values()))

    def submit(self, command: Command) -> asyncio.Future[Result]:
        return self._dispatcher.submit(command)

    def relay(
        self, bus: str, client: Client, frame: Frame, arrived: float
    ) -> asyncio.Future[bytes | None]:
        """A request from a client of a shared bus. The future gets the reply's PDU."""
        master = next((m for it, m in self._masters.items() if it.name == bus and it.share), None)
        try:
            if master is None:  # a reload has taken it away
                raise ExceptionReply(DEVICE_BUSY)
            request = SharedRequest(client, frame, arrived, master.devices, self._clock)
            master.submit(request)
        except (ExceptionReply, Rejected) as error:
            code = error.code if isinstance(error, ExceptionReply) else DEVICE_BUSY
            refusal: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
            refusal.set_result(exception_pdu(frame.pdu[0], code))
            return refusal
        return request.answer

    def republish(self) -> None:
        for master in self._masters.values():
            master.poller.republish()

    def poll_now(self) -> None:
        for master in self._masters.values():
            master.poll_now()

    def stats(self) -> dict[str, Any]:
        return {bus.name: master.stats() for bus, master in self._masters.items()}

    def health(self) -> Mapping[str, Health]:
        pollers = (master.poller for master in self._masters.values())
        return {name: it for poller in pollers for name, it in poller.health().items()}

    def exchanges(self) -> Mapping[str, Sequence[Exchange]]:
        return {bus.name: master.link.recent for bus, master in self._masters.items()}

    def stalled(self) -> list[str]:
        return [bus.name for bus, master in self._masters.items() if master.stalled()]
