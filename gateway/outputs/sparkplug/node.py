"""The edge node as an output: its connection, its births and deaths, and the commands it takes."""

import asyncio
import contextlib
import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

from gateway.commands.command import Command, Result
from gateway.config import Config
from gateway.mqtt.connection import Incoming, Will
from gateway.mqtt.outboxes import Outboxes
from gateway.mqtt.sender import Sender
from gateway.mqtt.session import Session
from gateway.mqtt.stream import Stream
from gateway.outputs.interface import Gateway
from gateway.outputs.sparkplug import commands, payloads
from gateway.outputs.sparkplug.device_state import DeviceState
from gateway.outputs.sparkplug.history import Delivery, History
from gateway.outputs.sparkplug.host import PrimaryHost
from gateway.outputs.sparkplug.ignored import Ignored, IgnoredMessages
from gateway.outputs.sparkplug.metrics import Metric, Stamped, StampedSamples, declare
from gateway.outputs.sparkplug.publication import SEQUENCE, Publication, Topics, now
from gateway.plant import Device, read_only
from gateway.polling.report import Report

log = logging.getLogger(__name__)

_FLUSH_TIMEOUT = 2.0
_FIRST_POLL_TIMEOUT = 60.0
_REBIRTH_SPACING = 0.25


class EdgeNode:
    def __init__(self, config: Config, gateway: Gateway, outboxes: Outboxes) -> None:
        assert config.sparkplug is not None
        mqtt = self._settings = config.mqtt
        self._gateway = gateway
        self._topics = Topics(config.sparkplug.group, str(config.id))
        host = config.sparkplug.primary_host
        self._host = PrimaryHost(host) if host else None
        self._devices: dict[str, DeviceState] = {}
        self._declared: tuple[Mapping[str, Device], dict[str, dict[str, Metric]]] = {}, {}
        self._outbox = outboxes.get("sparkplug", config, ".sparkplug.spool")
        self._history = History(self._outbox, self._devices)
        client_id = f"{mqtt.client_id}-sparkplug"
        # tck-id-payloads-ndeath-will-message-publisher-disconnect-mqtt50
        self._session = Session(
            mqtt, client_id, self._will, self._serve, self._on_message, retain=False, keep_will=True
        )
        self._predecessor: Session | None = None
        self._stream: Stream | None = None
        self._publication: Publication | None = None
        self._bd_seq = 0
        self._skipped = 0
        self._ignored = IgnoredMessages()
        self._reported = asyncio.Event()
        self._rebirth_wanted = asyncio.Event()
        self._stopping = asyncio.Event()

    def take_over(self, predecessor: "EdgeNode") -> None:
        self._predecessor = predecessor._session
        self._session.take_over(predecessor._session)

    def prepare(self, devices: Mapping[str, Device]) -> None:
        before = self._declared[1]
        declared = declare(devices if self._settings.commands else read_only(devices))
        # Keeping the objects that are equal makes them quick to compare in `configure`.
        kept = {name: before[name] for name, it in declared.items() if it == before.get(name)}
        self._declared = devices, declared | kept

    def configure(self, devices: Mapping[str, Device]) -> None:
        prepared_for, declared = self._declared
        offered = devices if self._settings.commands else read_only(devices)
        if prepared_for is not devices:
            declared = declare(offered)
            self._declared = devices, declared
        changed = declared != {name: state.metrics for name, state in self._devices.items()}
        for name, state in list(self._devices.items()):
            if state.metrics == declared.get(name):
                state.device = offered[name]
            else:
                self._record_early(self._devices.pop(name))
                if self._publication:
                    self._publication.end_device(name)
        for name, metrics in declared.items():
            self._devices.setdefault(name, DeviceState(offered[name], metrics))
        if changed and self._publication:
            self._publication.birth(self._devices.values())

    def report(self, report: Report) -> None:
        state = self._devices[report.device]
        samples = state.take(report)
        if state.alive or not report.online:
            self._record_early(state)
        self._publish(state, samples)
        self._reported.set()

    def stats(self) -> dict[str, Any]:
        return {
            "sparkplug": {
                **self._session.stats(),
                "born": self._publication is not None,
                "primary_host_online": self._host.online if self._host else None,
                "ignored": self._ignored.count,
                "obsolete": self._history.obsolete,
                "skipped": self._skipped,
                "spool": self._outbox.stats(),
            }
        }

    async def run(self) -> None:
        if self._predecessor:  # it has ended by now, so `bdSeq` can continue from its count
            self._session.connects, self._predecessor = self._predecessor.connects, None
        if not self._stopping.is_set():
            self._outbox.unseal()
        await self._session.run(self._finish, self._send_death)

    def stop(self) -> None:
        for state in self._devices.values():
            self._record_early(state)
        self._outbox.seal()
        self._stopping.set()

    def _publish(self, state: DeviceState, samples: StampedSamples) -> None:
        published = self._publication is not None and self._publication.update(state, samples)
        self._record(state, samples, published=published)

    def _record_early(self, state: DeviceState) -> None:
        for samples in state.take_early():
            self._record(state, samples, published=False)

    def _record(self, state: DeviceState, samples: StampedSamples, *, published: bool) -> None:
        if samples and self._settings.qos:
            self._history.record(state, samples, published=published)
        elif samples and not published:
            self._skipped += 1

    async def _finish(self) -> None:
        await self._stopping.wait()
        clock = asyncio.get_running_loop().time
        deadline = clock() + _FLUSH_TIMEOUT
        while self._publication and clock() < deadline:
            await asyncio.sleep(0.02)  # before the check: a last write is followed by a value
            if self._outbox.flushed:
                return

    def _will(self) -> Will:
        """`bdSeq` rises with each CONNECT that is sent (tck-id-topics-nbirth-bdseq-increment)."""
        self._bd_seq = self._session.connects % SEQUENCE
        return Will(self._topics("NDEATH"), payloads.node_death(self._bd_seq))

    def _send_death(self, sender: Sender) -> asyncio.Future[None]:
        self._close_publication()
        stream = self._stream or sender.stream()  # the same stream, to keep the order
        return stream.send(self._topics("NDEATH"), payloads.node_death(self._bd_seq), qos=1)

    def _close_publication(self) -> None:
        if self._publication:
            self._publication.close()
            self._publication = None

    async def _serve(self, sender: Sender) -> None:
        command_topics = [self._topics("NCMD"), self._topics("DCMD", "+")] * self._settings.commands
        try:
            await self._session.listen(
                sender, [self._host.topic] if self._host else [], command_topics
            )
            if self._host:
                log.info("sparkplug: waiting for the primary host %s", self._host.name)
                await self._host.wait_online()
            if self._stopping.is_set():
                await asyncio.Future()  # until cancelled: no birth may follow the last NDEATH
            await self._run_publication(sender)
        finally:
            self._close_publication()
            self._stream = None
            if self._host:
                self._host.forget()

    async def _run_publication(self, sender: Sender) -> None:
        """Publishes the births, and then the data until the primary host goes offline."""
        self._stream = sender.stream(qos=0)
        publication = Publication(self._topics, self._bd_seq, self._stream, sender.demand)
        self._publication = publication
        self._rebirth_wanted.clear()
        publication.birth(self._devices.values())
        log.info("sparkplug: born as %s/%s", self._topics.group, self._topics.node)
        work = [self._answer_rebirths(publication)]
        if self._settings.qos:
            delivery = Delivery(self._history, publication, sender, self._settings.keepalive)
            work += [delivery.confirm(partial(self._round_trip, sender)), self._deliver(delivery)]
        async with asyncio.TaskGroup() as tasks:
            workers = [tasks.create_task(it) for it in work]
            if self._host:
                await self._host.wait_offline()
                log.warning("sparkplug: the primary host %s is offline", self._host.name)
                await self._send_death(sender)
                for worker in workers:
                    worker.cancel()

    async def _round_trip(self, sender: Sender) -> None:
        # Any request that the broker answers will do. Nobody publishes a DCMD without a device, so
        # subscribing to that topic brings no retained message.
        if self._settings.commands:
            await sender.connection.subscribe([self._topics("DCMD")])
        else:
            await sender.connection.unsubscribe(self._topics("DCMD"))

    async def _answer_rebirths(self, publication: Publication) -> None:
        while await self._rebirth_wanted.wait():
            self._rebirth_wanted.clear()
            publication.birth(self._devices.values())
            # All the requests that come during this pause get one further birth between them.
            await asyncio.sleep(_REBIRTH_SPACING)
            if publication.written:
                await asyncio.shield(publication.written)

    async def _deliver(self, delivery: Delivery) -> None:
        """Starts the outbox once each device has been polled. History can only follow a device's
        DBIRTH, and that should have real values."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_POLL_TIMEOUT):
                while not all(state.known for state in self._devices.values()):
                    self._reported.clear()
                    await self._reported.wait()
        await self._outbox.deliver(delivery)

    def _on_message(self, message: Incoming) -> None:
        try:
            if self._host and message.topic == self._host.topic:
                self._host.on_state(message.payload, self._session.stats()["url"])
            elif message.retained:
                raise Ignored("a retained command is never run")
            elif self._stopping.is_set():  # its settings and tags may no longer hold
                raise Ignored("the node is stopping or reloading")
            elif not self._publication:
                raise Ignored("the node is not born")
            elif message.topic != self._topics("NCMD"):
                self._write(message.topic.removeprefix(self._topics("DCMD", "")), message.payload)
            elif commands.wants_rebirth(message.payload):
                self._publication.pause()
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
        """Sparkplug has no reply to a DCMD. So the tag is read and published after the write,
        whether or not the write succeeded."""
        result, device, name = done.result(), state.device, command.name
        if result["status"] == "rejected":
            why = f"cannot set {name}: {result['message']}"
            self._ignored.add(self._topics("DCMD", state.name), why)
        elif device.tags[name].readable and not device.station.broadcast:
            read = self._gateway.submit(Command(device.name, "get", name))
            read.add_done_callback(lambda it: self._publish_result(state, name, it.result()))
        elif result["status"] == "ok":
            self._publish_result(state, name, {**result, "quality": "good"})

    def _publish_result(self, state: DeviceState, name: str, result: Result) -> None:
        if "quality" in result and self._devices.get(state.name) is state:
            sample = Stamped(now(), result["value"], result["quality"])
            self._publish(state, state.take_unpolled(name, sample))
