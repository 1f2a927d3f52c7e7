"""tagbridge: polls Modbus devices, publishes their tags to MQTT, and takes writes back."""

__version__ = "0.2.0"
