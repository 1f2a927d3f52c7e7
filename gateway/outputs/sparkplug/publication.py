"""The messages from an NBIRTH to the NDEATH, in an order and with a `seq` that hosts accept.

No DDATA goes out for a device that is not born, nor for a metric that its birth lacks: a host
would answer either by asking for a rebirth.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from gateway.codec.sample import Quality
from gateway.outputs.sparkplug import payloads
from gateway.outputs.sparkplug.device_state import DeviceState
from gateway.outputs.sparkplug.metrics import Metric, Stamped, StampedSamples

#: Both `seq` and `bdSeq` go from 255 to 0.
SEQUENCE = 256


@dataclass(frozen=True, slots=True)
class Topics:
    group: str
    node: str

    def __call__(self, kind: str, *device: str) -> str:
        return "/".join(("spBv1.0", self.group, kind, self.node, *device))


class Publication:
    def __init__(
        self, topics: Topics, bd_seq: int, publish: Callable[[str, bytes], object]
    ) -> None:
        self._topics = topics
        self._bd_seq = bd_seq
        self._publish = publish
        self._seq = 0
        self._born: set[str] = set()
        self._born_for_history: set[str] = set()
        #: Once it is false, nothing more is published.
        self.open = True

    def birth(self, devices: Iterable[DeviceState]) -> None:
        """Also a rebirth, which keeps the `bdSeq` of the will."""
        self.end_history()
        self._seq = 0
        self._born.clear()
        self._send("NBIRTH", payloads.node_birth(now(), self._bd_seq))
        for state in devices:
            self.update(state, {})

    def update(self, state: DeviceState, samples: StampedSamples) -> None:
        """Bring the host up to date with a device, of which `samples` are new."""
        name = state.name
        if not state.alive:
            self.bury(name)
        elif name not in self._born:
            self._end_history_of(name)
            self._born.add(name)
            self._device_birth(state, state.current, unread="uncertain")
        elif samples:
            self._send(
                "DDATA", payloads.device_data(now(), self._seq, _paired(state, samples)), name
            )

    def bury(self, name: str) -> None:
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
        null = Stamped(now(), None, unread)
        values = [(metric, samples.get(name, null)) for name, metric in state.metrics.items()]
        self._send("DBIRTH", payloads.device_birth(now(), self._seq, values), state.name)

    def _device_death(self, name: str) -> None:
        self._send("DDEATH", payloads.device_death(now(), self._seq), name)

    def _send(self, kind: str, payload: bytes, *device: str) -> None:
        if self.open:
            self._publish(self._topics(kind, *device), payload)
            self._seq = (self._seq + 1) % SEQUENCE


def now() -> int:
    return time.time_ns() // 1_000_000


def _paired(state: DeviceState, samples: StampedSamples) -> list[tuple[Metric, Stamped]]:
    return [(state.metrics[name], sample) for name, sample in samples.items()]
