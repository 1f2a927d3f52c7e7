"""An event loop on a virtual clock. The modelled plant has its own events, and goes on while the
gateway's process is paused."""

import asyncio
import heapq
import itertools
import math
import selectors

#: The wall clock at the start of a run.
EPOCH = 1_800_000_000.0
_TURN = 20e-6  # what one turn of the loop takes


class World:
    def __init__(self, rng):
        self.now = 0.0
        self.ports = []
        #: The chance of a pause at each point where the gateway looks at the clock or a port.
        self.pause_chance = 0.0
        self.longest_pause = 1.0
        #: How long the process has been paused in all.
        self.paused = 0.0
        self.pauses = 0
        self._rng = rng
        self._events = []
        self._order = itertools.count()

    def wall_clock(self):
        return EPOCH + self.now

    def wall_clock_ns(self):
        return int(self.wall_clock() * 1e9)

    def at(self, when, action, *arguments):
        heapq.heappush(self._events, (when, next(self._order), action, arguments))

    def maybe_pause(self, weight=1):
        if self._rng.random() < self.pause_chance * weight:
            self.pause(self._rng.uniform(0, self.longest_pause))

    def pause(self, seconds):
        self.paused += seconds
        self.pauses += 1
        self._run_until(self.now + seconds, lambda: False)

    def sleep(self, seconds):
        """As the loop's selector does. Returns the ports that can be read."""
        readable = []

        def woken():
            readable[:] = [it for it in self.ports if it.readable]
            return readable

        self._run_until(self.now + _TURN, lambda: False)
        if not woken() and seconds != 0:
            assert seconds is not None or self._events, "the gateway waits for nothing"
            wait = math.inf if seconds is None else math.ceil(seconds * 1000) / 1000  # as epoll
            self._run_until(self.now + wait, woken)
        return readable

    def _run_until(self, end, interrupted):
        events = self._events
        while events and events[0][0] <= end:
            when, _, action, arguments = heapq.heappop(events)
            self.now = max(self.now, when)
            action(*arguments)
            if interrupted():
                return
        self.now = end


class _Selector(selectors.SelectSelector):
    def __init__(self, loop, world):
        super().__init__()
        self._loop, self._world = loop, world

    def select(self, timeout=None):
        for port in self._world.sleep(timeout):
            self._loop.call_soon(port.notify)
        return []


class _Task(asyncio.Task):
    """asyncio keeps tasks in sets, whose order would otherwise follow their addresses."""

    def __init__(self, number, *arguments, **options):
        self.number = number
        super().__init__(*arguments, **options)

    def __hash__(self):
        return self.number


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self, world):
        self._world = world
        super().__init__(_Selector(self, world))
        numbers = itertools.count()
        self.set_task_factory(
            lambda loop, work, **options: _Task(next(numbers), work, loop=loop, **options)
        )

    def time(self):
        """The process may be paused just before or just after it reads the clock."""
        world = self._world
        world.maybe_pause()
        now = world.now
        world.maybe_pause()
        return now
