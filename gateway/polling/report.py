"""What a poll hands to the outputs."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gateway.codec.sample import Brief, all_in_full
from gateway.polling.plan import Samples
from gateway.polling.reading import Polled


@dataclass(slots=True)
class Report:
    """One poll of one device. It is shared between the outputs, so none may change it."""

    device: str
    #: When the poll's last reply arrived, in seconds since the epoch.
    time: float
    online: bool
    #: Every sample of the poll. `samples` gives them in full.
    briefs: Mapping[str, Brief]
    #: Those that `publish`, `deadband` and `heartbeat` let through; possibly none.
    brief_news: Mapping[str, Brief]
    #: The replies behind the samples, for whoever shows raw words. None if the device is offline.
    polled: Polled | None = None
    #: Whether each brief is known to be a bare value, which spares looking at them all.
    all_good: bool = False
    _samples: Samples | None = field(default=None, init=False, compare=False)

    @property
    def samples(self) -> Samples:
        if self._samples is None:
            self._samples = all_in_full(self.briefs)
        return self._samples

    @property
    def news(self) -> Samples:
        return self.samples if self.brief_news is self.briefs else all_in_full(self.brief_news)
