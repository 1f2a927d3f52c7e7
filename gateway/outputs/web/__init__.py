"""The status page, /healthz and /metrics. They are read-only: nothing here can reach a device."""

from gateway.outputs.web.server import StatusServer

__all__ = ["StatusServer"]
