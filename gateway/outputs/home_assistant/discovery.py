"""The retained discovery messages, one for each device.

Home Assistant keeps an entity that is merely left out of a message. To remove one, its component
is first sent with nothing but its platform, and only then left out.
"""

from collections.abc import Iterable
from typing import Any

import orjson

from gateway import __version__
from gateway.mqtt.connection import Incoming
from gateway.mqtt.latest import Latest
from gateway.outputs.home_assistant.entities import Entity, state_topic
from gateway.plant import Device

Announcement = dict[str, Any]
Components = dict[str, dict[str, Any]]


def identifier(*names: str) -> str:
    """Joins names into an id of the characters that Home Assistant allows. Different names always
    give different ids."""
    return "--".join(name.replace("-", "-2d").replace(".", "-2e") for name in names)


def announcement(
    gateway: str, base: str, device: Device, entities: Iterable[Entity]
) -> Announcement:
    device_id = identifier("tagbridge", gateway, device.name)
    states = state_topic(f"{base}/{device.name}")
    components = {}
    for entity in entities:
        key = identifier(entity.platform, entity.name)
        title = entity.name.replace("_", " ").strip() or entity.name
        components[key] = _without_none(
            platform=entity.platform,
            unique_id=f"{device_id}--{key}",
            name=title[0].upper() + title[1:],
            json_attributes_topic=entity.keys.get("json_attributes_template") and states,
            **entity.keys,
        )
    # A device with nothing polled has no status.
    statuses = [base, f"{base}/{device.name}"] if device.polled else [base]
    return {
        "device": _without_none(
            identifiers=[device_id],
            name=device.name,
            manufacturer=device.manufacturer,
            model=device.model,
        ),
        "origin": {"name": "tagbridge", "sw_version": __version__},
        "availability": [{"topic": f"{it}/status"} for it in statuses],
        "availability_mode": "all",
        "state_topic": states,
        "components": components,
    }


class Discovery:
    """Keeps the retained discovery messages in line with the configuration, and removes the devices
    and entities that this run or an earlier one announced and that are gone."""

    def __init__(self, prefix: str, gateway: str, base: str, retained: Latest) -> None:
        self.filter = f"{prefix}/device/+/config"
        self._prefix = prefix
        self._own = f"{prefix}/device/{identifier('tagbridge', gateway)}--"
        self._base = base
        self._retained = retained
        self._current: dict[str, Announcement] = {}
        #: By topic, the components that are being removed, until the broker echoes the removal.
        self._being_removed: dict[str, Components] = {}

    def announce(self, announcements: Iterable[Announcement]) -> None:
        before = self._current
        self._current = {
            f"{self._prefix}/device/{it['device']['identifiers'][0]}/config": it
            for it in announcements
        }
        for topic in before | self._current:
            if before.get(topic) is not self._current.get(topic):
                self._replace(topic, before[topic]["components"] if topic in before else {})

    def on_message(self, message: Incoming) -> bool:
        """Returns whether it is one of this gateway's discovery messages."""
        topic = message.topic
        if not self._device_of(topic):
            return False
        if message.retained and message.payload:
            self._replace(topic, _components(message.payload))
        elif self._being_removed.get(topic) and message.payload == self._payload(topic):
            del self._being_removed[topic]
            self._retained.put(topic, self._payload(topic))
        return True

    def _replace(self, topic: str, old: Components) -> None:
        known = self._being_removed.pop(topic, {}) | old
        if topic in self._current:
            self._being_removed[topic] = {
                key: {"platform": it["platform"]}
                for key, it in known.items()
                if key not in self._current[topic]["components"]
            }
            self._retained.put(topic, self._payload(topic))
        else:
            self._retained.put(topic, b"")
            self._retained.put(state_topic(f"{self._base}/{self._device_of(topic)}"), b"")

    def _device_of(self, topic: str) -> str | None:
        """The device's name, if the topic is one that this gateway could have published on."""
        escaped = topic.removeprefix(self._own).removesuffix("/config")
        name = escaped.replace("-2e", ".").replace("-2d", "-")
        return name if topic == f"{self._own}{identifier(name)}/config" else None

    def _payload(self, topic: str) -> bytes:
        current = self._current[topic]
        # Removals first: Home Assistant stops at a component that it is still setting up.
        components = self._being_removed.get(topic, {}) | current["components"]
        return orjson.dumps(current | {"components": components})


def _components(payload: bytes) -> Components:
    """The components in a retained message. Any client may have overwritten it with anything."""
    try:
        components = orjson.loads(payload)["components"].items()
        return {key: {"platform": it["platform"]} for key, it in components}
    except (ValueError, LookupError, TypeError, AttributeError):
        return {}


def _without_none(**keys: Any) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}
