"""A snapshot in Prometheus's text format. It has the gateway's health, but no tag's value."""

from collections.abc import Iterator
from typing import Any

from prometheus_client import Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.registry import Collector

from gateway import __version__
from gateway.codec.sample import SEVERITY
from gateway.outputs.web.snapshot import Snapshot
from gateway.outputs.web.time_slice import TimeSlice

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_SAMPLES_AT_ONCE = 50

#: Each is a metric's kind, its name, its key in the stats, and its help.
_Table = tuple[tuple[type[Counter | Gauge], str, str, str], ...]
_BROKER: _Table = (
    (Gauge, "connected", "connected", "1 while the broker is connected."),
    (Counter, "refused_messages", "refused", "Messages that the broker would not take."),
)
_SPOOL: _Table = (
    (Gauge, "backlog_messages", "backlog", "Messages that the broker has yet to acknowledge."),
    (Counter, "dropped_messages", "dropped", "Messages given up before delivery."),
    (Gauge, "size_bytes", "size", "The size of the spool."),
    (Gauge, "max_size_bytes", "max_size", "The spool's limit; 0 if it is off."),
    (Gauge, "faulty", "faulty", "1 while the spool cannot be used."),
)
_SPARKPLUG: _Table = (
    *_BROKER,
    (Gauge, "born", "born", "1 once the births are published."),
    (Counter, "skipped_polls", "skipped", "At QoS 0, polls that did not go out as current data."),
)
_BUS: _Table = (
    (Gauge, "connected", "connected", "1 while the port or the socket is open."),
    (Gauge, "stalled", "stalled", "1 while the bus has work and makes no progress."),
    (Gauge, "load_ratio", "load", "The share of its time for which the bus has lately been busy."),
    (Gauge, "waiting_commands", "waiting_commands", "Commands that wait for the bus."),
    (Counter, "polls", "polls", "Polls completed."),
    (Counter, "missed_polls", "missed_polls", "Polls skipped because the bus was late."),
    (Counter, "requests", "requests", "Requests sent."),
)
_SHARE: _Table = (
    (Gauge, "clients", "clients", "Programs that are connected to the shared bus."),
    (Counter, "requests", "requests", "Requests from them, the refused ones included."),
    (
        Counter,
        "closed_clients",
        "closed",
        "Clients that were closed for a fault or over the limit.",
    ),
    (Gauge, "faulty", "faulty", "1 while the share's port cannot be listened on."),
)


class _Batch(Collector):
    """Some samples of one family."""

    def __init__(self, family: Metric, start: int) -> None:
        self._family = Metric(family.name, family.documentation, family.type)
        self._family.samples = family.samples[start : start + _SAMPLES_AT_ONCE]

    def collect(self) -> list[Metric]:
        return [self._family]


async def exposition(snapshot: Snapshot, gateway_id: str) -> bytes:
    """Written in batches, since the library takes tens of milliseconds over a large plant."""
    time_slice = TimeSlice()
    parts = []
    for family in _families(snapshot, gateway_id):
        for start in range(0, len(family.samples), _SAMPLES_AT_ONCE):
            await time_slice.yield_if_used_up()
            text = generate_latest(_Batch(family, start))
            parts.append(text.split(b"\n", 2)[2] if start else text)  # HELP and TYPE come once
    return b"".join(parts)


def _families(snapshot: Snapshot, gateway_id: str) -> Iterator[Metric]:
    info = Gauge("tagbridge_info", "The gateway's id and version.", labels=["gateway", "version"])
    info.add_metric([gateway_id, __version__], 1)
    yield info
    yield from _single("broker", _BROKER, snapshot.broker)
    yield from _spool("spool", snapshot.spool)
    if snapshot.sparkplug:
        yield from _single("sparkplug", _SPARKPLUG, snapshot.sparkplug)
        yield from _spool("sparkplug_spool", snapshot.sparkplug["spool"])
    yield from _buses(snapshot)
    yield from _shares(snapshot)
    yield from _devices(snapshot)
    yield from ProcessCollector(namespace="tagbridge", registry=None).collect()


def _single(part: str, table: _Table, stats: dict[str, Any]) -> Iterator[Metric]:
    for kind, name, key, text in table:
        yield kind(f"tagbridge_{part}_{name}", text, value=stats[key])


def _spool(part: str, stats: dict[str, Any]) -> Iterator[Metric]:
    return _single(part, _SPOOL, stats | {"faulty": bool(stats["fault"])})


def _by_bus(part: str, table: _Table, buses: dict[str, dict[str, Any]]) -> Iterator[Metric]:
    for kind, name, key, text in table:
        family = kind(f"tagbridge_{part}_{name}", text, labels=["bus"])
        for bus, stats in buses.items():
            family.add_metric([bus], stats[key])
        yield family


def _shares(snapshot: Snapshot) -> Iterator[Metric]:
    shared = {it.bus.name: it.share for it in snapshot.buses if it.share}
    stats = {bus: it | {"faulty": bool(it["fault"])} for bus, it in shared.items()}
    return _by_bus("share", _SHARE, stats)


def _buses(snapshot: Snapshot) -> Iterator[Metric]:
    buses: dict[str, dict[str, Any]] = {
        it.bus.name: {**it.stats, "stalled": it.stalled} for it in snapshot.buses
    }
    yield from _by_bus("bus", _BUS, buses)
    errors = Counter("tagbridge_bus_errors", "Failed requests.", labels=["bus", "reason"])
    for bus, stats in buses.items():
        for reason, count in stats["errors"].items():
            errors.add_metric([bus, reason], count)
    yield errors


def _devices(snapshot: Snapshot) -> Iterator[Metric]:
    """A device that has not been polled has no series, rather than one that says it is offline."""
    polled = [it for it in snapshot.devices if it.state in ("online", "offline")]
    online = Gauge("tagbridge_device_online", "1 while it answers.", labels=["device", "bus"])
    for it in polled:
        online.add_metric([it.name, it.history.device.bus.name], it.state == "online")
    yield online
    tags = Gauge("tagbridge_device_tags", "Polled tags by quality.", labels=["device", "quality"])
    for it in polled:
        for quality in SEVERITY:
            tags.add_metric([it.name, quality], it.qualities[quality])
    yield tags
