"""What a link needs of a port. Nothing is buffered, so a write has happened when it returns."""

import asyncio
import os
from collections.abc import Callable
from typing import Protocol

_READ_SIZE = 4096


class Port(Protocol):
    def watch(self, on_readable: Callable[[], None]) -> None: ...

    def read(self) -> bytes:
        """What has arrived, which may be nothing. Raises OSError once the port has gone."""

    def write(self, frame: bytes) -> None:
        """Raises OSError unless it has taken all of the frame."""

    def close(self) -> None: ...


class Opener(Protocol):
    async def open(self, timeout: float) -> Port:
        """Raises OSError with the cause in words. `timeout` is the device's, for a reply."""


class Stream(Protocol):
    def fileno(self) -> int: ...
    def close(self) -> None: ...


class StreamPort:
    """A socket or a tty, in non-blocking mode."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self._descriptor = stream.fileno()
        self._loop = asyncio.get_running_loop()

    def watch(self, on_readable: Callable[[], None]) -> None:
        self._loop.add_reader(self._descriptor, on_readable)

    def read(self) -> bytes:
        try:
            data = os.read(self._descriptor, _READ_SIZE)
        except BlockingIOError:
            return b""
        if not data:
            self._read_nothing()
        return data

    def write(self, frame: bytes) -> None:
        try:
            written = os.write(self._descriptor, frame)
        except BlockingIOError:
            written = 0
        if written < len(frame):
            raise OSError("the port takes no more bytes")

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)
        self.stream.close()

    def _read_nothing(self) -> None:
        raise OSError("the connection was closed")
