"""Builds the parts from a configuration, runs them, and swaps them on a reload."""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from gateway.bus import Exchange
from gateway.buses import Buses
from gateway.commands.command import Command, Result
from gateway.commands.shared import Client
from gateway.config import Config, load_config
from gateway.modbus.framing import Frame
from gateway.mqtt.outboxes import Outboxes, taken
from gateway.outputs.interface import Gateway, Output
from gateway.outputs.topics.publisher import Companion, Publisher
from gateway.plant import keep_unchanged
from gateway.polling.health import Health
from gateway.polling.report import Report

log = logging.getLogger(__name__)

_SETTLE_AT_STOP = 2.0


class _OutputSpec(NamedTuple):
    #: An output is replaced on a reload if these differ.
    settings: object
    build: Callable[[Config, Gateway, Outboxes], Output]


class _Running(NamedTuple):
    settings: object
    output: Output
    task: asyncio.Task[None]


class Service:
    def __init__(self, config: Config) -> None:
        self.config = config
        #: Set once every part has been started. That waits for no broker and no device.
        self.started = asyncio.Event()
        #: Whether `read_again` is at work.
        self.reading = False
        self._buses = Buses(self._report)
        self._outputs: dict[str, _Running] = {}
        self._failed_outputs: set[str] = set()
        self._output_tasks: set[asyncio.Task[None]] = set()
        self._reloads: asyncio.Queue[tuple[Config, asyncio.Future[bool]] | None] = asyncio.Queue()
        self._stopping = asyncio.Event()
        self._tasks = asyncio.TaskGroup()
        self._outboxes = Outboxes(self._tasks)

    async def run(self) -> None:
        """Run until `stop`. If another process holds this id's spool, wait for it to end first."""
        try:
            if await self._outboxes.wait_for_claim(self.config, self._stopping):
                async with self._tasks:
                    await self._serve()
        finally:
            self._outboxes.release()

    async def read_again(self) -> Config:
        """Load the file again, for `reload`. Raises `ConfigError`, and may be cancelled.

        All the work that takes long for a large file is done here, in threads, so no poll waits.
        """
        self.reading = True
        try:
            config = await asyncio.to_thread(load_config, self.config.path, "run")
            devices = await asyncio.to_thread(keep_unchanged, self.config.devices, config.devices)
            await self._buses.prepare(devices)
            for running in list(self._outputs.values()):
                await asyncio.to_thread(running.output.prepare, devices)
            return replace(config, devices=devices)
        finally:
            self.reading = False

    async def _serve(self) -> None:
        await self._apply(self.config)
        self.started.set()
        while queued := await self._reloads.get():
            config, outcome = queued
            if claimed := self._outboxes.claim(config):
                await self._apply(config)
                log.info("reloaded %s", config.path)
            else:
                log.error("%s; not reloaded", taken(config))
            outcome.set_result(claimed)
        await self._buses.stop()
        for running in self._outputs.values():
            running.output.stop()
        self._tasks.create_task(self._buses.settle(_SETTLE_AT_STOP))
        await asyncio.gather(*self._output_tasks)
        await self._outboxes.close()

    def reload(self, config: Config) -> asyncio.Future[bool]:
        """Buses and outputs that are the same in `config` go on undisturbed. The result is True
        once it is in force, and False if another process has its state."""
        outcome: asyncio.Future[bool] = asyncio.Future()
        self._reloads.put_nowait((config, outcome))
        return asyncio.shield(outcome)

    def stop(self) -> None:
        self._stopping.set()
        self._reloads.put_nowait(None)

    def submit(self, command: Command) -> asyncio.Future[Result]:
        return self._buses.submit(command)

    def relay(
        self, bus: str, client: Client, frame: Frame, arrived: float
    ) -> asyncio.Future[bytes | None]:
        return self._buses.relay(bus, client, frame, arrived)

    def republish(self) -> None:
        self._buses.republish()

    def stats(self) -> dict[str, Any]:
        stats = {"buses": self._buses.stats()}
        for running in self._outputs.values():
            stats |= running.output.stats()
        return stats

    def health(self) -> Mapping[str, Health]:
        return self._buses.health()

    def exchanges(self) -> Mapping[str, Sequence[Exchange]]:
        return self._buses.exchanges()

    def stalled(self) -> list[str]:
        return self._buses.stalled()

    async def _apply(self, config: Config) -> None:
        await self._buses.retire(config.devices)
        await asyncio.sleep(0)  # the answers to their commands reach the outputs that asked
        self.config = config
        self._swap_outputs(_output_specs(config))
        self._buses.start(config.devices, config.command_timeout, self._tasks)

    def _swap_outputs(self, specs: Mapping[str, _OutputSpec]) -> None:
        """A new output takes reports at once, and runs when the one it replaces has ended."""
        old, self._outputs = self._outputs, {}
        for name, spec in specs.items():
            before = old.get(name)
            if before and before.settings == spec.settings and not before.task.done():
                self._outputs[name] = old.pop(name)
                continue
            try:
                self._outputs[name] = self._start_output(name, spec, before)
            except Exception:
                log.exception("the %s output cannot be started", name)
        for running in old.values():
            running.output.stop()
        for name, running in self._outputs.items():
            try:
                running.output.configure(self.config.devices)
            except Exception:
                self._output_failed(name)

    def _start_output(self, name: str, spec: _OutputSpec, before: _Running | None) -> _Running:
        output = spec.build(self.config, self, self._outboxes)
        if before:
            output.take_over(before.output)
        self._buses.poll_now()  # a new output knows no values, and an interval may be long
        # It waits for every earlier output of its kind, since one may still be using the outbox.
        earlier = [it for it in self._output_tasks if it.get_name() == name]
        task = self._tasks.create_task(_run_output(name, output, earlier), name=name)
        self._output_tasks.add(task)
        task.add_done_callback(self._output_tasks.discard)
        return _Running(spec.settings, output, task)

    def _report(self, report: Report) -> None:
        for name, running in self._outputs.items():
            try:
                running.output.report(report)
            except Exception:
                self._output_failed(name)

    def _output_failed(self, name: str) -> None:
        """Logged once, since the same error may come with every poll."""
        if name not in self._failed_outputs:
            self._failed_outputs.add(name)
            log.exception("the %s output met an unexpected error", name)


