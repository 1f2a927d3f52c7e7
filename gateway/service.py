"""Builds the parts from a configuration, runs them, and swaps them on a reload."""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from gateway.bus import Exchange
from gateway.commands.command import Command, Result
from gateway.commands.dispatcher import Dispatcher
from gateway.config import Config
from gateway.outputs.interface import Gateway, Output
from gateway.outputs.topics.publisher import Companion, Publisher
from gateway.plant import Bus, by_bus
from gateway.polling.health import Health
from gateway.polling.poller import Poller
from gateway.polling.report import Report

log = logging.getLogger(__name__)

_SETTLE_AT_STOP = 2.0


class _Recipe(NamedTuple):
    #: An output is replaced on a reload if these differ.
    settings: object
    build: Callable[[Config, Gateway], Output]


class _Running(NamedTuple):
    settings: object
    output: Output
    task: asyncio.Task[None]


class Service:
    def __init__(self, config: Config) -> None:
        self.config = config
        #: Set once every part has been started. That waits for no broker and no device.
        self.started = asyncio.Event()
        self._dispatcher = Dispatcher(config.command_timeout)
        self._pollers: dict[Bus, Poller] = {}
        self._late_replies: dict[object, dict[int, float]] = {}  # of stopped buses, by place
        self._outputs: dict[str, _Running] = {}
        self._failed_outputs: set[str] = set()
        self._orders: asyncio.Queue[Config | None] = asyncio.Queue()

    async def run(self) -> None:
        """Until `stop`."""
        async with asyncio.TaskGroup() as tasks:
            await self._apply(self.config, tasks)
            self.started.set()
            while config := await self._orders.get():
                await self._apply(config, tasks)
                log.info("reloaded %s", config.path)
            await asyncio.gather(*(poller.stop() for poller in self._pollers.values()))
            for running in self._outputs.values():
                running.output.stop()
            await asyncio.gather(
                *(it.link.settle(_SETTLE_AT_STOP) for it in self._pollers.values())
            )

    def reload(self, config: Config) -> None:
        """Buses and outputs that are the same in `config` go on undisturbed."""
        self._orders.put_nowait(config)

    def stop(self) -> None:
        self._orders.put_nowait(None)

    def submit(self, command: Command) -> asyncio.Future[Result]:
        return self._dispatcher.submit(command)

    def republish(self) -> None:
        for poller in self._pollers.values():
            poller.republish()

    def stats(self) -> dict[str, Any]:
        stats = {"buses": {bus.name: poller.stats() for bus, poller in self._pollers.items()}}
        for running in self._outputs.values():
            stats |= running.output.stats()
        return stats

    def health(self) -> Mapping[str, Health]:
        return {
            name: it for poller in self._pollers.values() for name, it in poller.health().items()
        }

    def exchanges(self) -> Mapping[str, Sequence[Exchange]]:
        return {bus.name: poller.link.recent for bus, poller in self._pollers.items()}

    def stalled(self) -> list[str]:
        return [bus.name for bus, poller in self._pollers.items() if poller.stalled()]

    async def _apply(self, config: Config, tasks: asyncio.TaskGroup) -> None:
        buses = by_bus(config.devices)
        stale = [bus for bus, poller in self._pollers.items() if poller.devices != buses.get(bus)]
        await asyncio.gather(*(self._pollers[bus].stop() for bus in stale))
        for bus in stale:
            self._late_replies[bus.place] = self._pollers.pop(bus).link.barred_until
        await asyncio.sleep(0)  # the answers to their commands reach the outputs that asked

        self.config = config
        self._swap_outputs(_recipes(config), tasks)
        for bus, devices in buses.items():
            if bus not in self._pollers:
                poller = self._pollers[bus] = Poller(bus, devices, self._report)
                poller.link.barred_until |= self._late_replies.pop(bus.place, {})
                tasks.create_task(poller.run())
        self._dispatcher.timeout = config.command_timeout
        self._dispatcher.route(self._pollers.values())

    def _swap_outputs(self, recipes: Mapping[str, _Recipe], tasks: asyncio.TaskGroup) -> None:
        """A new output takes reports at once, and runs when the one it replaces has ended."""
        old, self._outputs = self._outputs, {}
        for name, recipe in recipes.items():
            before = old.get(name)
            if before and before.settings == recipe.settings and not before.task.done():
                self._outputs[name] = old.pop(name)
                continue
            try:
                self._outputs[name] = self._start_output(name, recipe, before, tasks)
            except Exception:
                log.exception("the %s output cannot be started", name)
        for running in old.values():
            running.output.stop()
        self._tell_outputs(lambda output: output.configure(self.config.devices))

    def _start_output(
        self, name: str, recipe: _Recipe, before: _Running | None, tasks: asyncio.TaskGroup
    ) -> _Running:
        output = recipe.build(self.config, self)
        if before and isinstance(output, Publisher) and isinstance(before.output, Publisher):
            output.succeed(before.output)
        for poller in self._pollers.values():
            poller.poll_now()  # a new output knows no values, and an interval may be long
        task = tasks.create_task(_run_output(name, output, before and before.task))
        return _Running(recipe.settings, output, task)

    def _report(self, report: Report) -> None:
        self._tell_outputs(lambda output: output.report(report))

    def _tell_outputs(self, tell: Callable[[Output], None]) -> None:
        for name, running in self._outputs.items():
            try:
                tell(running.output)
            except Exception:
                if name not in self._failed_outputs:
                    self._failed_outputs.add(name)
                    log.exception("the %s output met an unexpected error", name)


async def _run_output(name: str, output: Output, predecessor: asyncio.Task[None] | None) -> None:
    if predecessor:
        await predecessor
    try:
        await output.run()
    except Exception:
        log.exception("the %s output has stopped; a reload starts it again", name)


def _recipes(config: Config) -> dict[str, _Recipe]:
    broker = config.id, config.mqtt, config.spool, config.state_dir
    recipes = {"mqtt": _Recipe((broker, config.home_assistant), _publisher)}
    if config.sparkplug:
        recipes["sparkplug"] = _Recipe((broker, config.sparkplug), _edge_node)
    if config.web:
        recipes["web"] = _Recipe((config.id, config.web), _status_server)
    return recipes


# An output that is off is never imported, so it costs nothing and its extra need not be there.


def _publisher(config: Config, gateway: Gateway) -> Output:
    companions: list[Companion] = []
    if config.home_assistant:
        from gateway.outputs.home_assistant import HomeAssistant

        companions.append(HomeAssistant(config, gateway))
    return Publisher(config, gateway, companions)


def _edge_node(config: Config, gateway: Gateway) -> Output:
    from gateway.outputs.sparkplug import EdgeNode

    return EdgeNode(config, gateway)


def _status_server(config: Config, gateway: Gateway) -> Output:
    from gateway.outputs.web import StatusServer

    return StatusServer(config, gateway)
