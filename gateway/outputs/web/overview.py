"""The top of the page: the verdict, the broker, the spool and the buses."""

from collections import Counter
from typing import Any

from gateway.outputs.web.snapshot import BusSnapshot, Snapshot
from gateway.outputs.web.verdict import verdict_for
from gateway.plant import UdpAddress


def overview(snapshot: Snapshot) -> dict[str, Any]:
    return {
        "verdict": verdict_for(snapshot),
        "broker": snapshot.broker,
        "spool": snapshot.spool,
        "sparkplug": snapshot.sparkplug,
        "buses": [_bus(it) for it in sorted(snapshot.buses, key=lambda it: it.bus.name)],
        "devices": Counter(it.state for it in snapshot.devices),
        "qualities": snapshot.qualities,
    }


def _bus(snapshot: BusSnapshot) -> dict[str, Any]:
    bus = snapshot.bus
    port = f"udp://{bus.port}" if isinstance(bus.port, UdpAddress) else str(bus.port)
    where = {"name": bus.name, "port": port, "framing": bus.framing}
    share = None
    if bus.share and snapshot.share:
        share = {"listen": str(bus.share.listen), "writes": bus.share.writes, **snapshot.share}
    return {**where, "state": snapshot.state, **snapshot.stats, "share": share}
