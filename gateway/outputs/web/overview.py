"""The top of the page: the verdict, the broker, the spool and the buses."""

from collections import Counter
from typing import Any

from gateway.outputs.web.survey import BusSurvey, Survey
from gateway.outputs.web.verdict import judge
from gateway.plant import UdpAddress


def overview(survey: Survey) -> dict[str, Any]:
    return {
        "verdict": judge(survey),
        "broker": survey.broker,
        "spool": survey.spool,
        "sparkplug": survey.sparkplug,
        "buses": [_bus(it) for it in sorted(survey.buses, key=lambda it: it.bus.name)],
        "devices": Counter(it.state for it in survey.devices),
        "qualities": survey.qualities,
    }


def _bus(survey: BusSurvey) -> dict[str, Any]:
    bus = survey.bus
    port = f"udp://{bus.port}" if isinstance(bus.port, UdpAddress) else str(bus.port)
    where = {"name": bus.name, "port": port, "framing": bus.framing}
    share = None
    if bus.share and survey.share:
        share = {"listen": str(bus.share.listen), "writes": bus.share.writes, **survey.share}
    return {**where, "state": survey.state, **survey.stats, "share": share}
