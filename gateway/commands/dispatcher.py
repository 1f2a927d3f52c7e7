"""The one way in for commands, from any output: checked, remembered by id, and queued."""

import asyncio
import hashlib
import json
import logging
import reprlib
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from gateway.action import Rejected
from gateway.bus import Link
from gateway.commands.access import DeviceAccess
from gateway.commands.command import Command, Result, Work, carry_out, prepare
from gateway.plant import Device
from gateway.polling.poller import MAX_WAITING_COMMANDS, Poller
from gateway.suggestions import nearest_hint

log = logging.getLogger(__name__)

ID_LIFETIME = 600.0
MAX_REMEMBERED_IDS = 20_000


class _Remembered(NamedTuple):
    content: bytes
    answer: asyncio.Future[Result]
    until: float


class Dispatcher:
    def __init__(self, timeout: float, clock: Callable[[], float] = time.monotonic) -> None:
        #: How long a command may wait for its bus.
        self.timeout = timeout
        self._clock = clock
        self._routes: dict[str, tuple[Device, Poller]] = {}
        self._remembered: OrderedDict[tuple[str, str | int], _Remembered] = OrderedDict()

    def route(self, pollers: Iterable[Poller]) -> None:
        self._routes = {it.name: (it, poller) for poller in pollers for it in poller.devices}

    def submit(self, command: Command) -> asyncio.Future[Result]:
        """The future always gets a result. It may be shared, so it is not to be cancelled."""
        answer: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        try:
            return self._accept(command, answer)
        except Rejected as error:
            answer.set_result(command.rejected(error.error, str(error)))
            return answer

    def _accept(self, command: Command, answer: asyncio.Future[Result]) -> asyncio.Future[Result]:
        if command.device not in self._routes:
            message = f"there is no device {reprlib.repr(command.device)}"
            raise Rejected("unknown_device", message + nearest_hint(command.device, self._routes))
        device, poller = self._routes[command.device]
        now = self._clock()
        key = None if command.id is None or command.kind == "get" else (device.name, command.id)
        if key and (first := self._recall(key, command, now)):
            return first

        errand = _Errand(
            command, device, prepare(device, command), answer, self.timeout, self._clock
        )
        errand.still_wanted()
        if not poller.submit(errand):
            raise Rejected(
                "busy",
                f"bus {device.bus.name} is stopping or has {MAX_WAITING_COMMANDS} commands waiting",
            )
        if key:
            self._remembered[key] = _Remembered(_content(command), answer, now + ID_LIFETIME)
        return answer

    def _recall(
        self, key: tuple[str, str | int], command: Command, now: float
    ) -> asyncio.Future[Result] | None:
        remembered = self._remembered
        while remembered and next(iter(remembered.values())).until <= now:
            remembered.popitem(last=False)
        if first := remembered.get(key):
            if first.content != _content(command):
                raise Rejected("id_reused", "this id was used for another command on this device")
            return first.answer
        if len(remembered) >= MAX_REMEMBERED_IDS:
            # Forgetting an id early could run its command twice.
            raise Rejected(
                "busy", f"{MAX_REMEMBERED_IDS} ids from the last 10 minutes are the limit"
            )
        return None


class _Errand:
    def __init__(
        self,
        command: Command,
        device: Device,
        work: Work,
        answer: asyncio.Future[Result],
        timeout: float,
        clock: Callable[[], float],
    ) -> None:
        self.station = device.station
        self._command = command
        self._device = device
        self._work = work
        self._answer = answer
        self._timeout = timeout
        self._clock = clock
        self._arrived = clock()

    def still_wanted(self) -> None:
        expires = self._command.expires
        if expires is not None and time.time() > expires:
            raise Rejected("expired", "the command is past its `expires`")
        if self._clock() - self._arrived > self._timeout:
            raise Rejected(
                "expired", f"the command waited for its bus longer than {self._timeout:g}s"
            )

    async def run(self, link: Link) -> None:
        command = self._command

        async def work(access: DeviceAccess) -> Result:
            self.still_wanted()  # spares a backlog of stale commands the wait for the link
            return await self._work(access)

        outcome = await carry_out(work, DeviceAccess(link, self._device, self.still_wanted))
        if command.kind != "get":
            tag = self._device.tags[command.name] if command.kind == "set" else None
            if tag and (tag.dangerous or not tag.readable):  # its value may be a password
                detail = outcome.get("error", "")
            else:
                detail = outcome.get("message") or outcome.get("value", "")
            subject = f"{command.kind} {command.device}/{command.name}"
            log.info("%s: %s%s", subject, outcome["status"], f" ({detail})" if detail != "" else "")
        self._answer.set_result(command.result(outcome))

    def abandon(self) -> None:
        self._answer.set_result(self._command.rejected("busy", "the bus is stopping or reloading"))


def _content(command: Command) -> bytes:
    parts = command.kind, command.name, command.value, command.quality
    return hashlib.blake2b(json.dumps(parts, sort_keys=True).encode(), digest_size=16).digest()
