"""A sample: one tag's value at one time, with its quality."""

from collections.abc import Mapping
from typing import Literal, NotRequired, TypedDict

from gateway.modbus.errors import ExceptionReply, ModbusError

Value = bool | int | float | str
Quality = Literal["good", "uncertain", "bad"]
Limit = Literal["low", "high", "both"]
DeviceReason = Literal[
    "not_available",
    "invalid_value",
    "sensor_failure",
    "device_failure",
    "over_range",
    "under_range",
    "out_of_range",
    "device_uncertain",
]
Reason = DeviceReason | Literal["timeout", "disconnected", "bad_reply", "exception"]

SEVERITY: dict[Quality, int] = {"good": 0, "uncertain": 1, "bad": 2}


class Sample(TypedDict):
    """Exactly a tag's entry in a data message. Shared between outputs, so never changed.

    It is a dict because that is cheap to build, and is what the JSON encoder takes.
    """

    value: Value | None
    quality: Quality
    reason: NotRequired[Reason]
    code: NotRequired[int]
    limit: NotRequired[Limit]
    label: NotRequired[str]


#: A sample, or only its value if it is good and has no label. Most samples are like that, and
#: building a dict for each of them would be a fifth of the gateway's work.
Brief = Value | Sample


def in_full(brief: Brief) -> Sample:
    return brief if isinstance(brief, dict) else {"value": brief, "quality": "good"}


def all_in_full(briefs: Mapping[str, Brief]) -> dict[str, Sample]:
    """`in_full` for each, without the cost of a call."""
    return {
        name: it if type(it) is dict else {"value": it, "quality": "good"}  # type: ignore[typeddict-item]
        for name, it in briefs.items()
    }


def bad(reason: Reason) -> Sample:
    return {"value": None, "quality": "bad", "reason": reason}


def unread(error: ModbusError) -> Sample:
    """The sample of a tag whose request failed."""
    sample = bad(error.reason)
    if isinstance(error, ExceptionReply):
        sample["code"] = error.code
    return sample
