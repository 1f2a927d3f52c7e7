"""The compact payload takes a short cut for polls that can hold nothing but good numbers."""

import json

import pytest

from gateway.bus import state_for
from gateway.codec.counters import Counters
from gateway.modbus.errors import ExceptionReply
from gateway.outputs.topics import payloads
from gateway.polling.poller import Poller
from tests.support.tags import TCP, make_device

h = bytes.fromhex


def compact_after(tags, *replies):
    """The message of the poll that gets the last of these replies."""
    device, reports, now = make_device(tags, bus=TCP), [], 0.0
    wire = state_for(device.bus, now)
    poller = Poller([device], {device.name: Counters()}, wire, reports.append, lambda: now)
    for reply in replies:
        now = max(now, poller.wake_at)
        poller.take(poller.next(now)[0], reply, now, now)
    return json.loads(payloads.data("compact", "", "", 1, [it() for it in reports][-1]))


def test_good_numbers_are_bare():
    message = compact_after({"a": "address: 0, scale: 0.1", "b": "address: 1"}, h("00D7 0007"))
    assert (message["values"], message.get("problems")) == ({"a": 21.5, "b": 7}, None)


@pytest.mark.parametrize(
    ("keys", "replies", "reason"),
    [
        ("address: 0", [h("0001"), ExceptionReply(4)], "exception"),
        ("address: 0, type: float32", [h("7FC0 0000")], "not_available"),
        ("address: 0, counter: true", [h("0009"), h("0001")], "invalid_value"),
    ],
)
def test_a_bad_value_is_null_and_named_among_the_problems(keys, replies, reason):
    message = compact_after({"a": keys}, *replies)
    assert message["values"] == {"a": None}
    assert message["problems"]["a"]["reason"] == reason
