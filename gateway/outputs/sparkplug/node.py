"""The edge node as an output: its connection, its life and death, and the commands it takes."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import aiomqtt

from gateway.commands.command import Command, Result
from gateway.config import Config
from gateway.mqtt.connection import Connection, Incoming
from gateway.mqtt.outbox import Outbox
from gateway.mqtt.session import Session
from gateway.mqtt.spool import spool_for
from gateway.outputs.interface import Gateway
from gateway.outputs.sparkplug import commands, payloads
from gateway.outputs.sparkplug.device_state import DeviceState
from gateway.outputs.sparkplug.history import Delivery, History
from gateway.outputs.sparkplug.host import PrimaryHost
from gateway.outputs.sparkplug.ignored import Ignored, IgnoredMessages
from gateway.outputs.sparkplug.metrics import Stamped, StampedSamples, declare
from gateway.outputs.sparkplug.publication import SEQUENCE, Publication, Topics, now
from gateway.plant import Device
from gateway.polling.report import Report

log = logging.getLogger(__name__)

_FLUSH_TIMEOUT = 2.0
_FIRST_POLL_PATIENCE = 60.0
_REBIRTH_SPACING = 0.25


class EdgeNode:
    def __init__(self, config: Config, gateway: Gateway) -> None:
        assert config.sparkplug is not None
        mqtt = self._settings = config.mqtt
        self._gateway = gateway
        self._topics = Topics(config.sparkplug.group, str(config.id))
        host = config.sparkplug.primary_host
        self._host = PrimaryHost(host) if host else None
        self._devices: dict[str, DeviceState] = {}
        self._outbox = Outbox("sparkplug", spool_for(config, ".sparkplug.spool"))
        self._history = History(self._outbox, self._devices)
        client_id = f"{mqtt.client_id}-sparkplug"
        self._session = Session(mqtt, client_id, self._will, self._serve, self._heard)
        self._publication: Publication | None = None
        self._bd_seq = -1
        self._ignored = IgnoredMessages()
        self._reported = asyncio.Event()
        self._rebirth_wanted = asyncio.Event()
        self._stopping = asyncio.Event()

    def configure(self, devices: Mapping[str, Device]) -> None:
        declared = declare(devices)
        changed = declared != {name: state.metrics for name, state in self._devices.items()}
        for name, state in list(self._devices.items()):
            if state.metrics == declared.get(name):
                state.device = devices[name]
            else:
                del self._devices[name]
                if self._publication:
                    self._publication.bury(name)
        for name, metrics in declared.items():
            self._devices.setdefault(name, DeviceState(devices[name], metrics))
        if changed and self._publication:
            self._publication.birth(self._devices.values())

    def report(self, report: Report) -> None:
        state = self._devices[report.device]
        self._tell(state, state.take(report))
        self._reported.set()

    def stats(self) -> dict[str, Any]:
        return {
            "sparkplug": {
                "connected": self._session.connection is not None,
                "fault": self._session.fault,
                "refused": self._session.refusals.count,
                "born": self._publication is not None,
                "primary_host_online": self._host.online if self._host else None,
                "ignored": self._ignored.count,
                "obsolete": self._history.obsolete,
                "spool": self._outbox.stats(),
            }
        }

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._session.run())
                keeping = tasks.create_task(self._outbox.keep())
                await self._stopping.wait()
                await self._flush()
                await self._session.stop(self._die)
                keeping.cancel()
        finally:
            await self._outbox.close()

    def stop(self) -> None:
        self._stopping.set()

    def _tell(self, state: DeviceState, samples: StampedSamples) -> None:
        if samples:
            if self._settings.qos:
                self._history.record(state, samples)
            if self._publication:
                self._publication.update(state, samples)

    async def _flush(self) -> None:
        deadline = time.monotonic() + _FLUSH_TIMEOUT
        while self._publication and time.monotonic() < deadline:
            await asyncio.sleep(0.02)  # first, for the values that follow a last write
            if not self._outbox.backlog:
                return

    def _will(self) -> aiomqtt.Will:
        self._bd_seq = (self._bd_seq + 1) % SEQUENCE
        return aiomqtt.Will(self._topics("NDEATH"), payloads.node_death(self._bd_seq), qos=1)

    def _die(self, connection: Connection) -> asyncio.Future[None]:
        self._fall_silent()
        return connection.send(self._topics("NDEATH"), payloads.node_death(self._bd_seq))

    def _fall_silent(self) -> None:
        if self._publication:
            self._publication.open = False
            self._publication = None

    async def _serve(self, connection: Connection) -> None:
        # tck-id-payloads-ndeath-will-message-publisher-disconnect-mqtt50
        connection.keep_will = True
        filters = [self._topics("NCMD"), self._topics("DCMD", "+")]
        filters += [self._host.topic] if self._host else []
        try:
            await connection.listen(filters)
            if self._host:
                log.info("sparkplug: waiting for the primary host %s", self._host.name)
                await self._host.arrival()
            if self._stopping.is_set():
                await asyncio.Future()  # until cancelled: no birth may follow the last NDEATH
            await self._live(connection)
        finally:
            self._fall_silent()
            if self._host:
                self._host.forget()

    async def _live(self, connection: Connection) -> None:
        """From the birth until the primary host goes offline."""
        publication = Publication(self._topics, self._bd_seq, partial(connection.send, qos=0))
        self._publication = publication
        self._rebirth_wanted.clear()
        publication.birth(self._devices.values())
        log.info("sparkplug: born as %s/%s", self._topics.group, self._topics.node)
        work = [self._answer_rebirths(publication)]
        if self._settings.qos:
            delivery = Delivery(self._history, publication)
            # A DCMD without a device is nobody's topic, so subscribing to it replays nothing.
            round_trip = partial(connection.ask_for, [self._topics("DCMD")])
            work += [delivery.prove(round_trip), self._deliver(delivery, connection.window)]
        async with asyncio.TaskGroup() as tasks:
            workers = [tasks.create_task(it) for it in work]
            if self._host:
                await self._host.departure()
                log.warning("sparkplug: the primary host %s is offline", self._host.name)
                await self._die(connection)
                for worker in workers:
                    worker.cancel()

    async def _answer_rebirths(self, publication: Publication) -> None:
        while await self._rebirth_wanted.wait():
            self._rebirth_wanted.clear()
            publication.birth(self._devices.values())
            await asyncio.sleep(_REBIRTH_SPACING)  # a burst of requests gets one more answer

    async def _deliver(self, delivery: Delivery, window: int) -> None:
        """History needs its device's birth, which should have the values of a first poll."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_POLL_PATIENCE):
                while not all(state.known for state in self._devices.values()):
                    self._reported.clear()
                    await self._reported.wait()
        await self._outbox.deliver(delivery.send, window)

    def _heard(self, message: Incoming) -> None:
        try:
            if self._host and message.topic == self._host.topic:
                self._host.hear(message.payload)
            elif message.retained:
                raise Ignored("a retained command is never run")
            elif not self._publication:
                raise Ignored("the node is not born")
            elif message.topic != self._topics("NCMD"):
                self._write(message.topic.removeprefix(self._topics("DCMD", "")), message.payload)
            elif commands.wants_rebirth(message.payload):
                self._rebirth_wanted.set()
        except Ignored as why:
            self._ignored.add(message.topic, str(why))

    def _write(self, device: str, payload: bytes) -> None:
        state = self._devices.get(device)
        if state is None:
            raise Ignored("there is no such device")
        if not state.alive:
            raise Ignored("the device is offline")
        for command in commands.writes(payload, state.device, state.metrics):
            self._gateway.submit(command).add_done_callback(partial(self._written, state, command))

    def _written(self, state: DeviceState, command: Command, done: asyncio.Future[Result]) -> None:
        """A DCMD has no answer but the tag's value, so that follows whatever the outcome."""
        result, device, name = done.result(), state.device, command.name
        if result["status"] == "rejected":
            why = f"cannot set {name}: {result['message']}"
            self._ignored.add(self._topics("DCMD", state.name), why)
        elif device.tags[name].readable and not device.station.broadcast:
            read = self._gateway.submit(Command(device.name, "get", name))
            read.add_done_callback(lambda it: self._show(state, name, it.result()))
        elif result["status"] == "ok":
            self._show(state, name, {**result, "quality": "good"})

    def _show(self, state: DeviceState, name: str, result: Result) -> None:
        if "quality" in result and self._devices.get(state.name) is state:
            sample = Stamped(now(), result["value"], result["quality"])
            self._tell(state, state.take_aside(name, sample))
