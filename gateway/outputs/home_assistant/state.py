"""A device's state message. It has the state of every entity, not just those of the last poll."""

from collections.abc import Iterable
from typing import Any

import orjson

from gateway.codec.sample import Sample
from gateway.outputs.home_assistant.entities import Entity, quality_key
from gateway.plant import Device
from gateway.polling.plan import Samples


class State:
    def __init__(self, device: Device, topic: str, entities: Iterable[Entity]) -> None:
        self.device = device
        self.topic = topic
        self._to_state = {it.name: it.to_state for it in entities if it.to_state}
        self._quality_keys = {name: quality_key(device.tags[name]) for name in device.polled}
        self._fresh: dict[str, Sample] = {}
        self._states: dict[str, Any] = {}

    def update(self, samples: Samples) -> None:
        """Only stores the samples, since the bus waits for this call. `payload` converts them."""
        self._fresh.update(samples)

    def payload(self) -> bytes:
        for name, sample in self._fresh.items():
            value, to_state = sample["value"], self._to_state.get(name)
            self._states[name] = to_state(value) if to_state and value is not None else value
            if key := self._quality_keys.get(name):
                self._states[key] = {k: it for k, it in sample.items() if k != "value"}
        self._fresh.clear()
        return orjson.dumps(self._states)
