"""Topics of which only the latest state matters. However long an outage, each is sent once."""

import asyncio
from collections import OrderedDict
from functools import partial

from gateway.mqtt.stream import Stream


class Latest:
    def __init__(self) -> None:
        self._payloads: dict[str, bytes] = {}
        self._unsent: OrderedDict[str, None] = OrderedDict()
        #: The topics that have a message on its way, each with whether it has changed since.
        self._in_flight: dict[str, bool] = {}
        self._changed = asyncio.Event()

    @property
    def settled(self) -> bool:
        return not (self._unsent or self._in_flight)

    def put(self, topic: str, payload: bytes) -> None:
        """An empty payload clears a retained topic."""
        if self._payloads.get(topic) != payload:
            self._payloads[topic] = payload
            self._want(topic)

    def resend(self) -> None:
        for topic in self._payloads:
            self._want(topic)

    async def deliver(self, stream: Stream) -> None:
        """Send everything, since the broker may have lost its state, and then each change."""
        in_flight = self._in_flight = {}
        self._unsent.clear()
        self.resend()
        while True:
            await self._changed.wait()
            for _ in range(min(await stream.room(), len(self._unsent))):
                topic, _ = self._unsent.popitem(last=False)
                in_flight[topic] = False
                receipt = stream.send(topic, self._payloads[topic], retain=True)
                receipt.add_done_callback(partial(self._arrived, in_flight, topic))
            if not self._unsent:
                self._changed.clear()

    def _want(self, topic: str) -> None:
        if topic in self._in_flight:
            self._in_flight[topic] = True
        else:
            self._unsent[topic] = None
            self._changed.set()

    def _arrived(self, in_flight: dict[str, bool], topic: str, _: object) -> None:
        if in_flight is not self._in_flight:
            return  # of an earlier connection
        if in_flight.pop(topic):
            self._want(topic)
        elif not self._payloads[topic]:
            del self._payloads[topic]
