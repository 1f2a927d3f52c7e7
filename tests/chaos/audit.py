"""Holding what arrives over MQTT against what the plant did."""

import json
from collections import Counter

from tests.chaos.plant import BLOCKS, truth
from tests.support.promises import Promises


class Audit(Promises):
    def __init__(self, plant):
        super().__init__()
        self._plant = plant
        self.counts = Counter()
        self.seq = Counter()
        self.ticks = Counter()
        #: By id: the device, and the number of the broker connection that it was sent on.
        self.commands = {}
        self.results = {}

    def hear(self, topic, payload):
        device, kind = topic.split("/")[-2:]
        if kind == "data":
            self._data(device, json.loads(payload))
        elif kind == "result":
            result = json.loads(payload)
            first = self.results.setdefault(result["id"], result)
            self.expect(result["status"] == first["status"], "two answers", first, result)

    def unanswered(self):
        """A command has arrived if it was carried out, or a later one on its connection has."""
        last = {self.commands[it][1]: it for it in sorted(self.results)}
        return [
            number
            for number, (device, connection) in self.commands.items()
            if number not in self.results
            and (number < last.get(connection, 0) or number in self._plant.meters[device].written)
        ]

    def close(self):
        self.expect(not self.unanswered(), "commands without an answer", self.unanswered())
        written = {device: meter.written for device, meter in self._plant.meters.items()}
        self.check_writes(written, {n: it[0] for n, it in self.commands.items()}, self.results)
        self.counts.update(f"results {it['status']}" for it in self.results.values())

    def _data(self, device, message):
        if message["seq"] <= self.seq[device]:
            self.counts["duplicate messages"] += 1
            return
        follows = message["seq"] == self.seq[device] + 1
        self.expect(follows, "a sample missing or out of order", device, message["timestamp"])
        self.seq[device] = message["seq"]
        self.counts["data messages"] += 1
        samples = message["values"]
        self.expect(len(samples) == 5 * len(BLOCKS), "a missing tag", device, message)
        for sample in samples.values():
            self.counts[f"{sample['quality']} values"] += 1
            self.check_sample(sample)
        earlier = self.ticks[device]
        for block in BLOCKS:
            names = ("tick", "scaled", "places", "failed", "float")
            tick, *found = (samples[f"{block}_{it}"]["value"] for it in names)
            if tick is None:
                self.expect(found == [None] * 4, "a value without a reply", device, block, found)
                continue
            number, places, failed = truth(device, block, tick)
            right = [number / 10**places, places, failed, None if failed else number / 4]
            self.expect(found == right, "a wrong value", device, block, tick, found, right)
            self.expect(tick > earlier, "a stale value", device, block, tick)
            self.ticks[device] = max(self.ticks[device], tick)
