"""The share output. It listens on the address of each shared bus, and accepts clients."""

import asyncio
import contextlib
import logging
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

from gateway.outputs.interface import Gateway
from gateway.outputs.share.conversation import Clients, Conversation
from gateway.plant import Device, Share
from gateway.polling.report import Report

log = logging.getLogger(__name__)

_RETRY_PAUSE = 1.0


class ShareServers:
    def __init__(self, shares: Mapping[str, Share], gateway: Gateway) -> None:
        """The keys of `shares` are bus names."""
        self._shares = shares
        self._clients = {bus: Clients(bus, partial(gateway.relay, bus)) for bus in shares}
        self._faults: dict[str, str] = {}
        self._stopping = asyncio.Event()

    def take_over(self, predecessor: "ShareServers") -> None:
        pass

    def prepare(self, devices: Mapping[str, Device]) -> None:
        pass

    def configure(self, devices: Mapping[str, Device]) -> None:
        pass

    def report(self, report: Report) -> None:
        pass

    def stats(self) -> dict[str, Any]:
        return {
            "share": {
                bus: {"clients": len(it.connected), **it.counts, "fault": self._faults.get(bus)}
                for bus, it in self._clients.items()
            }
        }

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for bus, share in self._shares.items():
                tasks.create_task(self._serve(bus, share))

    def stop(self) -> None:
        self._stopping.set()
        for clients in self._clients.values():
            clients.close()

    async def _serve(self, bus: str, share: Share) -> None:
        while not self._stopping.is_set():
            if server := await self._listen(bus, share):
                await self._stopping.wait()
                server.close()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_PAUSE):
                    await self._stopping.wait()

    async def _listen(self, bus: str, share: Share) -> asyncio.Server | None:
        place, conversation = share.listen, partial(Conversation, self._clients[bus])
        try:
            server = await asyncio.get_running_loop().create_server(
                conversation, place.host, place.port
            )
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
            if bus not in self._faults:
                log.error("bus %s cannot be shared on %s: %s; retrying", bus, place, cause)
            self._faults[bus] = cause
            return None
        self._faults.pop(bus, None)
        log.info(
            "bus %s is shared on %s, %s", bus, place, "writes too" if share.writes else "for reads"
        )
        return server
