"""The gateway's real buses on the virtual clock, run as `Service` runs them."""

import asyncio
import contextlib
import logging
from unittest import mock

from gateway.buses import Buses
from tests.explore.clock import VirtualLoop

COMMAND_TIMEOUT = 10.0


class Process:
    def __init__(self, world, lines, devices, listener):
        self.buses = Buses(listener, lambda bus: lines[bus.port], started=world.now)
        self._world = world
        self._reloads = asyncio.Queue()
        self._others = asyncio.all_tasks()
        self._task = asyncio.create_task(self._run())
        self._reloads.put_nowait(devices)

    async def reload(self, devices):
        self._reloads.put_nowait(devices)
        await self._reloads.join()

    async def started(self):
        await self._reloads.join()

    async def stop(self):
        self._reloads.put_nowait(None)
        await self._task

    async def kill(self):
        """Nothing that it does from here on is seen."""
        for master in self.buses._masters.values():
            master._reports._waiting.clear()
        await cancel_all_but(self._others)

    async def _run(self):
        async with asyncio.TaskGroup() as tasks:
            while devices := await self._reloads.get():
                await self.buses.retire(devices)
                self.buses.start(devices, COMMAND_TIMEOUT, tasks)
                self._reloads.task_done()
            await self.buses.stop()
            await self.buses.settle(2.0)


async def cancel_all_but(others):
    tasks = asyncio.all_tasks() - others
    for task in sorted(tasks, key=hash):
        task.cancel()
    await asyncio.wait(tasks)


class _Tracebacks(logging.Handler):
    def __init__(self, complain):
        super().__init__()
        self._complain = complain

    def emit(self, record):
        if record.exc_info or record.name == "asyncio":
            self._complain("an unexpected error", self.format(record))


def run_virtually(world, main, complain):
    """Runs a coroutine on the world's clock. `complain` gets each error that is logged."""
    root, handler = logging.getLogger(), _Tracebacks(complain)
    with contextlib.ExitStack() as stack:
        root.addHandler(handler)
        stack.callback(root.removeHandler, handler)
        stack.enter_context(mock.patch("time.time", world.wall_clock))
        stack.enter_context(mock.patch("time.time_ns", world.wall_clock_ns))
        runner = stack.enter_context(asyncio.Runner(loop_factory=lambda: VirtualLoop(world)))
        return runner.run(main)
