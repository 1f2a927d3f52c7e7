"""The one way in for commands, from any output: checked, remembered by id, and queued."""

import asyncio
import logging
import reprlib
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol

from gateway.action import Rejected
from gateway.codec.counters import Counters
from gateway.commands.command import Command, Result
from gateway.commands.ids import RecentIds
from gateway.commands.pending import PendingCommand
from gateway.plant import Device
from gateway.suggestions import nearest_hint
from gateway.timestamps import rfc3339

log = logging.getLogger(__name__)

_EARLIEST_TRUE_TIME = 1_735_689_600  # 2025-01-01, before there was a tagbridge


class Route(Protocol):
    """A running bus."""

    @property
    def devices(self) -> Sequence[Device]: ...

    @property
    def counters(self) -> Mapping[str, Counters]: ...

    def submit(self, command: PendingCommand) -> None:
        """Raises `Rejected` if it has no room."""


class Dispatcher:
    def __init__(self, timeout: float, clock: Callable[[], float]) -> None:
        #: How long a command may wait for its bus.
        self.timeout = timeout
        self._clock = clock
        self._routes: dict[str, tuple[Device, Route]] = {}
        self._ids = RecentIds()
        self._clock_reported = False

    def route(self, routes: Iterable[Route]) -> None:
        self._routes = {it.name: (it, route) for route in routes for it in route.devices}

    def submit(self, command: Command) -> asyncio.Future[Result]:
        """The future always gets a result. It may be shared, so it is not to be cancelled."""
        try:
            return self._accept(command)
        except Rejected as error:
            answer: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
            answer.set_result(command.rejected(error.error, str(error)))
            return answer

    def _accept(self, command: Command) -> asyncio.Future[Result]:
        if command.device not in self._routes:
            message = f"there is no device {reprlib.repr(command.device)}"
            raise Rejected("unknown_device", message + nearest_hint(command.device, self._routes))
        device, route = self._routes[command.device]
        now = self._clock()
        if first := self._ids.recall(command, now):
            return first
        if command.expires is not None:
            self._require_a_set_clock()
        counters = route.counters[device.name]
        pending = PendingCommand(command, device, counters, self.timeout, self._clock)
        route.submit(pending)
        self._ids.remember(command, pending.answer, now)
        return pending.answer

    def _require_a_set_clock(self) -> None:
        """A box with no clock battery starts in the past, where nothing has expired yet."""
        if (now := time.time()) >= _EARLIEST_TRUE_TIME:
            self._clock_reported = False
            return
        problem = f"the gateway's clock is not set (it says {rfc3339(now)})"
        if not self._clock_reported:
            self._clock_reported = True
            log.warning("%s, so commands with `expires` are refused", problem)
        raise Rejected("expired", f"{problem}, so `expires` cannot be checked")
