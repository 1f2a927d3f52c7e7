"""Holding what reached the modelled broker against what was polled and what was commanded."""

import zlib
from collections import Counter, defaultdict

import orjson

from gateway.outputs.sparkplug.schema import Payload
from tests.support.promises import Promises

#: A kill may cost the samples of so many seconds.
KILL_COST = 1.0
_NO_ROOM = {"there is no room in memory", "the gateway has stopped with nowhere to keep them"}


class Deliveries(Promises):
    """Each poll of a device has its own value of the tag `a`, and these rise."""

    def __init__(self, world):
        super().__init__()
        self._world = world
        #: By device, each sample with its time, pauses aside.
        self.polled = defaultdict(dict)
        #: By output and device, in the order of arrival.
        self.arrived = {"mqtt": defaultdict(list), "sparkplug": defaultdict(list)}
        #: By output, what the gateway has counted as dropped or refused, by cause.
        self.counted = {"mqtt": Counter(), "sparkplug": Counter()}
        #: The causes of loss that the faults so far account for.
        self.causes = set()
        #: The samples that a kill may have cost, and those that come too late to be judged.
        self._excused = set()
        self.closing = False
        self._aliases, self._seen, self._highest = set(), set(), Counter()
        self.results = {}
        self.messages = self.digest = 0
        self.transcript = []

    def violate(self, what, *details):
        super().violate(f"{what} at {self._world.now:.4f} s", *details)

    def report(self, report):
        if (value := report.samples["a"]["value"]) is not None:
            self.polled[report.device][value] = self._world.now - self._world.paused
            if self.closing:
                self._excused.add(value)

    def taken(self, message):
        self.messages += 1
        self.transcript.append((self._world.now, f"{message.topic} {message.payload[-60:]}"))
        self.digest = zlib.crc32(f"{self._world.now} {message.topic}".encode(), self.digest)
        *_, kind, device, last = message.topic.split("/")
        if kind in ("DBIRTH", "DDATA"):
            metrics = Payload.FromString(message.payload).metrics
            self._aliases.update(it.alias for it in metrics if it.name == "a")
            found = [
                it.long_value for it in metrics if it.alias in self._aliases and not it.is_null
            ]
            self.arrived["sparkplug"][last] += found
        elif last == "data":
            self._check_order(device, message)
        elif last == "result":
            self.results.setdefault(int(message.correlation), orjson.loads(message.payload))

    def no_room(self):
        self.causes |= _NO_ROOM

    def expect_dropped_ones(self):
        """A dropped sample whose row was not yet deleted comes with the next process after all."""
        self._highest.clear()

    def killed(self, stored_until):
        """`stored_until` is when the disk last took all, pauses aside."""
        for samples in self.polled.values():
            for value in reversed(samples):
                if samples[value] < stored_until - KILL_COST:
                    break
                self._excused.add(value)

    def missing(self, output):
        arrived = {it for values in self.arrived[output].values() for it in values}
        polled = {it for samples in self.polled.values() for it in samples}
        self.expect(arrived - {0} <= polled, "a value that was never polled", output)
        return sorted(polled - arrived - self._excused)

    def close(self, outputs):
        for output in outputs:
            counted, missing = self.counted[output], self.missing(output)
            if len(missing) > counted.total():
                self.violate("samples are lost uncounted", output, counted, missing[:5])
            if unexplained := counted.keys() - self.causes:
                self.violate("samples are dropped for no reason", output, unexplained)

    def _check_order(self, device, message):
        value = orjson.loads(message.payload)["values"]["a"]
        value = value["value"] if isinstance(value, dict) else value
        if value and not message.overtakes:
            late = value < self._highest[device] and value not in self._seen
            self.expect(not late, "a sample is out of order", device, value)
            self._highest[device] = max(value, self._highest[device])
        self._seen.add(value)
        self.arrived["mqtt"][device].append(value or 0)
