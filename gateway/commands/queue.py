"""The commands that wait for one bus, and whose turn it is. Times are handed in.

Each device has its own queue, in order of arrival. Among the devices the oldest command goes first,
unless its device is silent or has had much of the bus. While polls are kept waiting, the commands
together get half of the time. Each client of a shared bus has a queue too, and all the clients
together count as one device.
"""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Callable, Hashable
from typing import Generic, Protocol, TypeVar

from gateway.bus.state import WireState
from gateway.plant import Station

MAX_WAITING = 1000  # for each device
_ALL_SHARE, _DEVICE_SHARE = 0.5, 0.25
_BURST = 0.5  # seconds of the bus that may be had in one go, before a share holds
_LONGEST_GAP_FOR_POLLS = 0.25


class Waiting(Protocol):
    @property
    def station(self) -> Station: ...
    @property
    def sender(self) -> Hashable:
        """Whose queue it waits in: a unit id for a command, and anything else for a client."""

    @property
    def not_before(self) -> float: ...


C = TypeVar("C", bound=Waiting)


class _Share:
    """A share of a bus's time. After using t seconds, the user waits until t / share has passed."""

    def __init__(self, part: float) -> None:
        self._part = part
        #: From when on more may be used.
        self.free_at = -math.inf

    def use(self, started: float, now: float, at_most: float) -> None:
        """Nobody waits longer than `at_most` for it, however long it took."""
        credit_from = started - _BURST * (1 / self._part - 1)
        paid_at = max(self.free_at, credit_from) + (now - started) / self._part
        self.free_at = min(paid_at, now + at_most)


class CommandQueue(Generic[C]):
    """`held` says whether a device's commands must wait for one of its polls to end."""

    def __init__(self, wire: WireState, held: Callable[[Station], bool]) -> None:
        self._wire = wire
        self._held = held
        self._arrivals = itertools.count()
        self._queues: dict[Hashable, deque[tuple[int, C]]] = {}
        self._shares: defaultdict[int | None, _Share] = defaultdict(lambda: _Share(_DEVICE_SHARE))
        self._all = _Share(_ALL_SHARE)
        self._spared_until: dict[int, float] = {}  # by unit, from the clients
        self._ended_at, self._took = -math.inf, 0.0  # of the last one that kept polls waiting

    def __len__(self) -> int:
        return sum(map(len, self._queues.values()))

    def add(self, command: C) -> bool:
        queue = self._queues.setdefault(command.sender, deque())
        if len(queue) >= MAX_WAITING:
            return False
        queue.append((next(self._arrivals), command))
        return True

    def next(self, now: float) -> tuple[C | None, float]:
        """The command whose turn it is; or else None, and when to ask again.

        A command stays first in its queue until it is removed, so it may take several turns.
        """
        if not self._queues:
            return None, math.inf
        ready, wake_at = [], math.inf
        for queue in self._queues.values():
            arrival, command = queue[0]
            unit, key = command.station.unit_id, _share_key(command)
            if self._held(command.station):
                continue
            silent = unit in self._wire.silent
            demanding = silent or self._shares[key].free_at > now
            free_at = self._all.free_at
            if silent:
                free_at = max(free_at, self._ended_at + self._took)
            elif not demanding:  # a device within its share does not wait for others' use
                free_at = min(free_at, self._ended_at + min(self._took, _LONGEST_GAP_FOR_POLLS))
            if key is None:
                free_at = max(free_at, self._spared_until.get(unit, free_at))
            free_at = max(free_at, command.not_before, self._wire.ready_at(command.station))
            if free_at <= now:
                ready.append((demanding, arrival, command))
            wake_at = min(wake_at, free_at)
        return (min(ready)[2] if ready else None), wake_at

    def used(self, command: C, started: float, now: float, *, polls_waiting: bool) -> None:
        at_most = max(command.station.timeout, 1.0)
        self._shares[key := _share_key(command)].use(started, now, at_most)
        if key is None and (ready_at := self._wire.ready_at(command.station)) > now:
            # The unit has to rest after a request that it did not answer, which holds up its polls.
            self._spared_until[command.station.unit_id] = ready_at + 2 * (ready_at - started)
        if polls_waiting:
            self._all.use(started, now, at_most)
            self._ended_at, self._took = now, min(now - started, at_most)

    def remove(self, command: C) -> None:
        queue = self._queues[command.sender]
        assert queue[0][1] is command, "a device's commands end in the order of their arrival"
        queue.popleft()
        if not queue:
            del self._queues[command.sender]

    def drain(self, keep: C | None) -> list[C]:
        """Remove and return all but `keep`, in order of arrival."""
        entries = sorted(it for queue in self._queues.values() for it in queue)
        self._queues = {it[1].sender: deque([it]) for it in entries if it[1] is keep}
        return [command for _, command in entries if command is not keep]


def _share_key(command: Waiting) -> int | None:
    """The unit id whose share it uses, or None for that of the clients."""
    return command.sender if isinstance(command.sender, int) else None
