"""Whose turn it is on a bus. Times are handed in, and nothing here waits.

A turn is one request. Turns go alternately to the job that has waited longest, so that nothing
starves, and to the job with the shortest interval, so that a long poll does not hold up a fast one.
"""

import heapq
import itertools
import math
from collections import defaultdict, deque
from typing import Generic, TypeVar


class Job:
    """Something that recurs. With an interval of 0 it recurs at once, and is never urgent."""

    def __init__(self, interval: float, due: float) -> None:
        self.interval = interval
        self.due = due
        self.turns_from = due
        self.ticket: int | None = None  # the one schedule entry that still counts

    def advance(self, now: float) -> int:
        """Move `due` to the next slot after `now`, and return how many were missed on the way."""
        if not self.interval:
            self.due = now
            return 0
        missed = math.floor((now - self.due) / self.interval) if now > self.due else 0
        self.due += (missed + 1) * self.interval
        return missed


J = TypeVar("J", bound=Job)


class Schedule(Generic[J]):
    def __init__(self) -> None:
        self._tickets = itertools.count()
        self._waiting: list[tuple[float, int, J]] = []
        self._ready: dict[float, deque[tuple[float, int, J]]] = defaultdict(deque)  # by interval
        self._urgent_turn = False

    @property
    def wake_at(self) -> float:
        """When a job next wants a turn, which may be in the past."""
        for queue in self._ready.values():
            if any(ticket == job.ticket for _, ticket, job in queue):
                return -math.inf
        return self._waiting[0][0] if self._waiting else math.inf

    def put(self, job: J, at: float) -> None:
        """Give the job turns from `at` on, in place of any that it had."""
        job.ticket, job.turns_from = next(self._tickets), at
        heapq.heappush(self._waiting, (at, job.ticket, job))

    def remove(self, job: J) -> None:
        job.ticket = None

    def next(self, now: float) -> J | None:
        """The job whose turn it is. It keeps its place until it is put again or removed."""
        while self._waiting and self._waiting[0][0] <= now:
            entry = heapq.heappop(self._waiting)
            self._ready[entry[2].interval].append(entry)
        heads = []
        for queue in self._ready.values():
            while queue and queue[0][1] != queue[0][2].ticket:
                queue.popleft()
            if queue:
                heads.append(queue[0])
        if len(heads) < 2:
            return heads[0][2] if heads else None
        self._urgent_turn = not self._urgent_turn
        if self._urgent_turn:
            return min(heads, key=lambda entry: entry[2].interval or math.inf)[2]
        return min(heads)[2]
