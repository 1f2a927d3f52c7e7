"""The ids of recent commands, so that one that is sent again gets its first answer."""

import asyncio
import hashlib
import json
from collections import Counter, OrderedDict
from typing import NamedTuple

from gateway.action import Rejected
from gateway.commands.command import Command, Result

LIFETIME = 600.0
MAX_IDS = 20_000
#: What each device may have in any case, so that a flood to one does not shut out the others.
RESERVED_IDS = 200


class _Remembered(NamedTuple):
    content: bytes
    answer: asyncio.Future[Result]
    until: float


class RecentIds:
    def __init__(self) -> None:
        self._remembered: OrderedDict[tuple[str, str | int], _Remembered] = OrderedDict()
        self._by_device: Counter[str] = Counter()

    def recall(self, command: Command, now: float) -> asyncio.Future[Result] | None:
        """The first answer, or None for a new command. Raises `Rejected`."""
        if command.id is None or command.kind == "get":
            return None
        remembered = self._remembered
        while remembered and next(iter(remembered.values())).until <= now:
            (device, _), _ = remembered.popitem(last=False)
            self._by_device[device] -= 1
        if first := remembered.get((command.device, command.id)):
            if first.content != _content(command):
                raise Rejected("id_reused", "this id was used for another command on this device")
            return first.answer
        if len(remembered) >= MAX_IDS and self._by_device[command.device] >= RESERVED_IDS:
            # Forgetting an id early could run its command twice.
            raise Rejected("busy", f"{MAX_IDS} ids from the last 10 minutes are the limit")
        return None

    def remember(self, command: Command, answer: asyncio.Future[Result], now: float) -> None:
        if command.id is not None and command.kind != "get":
            entry = _Remembered(_content(command), answer, now + LIFETIME)
            self._remembered[command.device, command.id] = entry
            self._by_device[command.device] += 1


def _content(command: Command) -> bytes:
    parts = command.kind, command.name, command.value, command.quality
    return hashlib.blake2b(json.dumps(parts, sort_keys=True).encode(), digest_size=16).digest()
