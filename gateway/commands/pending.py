"""A command from its acceptance to its answer."""

import asyncio
import logging
import time
from collections.abc import Callable

from gateway.action import Rejected
from gateway.bus import Link
from gateway.commands.access import DeviceAccess
from gateway.commands.command import Command, Result, carry_out, prepare
from gateway.plant import Device
from gateway.polling.plan import Span

log = logging.getLogger(__name__)

_STOPPING = "the bus is stopping or reloading"


class PendingCommand:
    """It has the bus for a turn at a time. It needs more than one only if the device does not
    answer its first request: nothing has happened yet, so others may go before it tries again."""

    def __init__(
        self, command: Command, device: Device, timeout: float, clock: Callable[[], float]
    ) -> None:
        """Raises `Rejected`."""
        self.station = device.station
        self._command = command
        self._device = device
        self._work = prepare(device, command)
        self._timeout = timeout
        self._clock = clock
        self._arrived = clock()
        self._check_wanted()
        self._loop = asyncio.get_running_loop()
        self.answer: asyncio.Future[Result] = self._loop.create_future()
        #: Whether it may have changed something in the device.
        self.has_written = False
        self._task: asyncio.Task[None] | None = None
        self._turn_over = self._next_turn = self._loop.create_future()

    @property
    def addresses(self) -> list[Span] | None:
        """Where its write shows. An action may change anything."""
        if self._command.kind == "call":
            return None
        tag = self._device.tags[self._command.name]
        return [Span.of(tag.field), Span.of(tag.write_field)]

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
        """In place of its next turn. It has written nothing, or it would not be waiting."""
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

    async def _give_way(self) -> None:
        self._next_turn = self._loop.create_future()
        self._turn_over.set_result(None)
        await self._next_turn

    async def _run(self, link: Link) -> None:
        async def work(access: DeviceAccess) -> Result:
            self._check_wanted()  # spares a backlog of stale commands the wait for the link
            return await self._work(access)

        access = DeviceAccess(link, self._device, self._check_wanted, self._give_way)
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
        tag = self._device.tags[command.name] if command.kind == "set" else None
        if tag and (tag.dangerous or not tag.readable):  # its value may be a password
            detail = outcome.get("error", "")
        else:
            detail = outcome.get("message") or outcome.get("value", "")
        subject = f"{command.kind} {command.device}/{command.name}"
        log.info("%s: %s%s", subject, outcome["status"], f" ({detail})" if detail != "" else "")
