"""The plain topics: data, status, meta and stats out, and commands in."""

import asyncio
import secrets
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Protocol, cast

import orjson

from gateway.commands.command import Command, Kind, Result
from gateway.commands.messages import MalformedCommand, parse_command
from gateway.config import Config
from gateway.mqtt.connection import Incoming, Will
from gateway.mqtt.latest import Latest
from gateway.mqtt.outboxes import Outboxes
from gateway.mqtt.sender import Sender
from gateway.mqtt.session import Session
from gateway.mqtt.stream import Stream
from gateway.outputs.interface import Gateway
from gateway.outputs.per_device import PerDevice
from gateway.outputs.topics import payloads
from gateway.outputs.topics.meta import describe
from gateway.plant import Device, read_only
from gateway.polling.report import Report
from gateway.timestamps import rfc3339

STATS_INTERVAL = 10.0
_FLUSH_TIMEOUT = 2.0
_KINDS = ("set", "get", "call")
_LONGEST_NAME, _LONGEST_LIST = 256, 16_384
# The turns that each gets while the connection is the limit. Retained topics get 1, as they only
# skip a state, where data would pile up.
_URGENT_WEIGHT, _DATA_WEIGHT = 16, 4


class Companion(Protocol):
    """An output that shares this connection, and so its will."""

    @property
    def subscriptions(self) -> Sequence[str]: ...
    @property
    def settled(self) -> bool:
        """Whether it has nothing left to send."""

    def stop(self) -> None: ...
    def prepare(self, devices: Mapping[str, Device]) -> None: ...
    def configure(self, devices: Mapping[str, Device]) -> None: ...
    def report(self, report: Report) -> None: ...
    def on_message(self, message: Incoming) -> bool:
        """Returns whether the message was for it."""

    async def serve(self, stream: Stream) -> None:
        """Runs on each connection once it is subscribed, until cancelled."""