async def _run_output(name: str, output: Output, earlier: Sequence[asyncio.Task[None]]) -> None:
    await asyncio.gather(*earlier)
    try:
        await output.run()
    except Exception:
        log.exception("the %s output has stopped; a reload starts it again", name)


def _output_specs(config: Config) -> dict[str, _OutputSpec]:
    broker = config.id, config.mqtt, config.spool, config.state_dir
    specs = {"mqtt": _OutputSpec((broker, config.home_assistant), _publisher)}
    if config.sparkplug:
        specs["sparkplug"] = _OutputSpec((broker, config.sparkplug), _edge_node)
    if config.web:
        specs["web"] = _OutputSpec((config.id, config.web), _status_server)
    if shares := config.shares:
        servers = {bus: (it.listen, it.writes) for bus, it in shares.items()}
        specs["share"] = _OutputSpec(servers, _share_servers)
    return specs


# An output that is off is never imported, so it costs nothing and its extra need not be there.


def _publisher(config: Config, gateway: Gateway, outboxes: Outboxes) -> Output:
    companions: list[Companion] = []
    if config.home_assistant:
        from gateway.outputs.home_assistant import HomeAssistant

        companions.append(HomeAssistant(config, gateway))
    return Publisher(config, gateway, outboxes, companions)


def _edge_node(config: Config, gateway: Gateway, outboxes: Outboxes) -> Output:
    from gateway.outputs.sparkplug import EdgeNode

    return EdgeNode(config, gateway, outboxes)


def _status_server(config: Config, gateway: Gateway, outboxes: Outboxes) -> Output:
    from gateway.outputs.web import StatusServer

    return StatusServer(config, gateway)


def _share_servers(config: Config, gateway: Gateway, outboxes: Outboxes) -> Output:
    from gateway.outputs.share import ShareServers

    return ShareServers(config.shares, gateway)
