"""Home Assistant's MQTT discovery: each device appears there, with an entity for each tag."""

from gateway.outputs.home_assistant.output import HomeAssistant

__all__ = ["HomeAssistant"]
