"""Every action keeps to `max_read`, `max_write` and `write_function`, or sends nothing."""

import contextlib

import pytest

from gateway.commands.command import Command
from gateway.simulator import faults
from gateway.simulator.instruments import simulator_for
from gateway.simulator.wire import faultless
from tests.support.gateways import load_device
from tests.support.rig import rig

PROGRAM = {"program": 2, "segments": [{"hold_time": 90}, {"rate": 0.5, "setpoint": -12.5}]}
WRITTEN = [1, 0, 0, 0, 90, 0, 5, 0xFF83, 0] + [0] * 39
NUMBERS = {"block": 101, "type": 90, "reals": [0, 800], "integers": [9, 1]}


@contextlib.asynccontextmanager
async def instrument(folder, profile, limits, action):
    keys = f"profile: {profile}, poll: [], allow_write: [{action}], {limits}"
    async with rig(folder, "tcp", keys, units=[simulator_for(load_device(folder, keys))]) as it:
        yield it


def call(it, action, arguments):
    return it.dispatcher.submit(Command("d", "call", action, arguments))


def program_2(it):
    return [it.memory[at] for at in range(4102, 4150)]


@pytest.mark.parametrize(
    ("limits", "function", "starts"),
    [
        ("max_write: 48", 16, [4102]),
        ("max_write: 16, max_read: 10", 16, [4102, 4117, 4132, 4147]),
        ("max_write: 2, write_function: 16", 16, range(4102, 4150)),
        ("write_function: 6, max_read: 1", 6, range(4102, 4150)),
    ],
)
async def test_a_program_is_split_between_its_segments(tmp_path, limits, function, starts):
    async with instrument(tmp_path, "lumel-re15", limits, "write_program") as it:
        result = await call(it, "write_program", PROGRAM)
        assert (await call(it, "read_program", {"program": 2}))["status"] == "ok"
    assert (result["result"]["verified"], program_2(it)) == (True, WRITTEN)
    writes = [(pdu[0], int.from_bytes(pdu[1:3])) for pdu in it.requests if pdu[0] != 3]
    assert writes == [(function, at) for at in starts]


@pytest.mark.parametrize("limits", ["max_write: 3", "write_function: 6"])
async def test_a_program_that_is_refused_half_way_is_put_back(tmp_path, limits):
    too_hot = {"segments": [{"hold_time": 1}, {"rate": 1, "setpoint": 900}]}
    async with instrument(tmp_path, "lumel-re15", limits, "write_program") as it:
        old = program_2(it)
        result = await call(it, "write_program", PROGRAM | too_hot)
    assert (result["status"], result["code"], program_2(it)) == ("failed", 3, old)
    assert "the old program was put back" in result["message"]


@pytest.mark.parametrize("lost", [1, 2])
async def test_a_part_whose_reply_is_lost_leaves_no_mixed_program(tmp_path, lost):
    async with instrument(tmp_path, "lumel-re15", "max_write: 6", "write_program") as it:

        def fault(turn):
            now = turn.request.pdu[0] == 16 and len(it.writes) == lost
            return (faults.exception(0x0B) if now else faultless)(turn)

        old, it.wire.fault = program_2(it), fault
        result = await call(it, "write_program", PROGRAM)
    assert (result["status"], program_2(it)) == ("unknown", old)


async def test_the_running_program_is_not_written_in_parts(tmp_path):
    async with instrument(tmp_path, "lumel-re15", "max_write: 16", "write_program") as it:
        it.memory.update({4024: 2, 4774: 0x4C00})
        result = await call(it, "write_program", PROGRAM)
        assert (result["status"], result["error"], it.writes) == ("rejected", "busy", [])
        assert (await call(it, "write_program", PROGRAM | {"program": 3}))["status"] == "ok"


@pytest.mark.parametrize(
    ("request_pdu", "reply"), [("10 1006 0001 02 0001", "90 01"), ("03 1006 0011", "83 03")]
)
def test_the_simulated_re15_is_as_strict_as_its_keys(tmp_path, request_pdu, reply):
    device = load_device(tmp_path, "profile: lumel-re15, write_function: 6, max_read: 16")
    assert simulator_for(device).respond(bytes.fromhex(request_pdu)) == bytes.fromhex(reply)


@pytest.mark.parametrize(
    ("profile", "action", "arguments", "key", "needed"),
    [
        ("linax-dr3000", "log_text", {"text": "Filter new"}, "max_write", 5),
        ("linax-dr3000", "set_limit", {"number": 1, "value": 1, "reason": "x" * 9}, "max_write", 6),
        ("linax-dr3000", "read_limits", {}, "max_read", 8),
        ("linax-dr3000", "start_batch", {"batch": 1}, "max_read", 3),
        (
            "linax-dr3000",
            "configure_batch",
            {"batch": 1, "name": "a", "number": "1" * 8},
            "max_write",
            5,
        ),
        ("pma-ks98", "read_texts", {"block": 101}, "max_write", 5),
        (
            "pma-ks98",
            "write_texts",
            {"block": 101, "type": 90, "texts": ["a", "b"]},
            "max_write",
            25,
        ),
        ("pma-ks98", "write_configuration", NUMBERS, "max_write", 13),
        ("pma-ks98", "set_clock", {"time": "2026-03-01T12:00"}, "max_write", 5),
        ("pma-ks98", "set_clock", {"time": "2026-03-01T12:00"}, "max_read", 5),
    ],
)
async def test_what_cannot_be_split_is_rejected_before_its_first_request(
    tmp_path, profile, action, arguments, key, needed
):
    async with instrument(tmp_path, profile, f"{key}: {needed - 1}", action) as it:
        result = await call(it, action, arguments)
    assert (result["status"], result["error"], it.requests) == ("rejected", "not_allowed", [])
    assert f"{needed} registers" in result["message"]
    assert f"`{key}: {needed - 1}`" in result["message"]
    async with instrument(tmp_path, profile, f"{key}: {needed}", action) as it:
        assert (await call(it, action, arguments))["status"] == "ok"
