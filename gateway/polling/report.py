"""What a poll hands to the outputs."""

from typing import NamedTuple

from gateway.polling.plan import Samples
from gateway.polling.reading import Polled


class Report(NamedTuple):
    """One poll of one device."""

    device: str
    #: When the poll's last reply arrived, in seconds since the epoch.
    time: float
    online: bool
    #: Every sample of the poll.
    samples: Samples
    #: Those that `publish`, `deadband` and `heartbeat` let through; possibly none.
    news: Samples
    #: The replies behind the samples, for whoever shows raw words. None if the device is offline.
    polled: Polled | None = None
