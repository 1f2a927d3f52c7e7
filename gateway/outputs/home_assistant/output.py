"""The Home Assistant output.

It shares the gateway's main MQTT connection, so that connection's will makes the entities
unavailable when the gateway is gone.
"""

import asyncio
from collections.abc import Mapping

from gateway.config import Config
from gateway.mqtt.connection import Incoming
from gateway.mqtt.latest import Latest
from gateway.mqtt.stream import Stream
from gateway.outputs.home_assistant.discovery import Announcement, Discovery, announcement
from gateway.outputs.home_assistant.entities import Entity, entities, state_topic
from gateway.outputs.home_assistant.state import State
from gateway.outputs.interface import Gateway
from gateway.outputs.per_device import PerDevice
from gateway.plant import Device
from gateway.polling.report import Report

#: The least time between two state messages of a device. Home Assistant renders a template for each
#: entity on each message, so a fast bus could overload it.
STATE_SPACING = 0.1


class HomeAssistant:
    def __init__(self, config: Config, gateway: Gateway) -> None:
        assert config.home_assistant
        self._gateway = gateway
        self._gateway_id = config.id
        self._base = str(config.mqtt.base_topic)
        prefix = config.home_assistant.prefix
        self._birth_topic = f"{prefix}/status"
        # States are retained too: an entity subscribes only some time after its discovery.
        self._retained = Latest()
        self._discovery = Discovery(prefix, self._gateway_id, self._base, self._retained)
        self.subscriptions = (self._birth_topic, self._discovery.filter)
        self._descriptions = PerDevice(self._describe)
        self._states: dict[str, State] = {}
        self._changed: set[str] = set()
        self._news = asyncio.Event()

    def prepare(self, devices: Mapping[str, Device]) -> None:
        self._descriptions(devices)

    def configure(self, devices: Mapping[str, Device]) -> None:
        self._put_states()
        before, self._states = self._states, {}
        announcements, unknown = [], False
        for name, (found, announced) in self._descriptions(devices).items():
            device, topic = devices[name], f"{self._base}/{name}"
            if not found:
                continue
            state = before.get(name)
            if state is None or state.device != device:
                # Until the first poll, the entities are unknown. This replaces any retained state
                # of an earlier run or an earlier configuration.
                state = State(device, state_topic(topic), found)
                self._retained.put(state.topic, state.payload())
                unknown = True
            self._states[name] = state
            announcements.append(announced)
        self._discovery.announce(announcements)
        if unknown:
            self._gateway.republish()

    def _describe(self, device: Device) -> tuple[list[Entity], Announcement]:
        found = list(entities(device, f"{self._base}/{device.name}"))
        return found, announcement(self._gateway_id, self._base, device, found)

    def report(self, report: Report) -> None:
        if report.brief_news and (state := self._states.get(report.device)):
            state.update(report.news)
            self._changed.add(report.device)
            self._news.set()

    def on_message(self, message: Incoming) -> bool:
        if message.topic == self._birth_topic:
            if message.payload == b"online" and not message.retained:
                self._retained.resend()
            return True
        return self._discovery.on_message(message)

    @property
    def settled(self) -> bool:
        return self._retained.settled

    def stop(self) -> None:
        """Clears the retained states. A reload may turn this output off while the gateway comes
        back online, and Home Assistant would then show the old values as current."""
        self._changed.clear()
        for state in self._states.values():
            self._retained.put(state.topic, b"{}")

    async def serve(self, stream: Stream) -> None:
        self._put_states()  # or the state from before an outage would go out first
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._retained.deliver(stream))
            while True:
                await self._news.wait()
                self._put_states()
                await asyncio.sleep(STATE_SPACING)

    def _put_states(self) -> None:
        self._news.clear()
        while self._changed:
            state = self._states[self._changed.pop()]
            self._retained.put(state.topic, state.payload())
