"""The last reports of each device. They are only stored here, so a poll costs little until somebody
opens the page."""

import secrets
from collections import Counter, deque
from collections.abc import Mapping
from typing import NamedTuple

from gateway.plant import Device
from gateway.polling.plan import Samples
from gateway.polling.reading import Polled
from gateway.polling.report import Report

#: How many samples are kept for the trends of the whole plant, at about 250 bytes each. A larger
#: plant gets shorter trends, or none. The browser adds to the trends that it shows.
TREND_BUDGET = 20_000
TREND_POINTS = 60
_TREND_SPACING = 0.9  # a second, less the jitter of polls that come once a second
_OVERDUE_MARGIN = 5.0


class Poll(NamedTuple):
    #: On the monotonic clock.
    time: float
    samples: Samples


class PollGroup:
    """The polls of those tags of a device that share an interval."""

    __slots__ = ("_counted", "_counts", "interval", "latest", "names", "polled", "trend")

    def __init__(self, interval: float, names: list[str]) -> None:
        self.interval = interval
        self.names = names
        self.latest: Poll | None = None
        #: The raw replies. Only the latest poll's are kept, since a trend does not need them.
        self.polled: Polled | None = None
        self.trend: deque[Poll] = deque(maxlen=0)
        self._counted: Poll | None = None
        self._counts: Counter[str] = Counter()

    def add(self, poll: Poll, polled: Polled | None = None) -> None:
        self.latest, self.polled = poll, polled
        if not self.trend or poll.time - self.trend[-1].time >= _TREND_SPACING:
            self.trend.append(poll)

    def qualities(self) -> Counter[str]:
        """How many tags have each quality."""
        if self.latest and self.latest is not self._counted:
            samples = self.latest.samples
            self._counts = Counter([samples[name]["quality"] for name in self.names])
            self._counted = self.latest
        return self._counts

    def overdue(self, now: float) -> bool:
        """Whether the next poll is so late that the latest says little about the present."""
        late_after = 2 * self.interval + _OVERDUE_MARGIN
        return self.latest is not None and now - self.latest.time > late_after


class DeviceHistory:
    def __init__(self, device: Device) -> None:
        self.device = device
        #: None until the first report.
        self.online: bool | None = None
        self.groups = [
            PollGroup(interval, [tag.name for tag in tags])
            for interval, tags in device.polled_by_interval().items()
        ]
        self.group_of = {name: group for group in self.groups for name in group.names}

    def add(self, report: Report, now: float) -> None:
        self.online = report.online
        poll = Poll(now, report.samples)
        if report.online:
            self.group_of[next(iter(report.samples))].add(poll, report.polled)
        else:  # the report covers every tag, whatever its interval
            for group in self.groups:
                group.add(poll)

    def qualities(self) -> Counter[str]:
        return sum((group.qualities() for group in self.groups), Counter())

    def overdue(self, group: PollGroup, now: float) -> bool:
        """An offline device is probed rather than polled, so none of its polls is overdue."""
        return bool(self.online) and group.overdue(now)


class History:
    def __init__(self) -> None:
        #: Replaced on a reload and never changed, so a reader may hold it across an `await`.
        self.devices: Mapping[str, DeviceHistory] = {}
        #: New at each start and reload, which tells an open page to drop the trends that it holds.
        self.epoch = ""

    def configure(self, devices: Mapping[str, Device]) -> None:
        """A changed device starts afresh: its old values may have had another scale or unit."""
        before, self.epoch = self.devices, secrets.token_hex(4)
        self.devices = {
            name: old if (old := before.get(name)) and old.device == it else DeviceHistory(it)
            for name, it in devices.items()
        }
        tags = sum(len(it.polled) for it in devices.values())
        depth = min(TREND_POINTS, TREND_BUDGET // max(tags, 1))
        for history in self.devices.values():
            for group in history.groups:
                group.trend = deque(group.trend, maxlen=depth)

    def add(self, report: Report, now: float) -> None:
        self.devices[report.device].add(report, now)
