"""The plain MQTT topics."""
