"""A device's latest samples, which its DBIRTH needs, and which samples of each poll to publish."""

from collections.abc import Mapping

from gateway.outputs.sparkplug.metrics import Metric, Stamped, StampedSamples
from gateway.plant import Device
from gateway.polling.report import Report

#: How long a DBIRTH waits for the tags of the device's other intervals. On a slow line, their first
#: polls may come late.
ALL_TAGS_TIMEOUT = 10.0


class DeviceState:
    def __init__(self, device: Device, metrics: Mapping[str, Metric]) -> None:
        self.device = device
        self.metrics = metrics
        #: Whether it is online and has been read, so that it can be born.
        self.alive = not device.polled
        #: Whether it has been alive or offline at least once.
        self.known = self.alive
        #: The latest sample of each polled tag since the device came online.
        self.current: dict[str, Stamped] = {}
        self._online_since = 0.0
        self._early: list[StampedSamples] = []  # the news of the polls before the birth
        # Tags whose next sample is published even if it is not news. The change filter compares it
        # with a value that the host does not have.
        self._must_publish: set[str] = set()

    @property
    def name(self) -> str:
        return self.device.name

    def take(self, report: Report) -> StampedSamples:
        """Returns the samples to publish: the news, or all of them at a birth or a death."""
        at = int(report.time * 1000)
        samples = {
            name: Stamped(at, sample["value"], sample["quality"])
            for name, sample in report.samples.items()
        }
        if not report.online:
            final = samples if self.alive else {}
            self.alive, self.known = False, True
            self.current.clear()
            return final
        if not self.current:
            self._online_since = report.time
        self.current.update(samples)
        if not self.alive:
            self._early.append({name: samples[name] for name in report.brief_news})
            return self._check_birth(report.time)
        due = self._must_publish.intersection(samples)
        self._must_publish -= due
        return {
            name: it for name, it in samples.items() if name in report.brief_news or name in due
        }

    def take_unpolled(self, name: str, sample: Stamped) -> StampedSamples:
        """Like `take`, for a sample from outside the polls."""
        if not self.alive:
            return {}
        if self.metrics[name].polled:
            self.current[name] = sample
            self._must_publish.add(name)
        return {name: sample}

    def take_early(self) -> list[StampedSamples]:
        """Hands over the polls from before the birth, less the samples that the birth has."""
        early, self._early = self._early, []
        in_birth = self.current if self.alive else {}
        return [{k: it for k, it in poll.items() if it is not in_birth.get(k)} for poll in early]

    def _check_birth(self, now: float) -> StampedSamples:
        self._must_publish = set(self.device.polled).difference(self.current)
        if self._must_publish and now - self._online_since < ALL_TAGS_TIMEOUT:
            return {}
        self.alive = self.known = True
        return dict(self.current)
