"""A TCP proxy on loopback that can cut its connections, or swallow every byte."""

import asyncio
import contextlib


class Proxy:
    def __init__(self, target_port):
        self._target_port = target_port
        self._writers = set()
        self._tasks = set()
        self.swallowing = False
        self.refusing = False
        #: For each of the next connections, whether it is refused in any case.
        self.refusals = iter(())
        #: Bytes on which a connection is cut instead of passing them on.
        self.cut_at = None
        self.latency = 0
        self.accepted = 0

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()
        await asyncio.gather(*self._tasks)

    def cut(self):
        for writer in list(self._writers):
            writer.transport.abort()

    async def _serve(self, reader, writer):
        self.accepted += 1
        self._tasks.add(asyncio.current_task())
        writers = {writer}
        with contextlib.suppress(OSError):
            if not (next(self.refusals, False) or self.refusing):
                upstream_reader, upstream = await asyncio.open_connection(
                    "127.0.0.1", self._target_port
                )
                writers.add(upstream)
                self._writers |= writers
                await asyncio.gather(
                    self._pipe(reader, upstream), self._pipe(upstream_reader, writer)
                )
        for each in writers:
            each.close()
        self._writers -= writers
        self._tasks.discard(asyncio.current_task())

    async def _pipe(self, reader, writer):
        lossy = False  # a stream that has lost bytes never carries any again
        with contextlib.suppress(OSError):
            while data := await reader.read(65536):
                await asyncio.sleep(self.latency)
                if self.cut_at and self.cut_at in data:
                    self.cut()
                lossy |= self.swallowing
                if not lossy and not writer.is_closing():
                    writer.write(data)
        writer.close()
