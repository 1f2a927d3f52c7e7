"""A Modbus TCP server for each shared bus, through which other programs use it."""

from gateway.outputs.share.servers import ShareServers

__all__ = ["ShareServers"]
