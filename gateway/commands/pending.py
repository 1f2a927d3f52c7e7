"""A command from its acceptance to its answer."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Hashable

from gateway.action import Rejected
from gateway.bus import Link
from gateway.codec.counters import Counters
from gateway.commands.access import DeviceAccess
from gateway.commands.command import Command, Result, carry_out, prepare
from gateway.plant import Device
from gateway.polling.plan import Span

log = logging.getLogger(__name__)

_STOPPING = "the bus is stopping or reloading"


class PendingCommand:
    """It has the bus for a turn at a time. It needs more than one if the device does not answer
    its first request, or if a written value takes its time to read back."""

    def __init__(
        self,
        command: Command,
        device: Device,
        counters: Counters,
        timeout: float,
        clock: Callable[[], float],
    ) -> None:
        """Raises `Rejected`."""
        self.station = device.station
        # By unit id, since two devices of a configuration may be one on the wire.
        self.sender: Hashable = device.station.unit_id
        self.not_before = -math.inf
        self._counters = counters
        self._command = command
        self._device = device
        self._work = prepare(device, command)
        self._timeout = timeout
        self._clock = clock
        self._arrived = clock()
        self._check_wanted()
        self._loop = asyncio.get_running_loop()
        self.answer: asyncio.Future[Result] = self._loop.create_future()
        #: Whether the device may have changed by its latest turn.
        self.has_written = False
        self._gave_way_after_writing = False
        self._task: asyncio.Task[None] | None = None
        self._turn_over = self._next_turn = self._loop.create_future()

    @property
    def addresses(self) -> list[Span] | None:
        """Where its write shows. An action may change anything."""
        if self._command.kind == "call":
            return None
        tags = [self._device.tags[name] for name in self._command.tags]
        return [Span.of(field) for tag in tags for field in (tag.field, tag.write_field)]

    async def take_turn(self, link: Link) -> None:
        self._turn_over = self._loop.create_future()
        if self._task is None:
            self._task = self._loop.create_task(self._run(link))
        else:
            self._next_turn.set_result(None)
        try:
            await self._turn_over
        except asyncio.CancelledError:
            self._task.cancel()
            raise

    async def abandon(self) -> None:
        """End it without another turn. It has written nothing, or has only its read-back left."""
        if self._task is None:
            self.answer.set_result(self._command.rejected("busy", _STOPPING))
        else:
            self._next_turn.set_exception(Rejected("busy", _STOPPING))
            await self._task

    def _check_wanted(self) -> None:
        expires = self._command.expires
        if expires is not None and time.time() > expires:
            raise Rejected("expired", "the command is past its `expires`")
        if self._clock() - self._arrived > self._timeout:
            raise Rejected(
                "expired", f"the command waited for its bus longer than {self._timeout:g}s"
            )

    async def _run(self, link: Link) -> None:
        async def work(access: DeviceAccess) -> Result:
            self._check_wanted()  # spares a backlog of stale commands the wait for the link
            return await self._work(access)

        async def give_way(seconds: float) -> None:
            self.has_written = access.sent_write and not self._gave_way_after_writing
            self._gave_way_after_writing = access.sent_write
            self.not_before = self._clock() + seconds
            self._next_turn = self._loop.create_future()
            self._turn_over.set_result(None)
            await self._next_turn

        access = DeviceAccess(link, self._device, self._check_wanted, give_way, self._counters)
        try:
            outcome = await carry_out(work, access)
            self.has_written = access.sent_write
            self.answer.set_result(self._command.result(outcome))
            self._log(outcome)
        finally:
            if not self._turn_over.done():
                self._turn_over.set_result(None)

    def _log(self, outcome: Result) -> None:
        command = self._command
        if command.kind == "get":
            return
        tags = [self._device.tags[name] for name in command.tags if command.kind == "set"]
        if any(it.dangerous or not it.readable for it in tags):  # its value may be a password
            detail = outcome.get("error", "")
        else:
            detail = outcome.get("message") or outcome.get("value", "")
        subject = f"{command.kind} {command.device}/{command.name}"
        log.info("%s: %s%s", subject, outcome["status"], f" ({detail})" if detail != "" else "")
