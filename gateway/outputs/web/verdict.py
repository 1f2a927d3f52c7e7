"""The verdict at the top of the page: what is wrong with the plant, in words.

Each fault is listed once, at its cause. A dead bus is one finding, not one for each device.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from gateway.outputs.web.snapshot import BusSnapshot, DeviceSnapshot, Snapshot

Level = Literal["bad", "warn", "waiting", "good"]

_WORST_FIRST: tuple[Level, ...] = ("bad", "warn", "waiting", "good")
_LISTED = 5
_FULL_LOAD = 0.95


@dataclass(frozen=True, slots=True)
class Finding:
    level: Level
    title: str
    detail: str = ""
    #: The filter that shows the values concerned.
    subject: str | None = None


@dataclass(frozen=True, slots=True)
class Verdict:
    level: Level
    headline: str
    #: The worst few, and how many more there are.
    findings: list[Finding]
    more: int = 0


def verdict_for(snapshot: Snapshot) -> Verdict:
    findings = [*_delivery(snapshot), *(it for bus in snapshot.buses for it in _bus(bus))]
    findings.sort(key=lambda it: _WORST_FIRST.index(it.level))
    if not findings:
        return Verdict("good", "Everything is working", [])
    if problems := [it for it in findings if it.level != "waiting"]:
        findings = problems
        headline = f"{_count(len(problems), 'problem needs', 'problems need')} attention"
    else:
        headline = "Starting up"
    return Verdict(findings[0].level, headline, findings[:_LISTED], len(findings[_LISTED:]))


def _delivery(snapshot: Snapshot) -> Iterator[Finding]:
    node = snapshot.sparkplug
    yield from _connection("The broker", snapshot.broker)
    if node and snapshot.broker["connected"]:
        yield from _connection("The Sparkplug node", node)
    if node and node["connected"] and node["primary_host_online"] is False:
        yield Finding("warn", "The Sparkplug primary host is offline", "its data waits for it")

    spools = [snapshot.spool, *([node["spool"]] if node else [])]
    if faults := [it["fault"] for it in spools if it["fault"]]:
        yield Finding("bad", "The spool cannot be used", faults[0])
    if dropped := sum(it["dropped"] for it in spools):
        title = f"{_count(dropped, 'message has', 'messages have')} been dropped"
        yield Finding("warn", title, "since the start; the log says why")
    if refused := snapshot.broker["refused"] + (node["refused"] if node else 0):
        title = f"The broker has refused {_count(refused, 'message', 'messages')}"
        yield Finding("warn", title, "since the start; the log says why")


def _connection(name: str, stats: dict[str, Any]) -> Iterator[Finding]:
    if stats["connected"]:
        return
    if stats["fault"]:
        yield Finding("bad", f"{name} is not connected", stats["fault"])
    else:
        yield Finding("waiting", f"{name} is not connected yet")


def _bus(snapshot: BusSnapshot) -> Iterator[Finding]:
    name = snapshot.bus.name
    offline = [it for it in snapshot.devices if it.state == "offline"]
    if snapshot.share and snapshot.share["fault"]:
        yield Finding("warn", f"Bus {name} cannot be shared", snapshot.share["fault"])
    if snapshot.stalled:
        yield Finding("bad", f"Bus {name} has stopped making progress", "restart the gateway", name)
    elif snapshot.state == "down" and len(offline) > 1:
        yield Finding("bad", f"No device on bus {name} answers", offline[0].fault or "", name)
    else:
        for device in snapshot.devices:
            yield from _device(device)
        if _overloaded(snapshot):
            advice = "polls are being missed; `tagbridge check` shows what takes the time"
            yield Finding("warn", f"Bus {name} is overloaded", advice, name)


def _overloaded(snapshot: BusSnapshot) -> bool:
    """A bus with an `interval: 0` is meant to be full."""
    if snapshot.stats["load"] < _FULL_LOAD or not snapshot.stats["missed_polls"]:
        return False
    return all(group.interval for it in snapshot.devices for group in it.history.groups)


def _device(snapshot: DeviceSnapshot) -> Iterator[Finding]:
    name = snapshot.name
    counts = {it: snapshot.qualities[it] for it in ("bad", "uncertain")} | {
        "late": snapshot.overdue
    }
    problems = [_count(n, f"{kind} value", f"{kind} values") for kind, n in counts.items() if n]
    if snapshot.state == "offline":
        yield Finding("bad", f"{name} is offline", snapshot.fault or "", name)
    elif snapshot.state == "waiting":
        yield Finding("waiting", f"{name} has not been read yet", subject=name)
    elif problems:
        detail = snapshot.first_problem or ""
        yield Finding("warn", f"{name} has {' and '.join(problems)}", detail, name)


def _count(number: int, one: str, many: str) -> str:
    return f"{number:,} {one if number == 1 else many}"
