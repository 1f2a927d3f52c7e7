"""One page of devices with their values.

The filter runs here and not in the browser, so that a large plant is never sent whole.
"""

import math
import time
from typing import Any

from pydantic import BaseModel, Field

from gateway.codec.sample import Sample
from gateway.codec.tag import Tag
from gateway.outputs.web.details import as_text, details
from gateway.outputs.web.history import DeviceHistory
from gateway.outputs.web.snapshot import DeviceSnapshot, Snapshot
from gateway.outputs.web.time_slice import TimeSlice
from gateway.text import printable

DEVICES_PER_PAGE = 24
MAX_ROWS = 1000  # of one device
# The rows that a folded device shows. If only a few devices are on the page, they share
# `_ROOMY_ROWS` instead.
_FOLDED_ROWS = 6
_ROOMY_ROWS = 40
_NOT_WORTH_FOLDING = 2


class Selection(BaseModel):
    """What the page asks for, in its query string."""

    #: Words that must all occur in a tag's name, description or unit, or in its device's details.
    filter: str = Field("", max_length=200)
    #: Only values that are bad, uncertain or late.
    problems: bool = False
    page: int = Field(0, ge=0)
    #: The devices to show in full, separated by commas.
    unfolded: str = ""
    #: The tag whose details are shown, as `device/tag`.
    chosen: str = ""
    #: The `now` of an earlier answer, whose trends the page still has.
    since: float = -math.inf


async def values(snapshot: Snapshot, selection: Selection) -> dict[str, Any]:
    time_slice = TimeSlice()
    words = selection.filter.casefold().split()
    found: list[tuple[DeviceSnapshot, list[str]]] = []
    for device in snapshot.devices:
        await time_slice.yield_if_used_up()
        about = _about(device.history)
        missing = [word for word in words if word not in about]
        names = _matching(device.history, missing)
        if selection.problems:
            names = _with_problems(device, names)
        if names or not (missing or selection.problems):
            found.append((device, names))

    pages = math.ceil(len(found) / DEVICES_PER_PAGE)
    page = max(0, min(selection.page, pages - 1))
    shown = found[page * DEVICES_PER_PAGE :][:DEVICES_PER_PAGE]
    unfolded = selection.unfolded.split(",")
    devices = []
    for device, names in shown:
        few = _fold(device, names, max(_FOLDED_ROWS, _ROOMY_ROWS // len(shown)))
        rows = []
        for name in (names if device.name in unfolded else few)[:MAX_ROWS]:
            await time_slice.yield_if_used_up()
            rows.append(_row(device.history, name, selection.since))
            if selection.chosen == f"{device.name}/{name}":
                rows[-1]["details"] = _details(device.history, name)
        size = {"matching": len(names), "foldable": len(few) < len(names)}
        devices.append({**_heading(device), **size, "rows": rows})
    matching = sum(len(names) for _, names in found)
    return {"devices": devices, "page": page, "pages": pages, "matching": matching}


def _about(history: DeviceHistory) -> str:
    it = history.device
    return " ".join(filter(None, (it.name, it.bus.name, it.manufacturer, it.model))).casefold()


def _matching(history: DeviceHistory, words: list[str]) -> list[str]:
    names, tags = list(history.device.polled), history.device.tags
    for word in words:
        names = [name for name in names if word in _searchable(tags[name])]
    return names


def _searchable(tag: Tag) -> str:
    return f"{tag.name} {tag.description or ''} {tag.unit or ''}".casefold()


def _with_problems(device: DeviceSnapshot, names: list[str]) -> list[str]:
    if not (device.overdue or device.qualities["bad"] or device.qualities["uncertain"]):
        return []
    history, now = device.history, time.monotonic()
    return [
        name
        for name in names
        if (poll := (group := history.group_of[name]).latest)
        and (poll.samples[name]["quality"] != "good" or history.overdue(group, now))
    ]


def _fold(device: DeviceSnapshot, names: list[str], room: int) -> list[str]:
    """The rows of a folded device: the first `room`, and up to `room` more that have a problem."""
    if len(names) <= room + _NOT_WORTH_FOLDING:
        return names
    if device.state == "offline":  # every row says the same
        return names[:room]
    return names[:room] + _with_problems(device, names[room:])[:room]


def _heading(snapshot: DeviceSnapshot) -> dict[str, Any]:
    device = snapshot.history.device
    return {
        "name": device.name,
        "model": printable(" ".join(filter(None, (device.manufacturer, device.model)))),
        "bus": device.bus.name,
        "unit_id": device.station.unit_id,
        "state": snapshot.state,
        "fault": snapshot.fault,
    }


def _row(history: DeviceHistory, name: str, since: float) -> dict[str, Any]:
    tag, group, now = history.device.tags[name], history.group_of[name], time.monotonic()
    row: dict[str, Any] = {
        "name": name,
        "unit": printable(tag.unit or ""),
        "description": printable(" ".join((tag.description or "").split())),
    }
    if not group.latest:
        return row
    sample = group.latest.samples[name]
    polls = [it for it in group.trend if it.time > since and it is not group.latest]
    return row | {
        **sample,
        "value": as_text(sample["value"]),
        "label": printable(sample.get("label", "")),
        "age": round(now - group.latest.time, 1),
        "late": history.overdue(group, now),
        "stepped": tag.boolean or bool(tag.enum),
        "trend": [(round(it.time, 3), _level(it.samples[name])) for it in (*polls, group.latest)],
    }


def _details(history: DeviceHistory, name: str) -> dict[str, Any]:
    return details(history.device, history.device.tags[name], history.group_of[name].polled)


def _level(sample: Sample) -> float | None:
    value = sample["value"]
    return float(value) if isinstance(value, int | float) else None
