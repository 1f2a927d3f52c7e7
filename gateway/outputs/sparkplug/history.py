"""Keeping samples until the broker is known to have them, and replaying those that it lacks.

Current data is published at once, so it never waits behind a backlog. A record of it also goes in
the outbox. If the outbox reaches that record on the same connection, the record only waits until
its delivery is confirmed. On a later connection, it is published again as historical data.

Sparkplug data has QoS 0, so the broker acknowledges none of it. To confirm delivery, the node sends
a request after the data. The broker reads a connection in order, so its answer shows that it has
everything before the request.

A record may outlive a birth, a reload and the process, so it has no `seq` and no aliases. Its topic
is `<device>/<run>/<serial>`, and its payload is `{tag: [time, value, quality, unit]}` in JSON. If
the samples were not published as current data, `<run>` ends in `-`, or in older spools is empty.
"""

import asyncio
import logging
import secrets
from collections.abc import Awaitable, Callable, Mapping

import orjson

from gateway.mqtt.backlog import Message
from gateway.mqtt.outbox import Outbox
from gateway.mqtt.sender import Sender
from gateway.outputs.sparkplug.device_state import DeviceState
from gateway.outputs.sparkplug.metrics import Stamped, StampedSamples
from gateway.outputs.sparkplug.publication import Publication

log = logging.getLogger(__name__)

# Well below the outbox's SPOOL_AFTER, so that a healthy broker costs no writes to the disk.
_CONFIRM_SPACING = 0.1
_MAX_UNCONFIRMED = 256


class History:
    def __init__(self, outbox: Outbox, devices: Mapping[str, DeviceState]) -> None:
        self._outbox = outbox
        self._devices = devices
        self.run = secrets.token_hex(4)
        #: The number of this run's latest record.
        self.serial = 0
        #: How many values were dropped because the configuration no longer has their tag.
        self.obsolete = 0
        #: By device, the number of the latest record that was not published as current data.
        self.last_left_out: dict[str, int] = {}

    def record(self, state: DeviceState, samples: StampedSamples, *, published: bool) -> None:
        entries = {name: (*it, state.metrics[name].unit) for name, it in samples.items()}
        self._put(state.name, self.run if published else f"{self.run}-", orjson.dumps(entries))
        if not published:
            self.last_left_out[state.name] = self.serial

    def mark(self) -> int:
        """Adds an empty record and returns its number. When the outbox reaches it, the backlog has
        been replayed, even if no poll has followed."""
        self._put("", self.run, b"{}")
        return self.serial

    def replay(self, device: str, payload: bytes, publication: Publication) -> None:
        state = self._devices.get(device)
        metrics = state.metrics if state else {}
        samples = {}
        for name, (time, value, quality, unit) in orjson.loads(payload).items():
            metric = metrics.get(name)
            if metric and metric.unit == unit and metric.holds(value):
                samples[name] = Stamped(time, value, quality)
            else:
                if not self.obsolete:
                    log.warning(
                        "sparkplug: dropping the history of tags that are gone or have another "
                        "type or unit, such as %s/%s",
                        *(device, name),
                    )
                self.obsolete += 1
        if state and samples:
            publication.replay(state, samples)

    def _put(self, device: str, run: str, payload: bytes) -> None:
        self.serial += 1
        self._outbox.put(f"{device}/{run}/{self.serial}", payload)


class Delivery:
    """Takes the outbox's records for one connection.

    It is made at the NBIRTH. No record leaves the outbox unless `confirm` is running.
    """

    def __init__(
        self, history: History, publication: Publication, sender: Sender, keepalive: float
    ) -> None:
        self._history = history
        self._sender = sender
        self._replayed = 0  # records that were published as history and are not yet confirmed
        self._batch = 1  # the limit for `_replayed`
        self._slow_round_trip = keepalive / 4
        self._confirmation_came = asyncio.Event()
        self._publication = publication
        self._first_live = history.mark()
        self._confirmed_serial = 0
        self._caught_up = False
        self._unconfirmed: list[Callable[[], None]] = []
        self._confirmation_wanted = asyncio.Event()

    async def room(self) -> int:
        while True:
            await self._publication.data_allowed.wait()
            # A record that was published as current data is not sent again, so it does not count
            # against the batch.
            room = min(self._batch - self._replayed, _MAX_UNCONFIRMED - len(self._unconfirmed))
            if room > 0 and self._publication.data_allowed.is_set():
                return room
            if room <= 0:
                self._confirmation_came.clear()
                await self._confirmation_came.wait()

    def forward(self, record: Message, on_done: Callable[[], None]) -> None:
        device, run, serial = record.topic.split("/")
        recent = run.rstrip("-") == self._history.run and int(serial) >= self._first_live
        self._caught_up = recent and not run.endswith("-")
        if not self._caught_up:
            self._replayed += 1
            self._history.replay(device, record.payload, self._publication)
        if recent:
            for name in sorted(self._publication.born_for_history):
                if self._history.last_left_out.get(name, 0) <= int(serial):
                    self._publication.end_history(name)
        if self._caught_up and int(serial) <= self._confirmed_serial:
            on_done()
        else:
            self._unconfirmed.append(on_done)
            self._confirmation_wanted.set()

    async def confirm(self, round_trip: Callable[[], Awaitable[object]]) -> None:
        """Confirms the forwarded records, a batch per round trip, until the publication closes."""
        clock = asyncio.get_running_loop().time
        while await self._confirmation_wanted.wait():
            if self._caught_up:
                await asyncio.sleep(_CONFIRM_SPACING)
            if not self._publication.open:
                return
            self._confirmation_wanted.clear()
            receipts, self._unconfirmed, latest = self._unconfirmed, [], self._history.serial
            replayed = self._replayed
            if written := self._publication.written:  # or the request could overtake the data
                await asyncio.shield(written)
            asked_at = clock()
            await round_trip()
            self._fit_batch(replayed, clock() - asked_at)
            if not self._publication.open:
                return  # the broker has them, but the host that they were for may not
            self._confirmed_serial = latest
            self._replayed -= replayed
            self._confirmation_came.set()
            for on_done in receipts:
                on_done()

    def _fit_batch(self, replayed: int, took: float) -> None:
        """Halves the batch after a slow round trip, and doubles it after a full, quick one.

        The socket accepts more than a slow link can carry within the keepalive. A batch that large
        would hold up current data and end the connection. It would then be sent again on the next
        connection, with the same result.
        """
        if took > self._slow_round_trip:
            self._batch = max(1, self._batch // 2)
        elif replayed >= self._batch:
            self._batch = min(2 * self._batch, self._sender.demand)
