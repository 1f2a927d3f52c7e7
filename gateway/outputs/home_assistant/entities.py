"""The entity that stands for each tag and action of a device.

The gateway converts each sample to a state itself, rather than in a Jinja template. So a template
holds only a tag's name, and nothing in a name needs escaping.

Home Assistant ignores a state that does not fit its entity, and goes on showing the one before. So
such a state is sent as None, which means unknown.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from gateway.action import Action
from gateway.codec.sample import Value
from gateway.codec.tag import Tag
from gateway.outputs.home_assistant.controls import NumberRange, number_range, options
from gateway.outputs.home_assistant.units import effective_class, quantity
from gateway.plant import Device

#: Converts a sample's value, which is never None here, to the entity's state.
ToState = Callable[[Any], Value | None]


@dataclass(frozen=True, slots=True)
class Entity:
    platform: str
    #: The name of the tag or action.
    name: str
    #: The keys of its discovery component that are not common to all. None leaves one out.
    keys: dict[str, Any]
    #: None if the value itself is the state.
    to_state: ToState | None = None


def entities(device: Device, device_topic: str) -> Iterator[Entity]:
    polled = set(device.polled)
    for name, tag in device.tags.items():
        control = None
        if name in device.writable and not tag.dangerous:
            control = _control(tag, {"command_topic": f"{device_topic}/set/{name}", **_state(tag)})
        if control:
            yield control
        elif name in polled:
            yield _sensor(tag, _state(tag))
    for name, action in device.actions.items():
        if name in device.allowed_actions and not action.dangerous and _needs_no_arguments(action):
            keys = {
                "command_topic": f"{device_topic}/call/{name}",
                "payload_press": "{}",
                "entity_category": None if action.writes else "diagnostic",
            }
            yield Entity("button", name, keys)


def state_topic(device_topic: str) -> str:
    return f"{device_topic}/home_assistant"


def quality_key(tag: Tag) -> str | None:
    """The key of the tag's quality in the state message. None if the tag cannot be `uncertain`."""
    doubtful = any(case.quality == "uncertain" for rule in tag.status for case in rule.cases)
    return f"{tag.name}/quality" if doubtful or tag.formula else None


def _state(tag: Tag) -> dict[str, Any]:
    # A control that is never polled has a state too, always unknown. Without one, Home Assistant
    # would show the last command as if the device had confirmed it.
    key = quality_key(tag)
    return {
        "value_template": f"{{{{ value_json.get('{tag.name}') }}}}",
        "json_attributes_template": key and f"{{{{ value_json.get('{key}', {{}}) | tojson }}}}",
    }


def _sensor(tag: Tag, keys: dict[str, Any]) -> Entity:
    if tag.device_class:
        keys["device_class"] = effective_class(tag.device_class)
    if tag.boolean:
        return Entity("binary_sensor", tag.name, keys, _on_or_off)
    if tag.field.type == "string":
        return Entity("sensor", tag.name, keys)
    if tag.enum and not tag.unit:
        # Not of the device class `enum`, which could not show a value that has no label.
        labels = options(tag).by_value
        return Entity("sensor", tag.name, keys, lambda value: labels.get(value, value))
    unit, device_class, state_class = quantity(tag)
    keys |= {"unit_of_measurement": unit, "device_class": device_class, "state_class": state_class}
    if tag.round is not None:
        keys["suggested_display_precision"] = tag.round
    return Entity("sensor", tag.name, keys)


def _control(tag: Tag, keys: dict[str, Any]) -> Entity | None:
    if tag.boolean:
        # As JSON, since a bare ON could be taken for the label of either value.
        keys |= {"payload_on": '{"value":true}', "payload_off": '{"value":false}'}
        if tag.device_class in ("outlet", "switch"):  # the only two that a switch may have
            keys["device_class"] = tag.device_class
        return Entity("switch", tag.name, keys | {"state_on": "ON", "state_off": "OFF"}, _on_or_off)
    if tag.field.type == "string":
        return None  # a text entity has no way to be unknown
    if tag.enum and tag.min is None and tag.max is None:
        labels, numbered = options(tag)
        command = "{{ value.split(':')[0] }}" if numbered else "{{ value | tojson }}"
        keys |= {"options": list(labels.values()), "command_template": command}
        return Entity("select", tag.name, keys, labels.get)
    limits = number_range(tag)
    return _number(tag, limits, keys) if limits else None


def _number(tag: Tag, limits: NumberRange, keys: dict[str, Any]) -> Entity:
    unit, device_class, _ = quantity(tag)
    low, high, _ = limits
    keys |= limits._asdict() | {
        "mode": "box",  # a slider would write whatever a scrolling finger brushes
        "unit_of_measurement": unit,
        "device_class": device_class,
        # A bare number could be taken for a label.
        "command_template": '{"value":{{ value }}}' if tag.enum else None,
    }
    return Entity("number", tag.name, keys, lambda value: value if low <= value <= high else None)


def _on_or_off(value: bool) -> str:
    return "ON" if value else "OFF"


def _needs_no_arguments(action: Action) -> bool:
    try:
        action.arguments.model_validate({})
    except ValidationError:
        return False
    return True
