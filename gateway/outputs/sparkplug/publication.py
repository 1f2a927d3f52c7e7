"""The messages from an NBIRTH to the NDEATH, in an order and with a `seq` that hosts accept.

No DDATA goes out for a device that is not born, nor for a metric that its birth lacks: a host
would answer either by asking for a rebirth.

At times no DDATA may go out at all: while devices are still to be born, after a rebirth request,
and while the connection cannot keep up. The samples of that time follow as history, and each device
that has missed some then gets its current values.
"""

import asyncio
import time
from collections.abc import Iterable
from dataclasses import dataclass

from gateway.codec.sample import Quality
from gateway.mqtt.sender import Stream
from gateway.outputs.sparkplug import payloads
from gateway.outputs.sparkplug.device_state import DeviceState
from gateway.outputs.sparkplug.metrics import Metric, Stamped, StampedSamples

#: Both `seq` and `bdSeq` go from 255 to 0.
SEQUENCE = 256
#: How long DDATA waits for the devices that have neither answered nor been found offline.
BIRTHS_PATIENCE = 5.0
_MAX_UNWRITTEN = 128  # messages, beside a birth and a poll's worth for each device


@dataclass(frozen=True, slots=True)
class Topics:
    group: str
    node: str

    def __call__(self, kind: str, *device: str) -> str:
        return "/".join(("spBv1.0", self.group, kind, self.node, *device))


class Publication:
    def __init__(self, topics: Topics, bd_seq: int, stream: Stream) -> None:
        self._topics = topics
        self._bd_seq = bd_seq
        self._stream = stream
        self._loop = asyncio.get_running_loop()
        self._seq = 0
        self._devices: dict[str, DeviceState] = {}
        self._born: set[str] = set()
        self._born_for_history: set[str] = set()
        self._awaited: set[str] = set()  # the devices whose birth the DDATA waits for
        self._patience: asyncio.TimerHandle | None = None
        self._behind: set[str] = set()  # the devices that have missed some DDATA
        self._unwritten = 0
        #: Done when all that has been published so far has left.
        self.written: asyncio.Future[None] | None = None
        #: Set while DDATA may go out.
        self.flowing = asyncio.Event()
        #: Once it is false, nothing more is published.
        self.open = True

    def birth(self, devices: Iterable[DeviceState]) -> None:
        """Also a rebirth, which keeps the `bdSeq` of the will."""
        self.end_history()
        self.pause()
        self._seq = 0
        self._born.clear()
        self._behind.clear()
        self._devices = {it.name: it for it in devices}
        self._send("NBIRTH", payloads.node_birth(now(), self._bd_seq))
        for state in self._devices.values():
            self.update(state, {})
        # tck-id-payloads-dbirth-order: the births come before any data.
        self._awaited = {it.name for it in self._devices.values() if not it.known}
        self._patience = self._loop.call_later(BIRTHS_PATIENCE, self._resume)
        if not self._awaited:
            self._resume()

    def pause(self) -> None:
        """No more DDATA until the next birth (tck-id-...-commands-rebirth-action-1)."""
        self.flowing.clear()
        self._awaited.clear()
        if self._patience:
            self._patience.cancel()

    def close(self) -> None:
        self.pause()
        self.open = False

    def update(self, state: DeviceState, samples: StampedSamples) -> bool:
        """Bring the host up to date with a device, of which `samples` are new.

        Returns false if they have been left out, so that they must follow as history.
        """
        name, told = state.name, True
        if not state.alive:
            self.bury(name)
        elif name not in self._born:
            self._end_history_of(name)
            self._born.add(name)
            self._behind.discard(name)
            self._device_birth(state, state.current, unread="uncertain")
        elif samples and not self._may_send_data():
            self._behind.add(name)
            told = False
        elif samples or (name in self._behind and self._may_send_data()):
            if name in self._behind:
                self._behind.remove(name)
                samples = dict(
                    sorted({**state.current, **samples}.items(), key=lambda it: it[1].time)
                )
            data = payloads.device_data(now(), self._seq, _paired(state, samples))
            self._send("DDATA", data, name)
        if state.known and name in self._awaited:
            self._awaited.remove(name)
            if not self._awaited:
                self._resume()
        return told

    def _may_send_data(self) -> bool:
        return self.flowing.is_set() and self._unwritten < _MAX_UNWRITTEN + 2 * len(self._devices)

    def _resume(self) -> None:
        self.pause()
        self.flowing.set()
        for name in sorted(self._behind):
            self.update(self._devices[name], {})

    def bury(self, name: str) -> None:
        self._behind.discard(name)
        if name in self._born:
            self._born.remove(name)
            self._device_death(name)

    def replay(self, state: DeviceState, samples: StampedSamples) -> None:
        """A device that is offline now is born with no values, until `end_history`."""
        name = state.name
        if name not in self._born and name not in self._born_for_history:
            self._born_for_history.add(name)
            self._device_birth(state, {}, unread="bad")
        values = _paired(state, samples)
        self._send("DDATA", payloads.device_data(now(), self._seq, values, historical=True), name)

    def end_history(self) -> None:
        for name in sorted(self._born_for_history):
            self._end_history_of(name)

    def _end_history_of(self, name: str) -> None:
        if name in self._born_for_history:
            self._born_for_history.remove(name)
            self._device_death(name)

    def _device_birth(self, state: DeviceState, samples: StampedSamples, unread: Quality) -> None:
        """Each metric has the birth's time. With an older one, from before the last NDEATH, a host
        may leave it stale."""
        at, null = now(), Stamped(0, None, unread)
        values = [
            (metric, samples.get(name, null)._replace(time=at))
            for name, metric in state.metrics.items()
        ]
        self._send("DBIRTH", payloads.device_birth(at, self._seq, values), state.name)

    def _device_death(self, name: str) -> None:
        self._send("DDEATH", payloads.device_death(now(), self._seq), name)

    def _send(self, kind: str, payload: bytes, *device: str) -> None:
        if self.open:
            self.written = self._stream.send(self._topics(kind, *device), payload)
            self.written.add_done_callback(self._count_written)
            self._unwritten += 1
            self._seq = (self._seq + 1) % SEQUENCE

    def _count_written(self, _: object) -> None:
        self._unwritten -= 1


def now() -> int:
    return time.time_ns() // 1_000_000


def _paired(state: DeviceState, samples: StampedSamples) -> list[tuple[Metric, Stamped]]:
    return [(state.metrics[name], sample) for name, sample in samples.items()]