class Publisher:
    def __init__(
        self,
        config: Config,
        gateway: Gateway,
        outboxes: Outboxes,
        companions: Sequence[Companion] = (),
    ) -> None:
        mqtt = self._settings = config.mqtt
        self._gateway = gateway
        self._companions = companions
        self._base = f"{mqtt.base_topic}/"
        self._status_topic = f"{self._base}status"
        self._own_topics = [self._base, "spBv1.0/"]
        if config.home_assistant:
            self._own_topics.append(f"{config.home_assistant.prefix}/")
        self._run = secrets.token_hex(4)
        self._seq: dict[str, int] = {}
        self._online: dict[str, bool] = {}
        self._retained_topics: set[str] = set()
        self._retained = Latest()
        self._metas = PerDevice(lambda device: orjson.dumps(describe(device)))
        self._data = outboxes.get("data", config, ".spool")
        self._results = outboxes.get("results")
        will = Will(self._status_topic, b"offline")
        self._session = Session(
            mqtt, str(mqtt.client_id), lambda: will, self._serve, self._receive, retain=mqtt.retain
        )
        self._leaves_nothing = False  # since its successor could not correct it
        self._unanswered: set[asyncio.Future[Result]] = set()
        self._stopping = asyncio.Event()

    def take_over(self, predecessor: "Publisher") -> None:
        """Take over its retained topics, so that `configure` clears those that are left over."""
        self._session.take_over(predecessor._session)
        if not self._settings.retain:
            predecessor._leaves_nothing = predecessor._settings.retain
        elif predecessor._base == self._base:
            self._retained_topics = predecessor._retained_topics

    def prepare(self, devices: Mapping[str, Device]) -> None:
        if not self._settings.commands:
            devices = read_only(devices)
        self._metas(devices)
        for companion in self._companions:
            companion.prepare(devices)

    def configure(self, devices: Mapping[str, Device]) -> None:
        if not self._settings.commands:
            devices = read_only(devices)
        topics, metas = set(), self._metas(devices)
        for name, device in devices.items():
            prefix = f"{self._base}{name}/"
            self._retained.put(f"{prefix}meta", metas[name])
            topics.add(f"{prefix}meta")
            if device.polled:
                topics.add(f"{prefix}status")
            if self._settings.tag_topics:
                topics.update(f"{prefix}tags/{tag}" for tag in device.polled)
        for topic in self._retained_topics - topics:
            self._retained.put(topic, b"")
        self._retained_topics = topics
        self._online.clear()
        for name, health in self._gateway.health().items():
            if health.state != "unknown":
                self._set_online(name, health.state == "online")
        for companion in self._companions:
            companion.configure(devices)

    def report(self, report: Report) -> None:
        device = report.device
        if self._online.get(device) != report.online:
            self._set_online(device, report.online)
        if report.brief_news:
            timestamp = rfc3339(report.time)
            self._seq[device] = seq = self._seq.get(device, 0) + 1
            form = self._settings.payload
            data = payloads.data(form, timestamp, self._run, seq, report)
            self._data.put(f"{self._base}{device}/data", data)
            if self._settings.tag_topics:
                for tag, sample in report.news.items():
                    entry = payloads.tag(form, timestamp, sample)
                    self._retained.put(f"{self._base}{device}/tags/{tag}", entry)
        for companion in self._companions:
            companion.report(report)

    def stats(self) -> dict[str, Any]:
        spool = self._data.stats()
        spool["dropped"] += self._results.losses.count
        return {"broker": self._session.stats(), "spool": spool}

    async def run(self) -> None:
        if not self._stopping.is_set():
            self._data.unseal()
        await self._session.run(
            self._finish,
            lambda it: self._publish_status(it, b"" if self._leaves_nothing else b"offline"),
        )

    def stop(self) -> None:
        self._data.seal()
        self._stopping.set()

    def _publish_status(self, sender: Sender, status: bytes) -> asyncio.Future[None]:
        return sender.stream(_URGENT_WEIGHT).send(self._status_topic, status, retain=True)

    def _set_online(self, device: str, online: bool) -> None:
        self._online[device] = online
        self._retained.put(f"{self._base}{device}/status", b"online" if online else b"offline")

    async def _finish(self) -> None:
        """After `stop`, deliver what can be delivered quickly. The spool has room for the rest."""
        await self._stopping.wait()
        if self._unanswered:  # after a reload, a bus may still be running a command of ours
            await asyncio.wait(self._unanswered)
        for device in self._online:
            self._set_online(device, False)
        for topic in self._retained_topics if self._leaves_nothing else ():
            self._retained.put(topic, b"")
        for companion in self._companions:
            companion.stop()
        clock = asyncio.get_running_loop().time
        deadline = clock() + _FLUSH_TIMEOUT
        while self._session.sender and clock() < deadline:
            await asyncio.sleep(0.02)  # first, for the answers that are still on their way
            settled = self._retained.settled and all(it.settled for it in self._companions)
            if settled and self._data.flushed and self._results.flushed:
                return

    async def _serve(self, sender: Sender) -> None:
        if self._settings.commands:
            commands = [f"{self._base}+/{kind}/+" for kind in _KINDS]
            filters = [it for companion in self._companions for it in companion.subscriptions]
            await self._session.listen(sender, filters, commands)
        if not self._stopping.is_set():  # or it might follow the last word, `offline`
            # Its answer shows that the broker takes messages. A refusal must hold up no others.
            await asyncio.wait([self._publish_status(sender, b"online")], timeout=_FLUSH_TIMEOUT)
        self._gateway.republish()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._results.deliver(sender.stream(_URGENT_WEIGHT)))
            tasks.create_task(self._retained.deliver(sender.stream()))
            tasks.create_task(self._data.deliver(sender.stream(_DATA_WEIGHT, self._settings.qos)))
            for companion in self._companions:
                tasks.create_task(companion.serve(sender.stream()))
            stream = sender.stream()
            while True:
                stats = {"timestamp": rfc3339(time.time()), **self._gateway.stats()}
                await stream.send(f"{self._base}stats", orjson.dumps(stats))
                await asyncio.sleep(STATS_INTERVAL)

    def _receive(self, message: Incoming) -> None:
        if any(companion.on_message(message) for companion in self._companions):
            return
        levels = message.topic.removeprefix(self._base).split("/")
        if not message.topic.startswith(self._base) or len(levels) != 3 or levels[1] not in _KINDS:
            return
        device, kind, name = levels[0][:_LONGEST_NAME], levels[1], levels[2]
        if len(name) > (_LONGEST_LIST if "," in name else _LONGEST_NAME):
            name = name[: _LONGEST_NAME - 1] + "…"  # which no tag has, so that it is refused
        answer = partial(self._answer, device, message.response_topic, message.correlation)
        try:
            command = parse_command(Command(device, cast(Kind, kind), name), message.payload)
        except MalformedCommand as error:
            answer(error.command.rejected("invalid_payload", str(error)))
            return
        if message.retained:
            answer(command.rejected("expired", "a retained command is never run"))
        elif self._stopping.is_set():
            answer(command.rejected("busy", "the gateway is stopping or reloading"))
        else:
            result = self._gateway.submit(command)
            self._unanswered.add(result)
            result.add_done_callback(self._unanswered.discard)
            result.add_done_callback(lambda done: answer(done.result()))

    def _answer(
        self, device: str, response_topic: str | None, correlation: bytes | None, result: Result
    ) -> None:
        payload = orjson.dumps(result)
        self._results.put(f"{self._base}{device}/result", payload, correlation)
        if response_topic and self._may_answer_on(response_topic):
            self._results.put(response_topic, payload, correlation)

    def _may_answer_on(self, topic: str) -> bool:
        malformed = "+" in topic or "#" in topic or not topic.isprintable() or topic.count("/") > 32
        return not malformed and not f"{topic}/".startswith(("$", *self._own_topics))
