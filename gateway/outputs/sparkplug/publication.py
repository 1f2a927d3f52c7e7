"""The messages from an NBIRTH to the NDEATH, in an order and with a `seq` that hosts accept.

No DDATA goes out for a device that is not born, nor for a metric that its birth lacks: a host
would answer either by asking for a rebirth.

At times no DDATA may go out at all: while devices are still to be born, after a rebirth request,
and while the connection cannot keep up. The samples of that time follow as history, and the latest
of each tag also goes out as current data as soon as it may.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

from gateway.codec.sample import Quality
from gateway.mqtt.stream import Stream
from gateway.outputs.sparkplug import payloads
from gateway.outputs.sparkplug.device_state import DeviceState
from gateway.outputs.sparkplug.metrics import Stamped, StampedSamples

#: Both `seq` and `bdSeq` go from 255 to 0.
SEQUENCE = 256
#: How long DDATA waits for the devices that have neither answered nor been found offline.
ALL_BIRTHS_TIMEOUT = 5.0
_DEVICE_SHARE = 2  # a device may have this many messages waiting, even if the queue is full
_JUST_BORN = 1000  # milliseconds


@dataclass(frozen=True, slots=True)
class Topics:
    group: str
    node: str

    def __call__(self, kind: str, *device: str) -> str:
        return "/".join(("spBv1.0", self.group, kind, self.node, *device))


class Publication:
    """`demand` is the number of messages that the sender wants to have ready."""

    def __init__(self, topics: Topics, bd_seq: int, stream: Stream, demand: int) -> None:
        self._topics = topics
        self._bd_seq = bd_seq
        self._stream = stream
        self._loop = asyncio.get_running_loop()
        self._seq = 0
        self._devices: dict[str, DeviceState] = {}
        self._born: dict[str, int] = {}  # by device, the time of its DBIRTH
        #: The devices that are offline, and have a birth only so that their history can be sent.
        self.born_for_history: set[str] = set()
        self._awaited: set[str] = set()  # the devices whose birth the DDATA waits for
        self._births_timer: asyncio.TimerHandle | None = None
        self._missed: dict[str, StampedSamples] = {}  # by device, the latest unpublished
        self._max_unwritten = 2 * demand  # history takes at most half
        self._unwritten = 0
        self._unwritten_of: Counter[str] = Counter()
        #: Done once everything that was published so far has been written to the socket.
        self.written: asyncio.Future[None] | None = None
        #: Set while DDATA may go out.
        self.data_allowed = asyncio.Event()
        #: Once it is false, nothing more is published.
        self.open = True

    def birth(self, devices: Iterable[DeviceState]) -> None:
        """Publishes the NBIRTH and the DBIRTHs. A rebirth does too, with the same `bdSeq`."""
        for name in sorted(self.born_for_history):
            self.end_history(name)
        self.pause()
        self._seq = 0
        self._born.clear()
        self._missed.clear()
        self._devices = {it.name: it for it in devices}
        self._send("NBIRTH", payloads.node_birth(now(), self._bd_seq))
        for state in self._devices.values():
            self.update(state, {})
        # tck-id-payloads-dbirth-order: the births come before any data.
        self._awaited = {it.name for it in self._devices.values() if not it.known}
        self._births_timer = self._loop.call_later(ALL_BIRTHS_TIMEOUT, self._resume)
        if not self._awaited:
            self._resume()

    def pause(self) -> None:
        """No more DDATA until the next birth (tck-id-...-commands-rebirth-action-1)."""
        self.data_allowed.clear()
        self._awaited.clear()
        if self._births_timer:
            self._births_timer.cancel()

    def close(self) -> None:
        self.pause()
        self.open = False

    def update(self, state: DeviceState, samples: StampedSamples) -> bool:
        """Bring the host up to date with a device, of which `samples` are new.

        Returns false if they have been left out, so that they must follow as history.
        """
        name, published = state.name, True
        if not state.alive:
            self.end_device(name)
        elif name not in self._born:
            self.end_history(name)
            self._born[name] = self._device_birth(state, state.current, unread="uncertain")
        elif samples:
            samples = _not_before(self._born[name], samples)
            if name in self._missed:
                samples = {**self._missed.pop(name), **samples}
                samples = dict(sorted(samples.items(), key=lambda it: it[1].time))
            if published := self._may_send_data(name):
                self._device_data(state, samples)
            else:
                self._missed[name] = samples
        if state.known and name in self._awaited:
            self._awaited.remove(name)
            if not self._awaited:
                self._resume()
        return published

    def _may_send_data(self, name: str) -> bool:
        room = self._unwritten < self._max_unwritten or self._unwritten_of[name] < _DEVICE_SHARE
        return room and self.data_allowed.is_set()

    def _resume(self) -> None:
        self.pause()
        self.data_allowed.set()
        for name in sorted(self._missed):
            self._catch_up(name)

    def _catch_up(self, name: str) -> None:
        """Publishes the samples that were held back, without waiting for the next poll. That may be
        an hour away, or have no news."""
        if name in self._missed and self.data_allowed.is_set() and not self._unwritten_of[name]:
            self._device_data(self._devices[name], self._missed.pop(name))

    def end_device(self, name: str) -> None:
        self._missed.pop(name, None)
        if name in self._born:
            del self._born[name]
            self._device_death(name)

    def replay(self, state: DeviceState, samples: StampedSamples) -> None:
        """Publishes samples as history. Only a device that is born may have data, so an offline one
        gets a DBIRTH with no values, and a DDEATH at `end_history`."""
        name = state.name
        if name not in self._born and name not in self.born_for_history:
            self.born_for_history.add(name)
            self._device_birth(state, {}, unread="bad")
        self._device_data(state, samples, historical=True)

    def end_history(self, name: str) -> None:
        if name in self.born_for_history:
            self.born_for_history.remove(name)
            self._device_death(name)

    def _device_birth(self, state: DeviceState, samples: StampedSamples, unread: Quality) -> int:
        """Returns the birth's time. Each metric gets that time too: a host may leave a metric stale
        if its time is before the last NDEATH."""
        at, null = now(), Stamped(0, None, unread)
        values = [
            (metric, samples.get(name, null)._replace(time=at))
            for name, metric in state.metrics.items()
        ]
        self._send("DBIRTH", payloads.device_birth(at, self._seq, values), state.name)
        return at

    def _device_data(
        self, state: DeviceState, samples: StampedSamples, *, historical: bool = False
    ) -> None:
        values = [(state.metrics[name], sample) for name, sample in samples.items()]
        data = payloads.device_data(now(), self._seq, values, historical=historical)
        self._send("DDATA", data, state.name)

    def _device_death(self, name: str) -> None:
        self._send("DDEATH", payloads.device_death(now(), self._seq), name)

    def _send(self, kind: str, payload: bytes, *device: str) -> None:
        if self.open:
            self.written = self._stream.send(self._topics(kind, *device), payload)
            self.written.add_done_callback(partial(self._count_written, device))
            self._unwritten += 1
            self._unwritten_of.update(device)
            self._seq = (self._seq + 1) % SEQUENCE

    def _count_written(self, device: tuple[str, ...], _: object) -> None:
        self._unwritten -= 1
        for name in device:
            self._unwritten_of[name] -= 1
            self._catch_up(name)


def now() -> int:
    return time.time_ns() // 1_000_000


def _not_before(birth: int, samples: StampedSamples) -> StampedSamples:
    """Moves the times of the samples up to that of a recent birth.

    A poll takes a moment to get here, so its time may be just before that of a birth with older
    values. A host that goes by timestamps would then keep the birth's values.
    """
    if not 0 <= now() - birth < _JUST_BORN:
        return samples
    return {name: it._replace(time=max(it.time, birth)) for name, it in samples.items()}
