import asyncio
import time
from dataclasses import replace

import pytest
from pydantic import Field

from gateway.action import Arguments, Instrument, action
from gateway.commands import ids
from gateway.commands.command import Command
from gateway.commands.dispatcher import Dispatcher
from gateway.simulator import faults
from gateway.simulator.wire import faultless
from tests.support.rig import rig, unit
from tests.support.waiting import until

TAGS = """poll: [], tags: {
    speed: {address: 0, scale: 0.1, access: rw, min: 0, max: 50},
    signed: {address: 1, type: int16, scale: 0.1, access: rw},
    wide: {address: 2, type: float32, order: CDAB, access: rw},
    bit1: {address: 4, bit: 1, access: rw}, bit2: {address: 4, bit: 2, access: rw},
    run: {table: coil, address: 3, access: rw}, reset: {address: 5, access: w},
    fixed: {address: 6}, point: {address: 7}, missing: {address: 999, access: rw},
    scaled: {address: 8, decimals_from: point, access: rw},
    hold: {address: 9, valid_when: {from: point, is: 0}, access: rw},
    risky: {address: 10, access: rw, dangerous: true}}"""


@pytest.fixture
async def r(tmp_path):
    device = unit(coil={3: 0})
    device.memory["holding"].update({4: 0x30, 7: 1})
    async with rig(tmp_path, "tcp", TAGS, bus="timeout: 20s", units=[device]) as made:
        yield made


def outcome(result):
    return result["status"], result.get("error")


@pytest.mark.parametrize(
    ("tag", "value", "pdu", "written"),
    [
        ("speed", 0.3, "06 0000 0003", 0.3),
        ("speed", "21.54", "06 0000 00d7", 21.5),
        ("signed", -10, "06 0001 ff9c", -10),
        ("wide", 133.5, "10 0002 0002 04 80004305", 133.5),
        ("run", "ON", "05 0003 ff00", True),
        ("scaled", 12.5, "06 0008 007d", 12.5),
    ],
)
async def test_a_write_is_one_request_and_is_read_back(r, tag, value, pdu, written):
    result = await r.set(tag, value, id="a1")
    assert result.pop("timestamp").endswith("Z")
    assert result == {"id": "a1", "tag": tag, "status": "ok", "value": written, "verified": True}
    assert [bytes.fromhex(it) for it in r.writes] == [bytes.fromhex(pdu)]


@pytest.mark.parametrize(
    ("command", "error", "message"),
    [
        (Command("e", "set", "speed", 1), "unknown_device", "'e'"),
        (Command("d", "set", "sped", 1), "unknown_tag", "did you mean 'speed'"),
        (Command("d", "call", "go", {}), "unknown_action", "'go'"),
        (Command("d", "set", "fixed", 1), "not_allowed", "read-only"),
        (Command("d", "set", "risky", 1), "not_allowed", "dangerous"),
        (Command("d", "get", "reset"), "not_allowed", "cannot be read"),
        (Command("d", "set", "speed", 70), "out_of_range", "70 is above the maximum of 50"),
        (Command("d", "set", "reset", -1), "out_of_range", "below the minimum of 0"),
        (Command("d", "set", "speed", "fast"), "invalid_payload", "not a finite number"),
        (Command("d", "set", "speed", 1, quality="bad"), "invalid_payload", "quality"),
        (Command("d", "set", "speed", 1, expires=1.0), "expired", "expires"),
    ],
)
async def test_a_wrong_command_is_rejected_and_nothing_reaches_the_wire(r, command, error, message):
    result = await r.dispatcher.submit(command)
    assert outcome(result) == ("rejected", error)
    assert message in result["message"]
    assert not r.requests


async def test_two_quick_bit_writes_both_land(r):
    await asyncio.gather(r.set("bit1", True), r.set("bit2", True))
    assert r.memory[4] == 0x36


async def test_a_bit_is_verified_whatever_its_neighbours_do(r):
    def meddle(turn):
        r.memory[4] |= 0x8000
        return faultless(turn)

    r.wire.next_faults.extend([faultless, meddle])
    assert (await r.set("bit1", True))["verified"]


async def test_a_scaled_write_uses_the_scale_of_the_moment(r):
    r.memory[7] = 2
    assert (await r.set("scaled", 12.5))["value"] == 12.5
    assert r.memory[8] == 1250
    assert outcome(await r.set("scaled", 1000)) == ("rejected", "out_of_range")
    r.memory[7] = 999
    assert (await r.set("scaled", 1))["status"] == "failed"
    assert len(r.writes) == 1


async def test_a_scale_that_moves_during_a_write_is_reported(r):
    r.wire.next_faults.extend([faultless, lambda turn: r.memory.update({7: 2}) or faultless(turn)])
    assert outcome(await r.set("scaled", 1)) == ("failed", "verify_mismatch")


async def test_a_tag_that_is_not_in_use_is_not_written(r):
    assert outcome(await r.set("hold", 5)) == ("rejected", "not_allowed")
    assert not r.writes


async def test_a_value_that_does_not_stay_is_a_mismatch(r):
    r.wire.next_faults.append(lambda turn: r.memory.update({0: 400}) or faultless(turn))
    result = await r.set("speed", 45)
    assert outcome(result) == ("failed", "verify_mismatch")
    assert result["message"] == "wrote 45.0 but read back 40.0"


async def test_a_write_without_a_read_back_is_ok_but_not_verified(r):
    r.wire.next_faults.extend([faultless, faults.exception(4)])
    for tag in ("speed", "reset"):
        result = await r.set(tag, 1)
        assert (result["status"], result["verified"]) == ("ok", False)


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (faults.silence, ("unknown", "timeout")),
        (faults.flipped_bit(20), ("unknown", "bad_reply")),
        (faults.exception(0x0B), ("unknown", "exception")),
        (faults.exception(0x0A), ("failed", "exception")),
        (faults.exception(6), ("failed", "exception")),
    ],
)
async def test_a_write_that_goes_wrong_is_told_honestly_and_not_repeated(tmp_path, fault, expected):
    async with rig(tmp_path, "rtu", TAGS, bus="timeout: 400ms, retries: 3") as r:
        r.wire.next_faults.append(fault)
        assert outcome(await r.set("speed", 1)) == expected
        await r.get("fixed")
    assert len(r.writes) == 1


async def test_a_bit_whose_register_cannot_be_read_is_not_written(r):
    r.wire.fault = faults.exception(4)
    assert outcome(await r.set("bit1", True)) == ("failed", "exception")
    assert not r.writes


async def test_get_gives_the_entry_as_in_data(r):
    assert (await r.get("scaled")).items() >= {
        "status": "ok",
        "value": 10.8,
        "quality": "good",
    }.items()
    failed = {"status": "failed", "value": None, "quality": "bad", "reason": "exception", "code": 2}
    assert (await r.get("missing")).items() >= failed.items()


@pytest.mark.parametrize(("function", "pdu"), [(6, "06 0000 0001"), (16, "10 0000 0001 02 0001")])
async def test_a_device_gets_the_write_function_that_it_knows(tmp_path, function, pdu):
    keys = f"write_function: {function}, poll: [], tags: {{a: {{address: 0, access: w}}}}"
    async with rig(tmp_path, "tcp", keys, bus="timeout: 20s") as r:
        await r.set("a", 1)
    assert r.requests == [bytes.fromhex(pdu)]


async def test_a_broadcast_reaches_every_unit_and_is_unknown(tmp_path):
    keys = (
        "broadcast: true, tags: {a: {address: 0, access: rw}, b: {address: 0, bit: 1, access: rw}}"
    )
    async with rig(tmp_path, "rtu", keys, units=[unit(1), unit(2)]) as r:
        results = await asyncio.gather(r.set("a", 5), r.set("a", 6), r.set("b", True), r.get("a"))
        await until(lambda: len(r.wire.heard) == 2)
    assert [it["status"] for it in results] == ["unknown", "unknown", "rejected", "rejected"]
    assert [it.memory["holding"][0] for it in r.wire.devices] == [6, 6]
    assert {it.request.unit for it in r.wire.heard} == {0}


@pytest.fixture
def clock(r):
    now = [0.0]
    r.dispatcher = Dispatcher(10, lambda: now[0])
    r.dispatcher.route([r.master])
    return now


async def test_a_repeated_id_gets_the_first_answer_for_ten_minutes(r, clock):
    first, while_running = await asyncio.gather(r.set("speed", 1, id=7), r.set("speed", 1, id=7))
    clock[0] = 599
    assert first == while_running == await r.set("speed", 1, id=7, expires=1.0)
    assert outcome(await r.set("speed", 2, id=7)) == ("rejected", "id_reused")
    assert outcome(await r.set("signed", 1, id=7)) == ("rejected", "id_reused")
    assert len(r.writes) == 1
    clock[0] = 601
    assert (await r.set("speed", 2, id=7))["status"] == "ok"


async def test_no_id_is_forgotten_early_when_there_are_too_many(r, clock, monkeypatch):
    monkeypatch.setattr(ids, "MAX_IDS", 2)
    monkeypatch.setattr(ids, "RESERVED_IDS", 1)
    results = [await r.set("speed", 1, id=n) for n in (1, 2, 3, 1)]
    assert [it.get("error") for it in results] == [None, None, "busy", None]
    assert len(r.writes) == 2


async def test_a_command_that_has_waited_too_long_is_not_run(r, clock):
    r.wire.next_faults.append(lambda turn: clock.__setitem__(0, 11) or faultless(turn))
    results = await asyncio.gather(r.set("speed", 1), r.set("speed", 2))
    assert [outcome(it) for it in results] == [("ok", None), ("rejected", "expired")]
    assert len(r.writes) == 1


async def test_a_command_that_expires_while_the_link_comes_up_is_not_run(tmp_path):
    async with rig(tmp_path, "tcp", TAGS, bus="connect_delay: 300ms") as r:
        assert outcome(await r.set("speed", 1, expires=time.time() + 0.1)) == (
            "rejected",
            "expired",
        )
    assert not r.requests


async def test_too_many_waiting_commands_are_refused_and_a_stop_answers_the_rest(r):
    answers = [r.set("speed", 1) for _ in range(1001)]
    assert outcome(answers[-1].result()) == ("rejected", "busy")
    await r.master.stop()
    assert {outcome(it.result()) for it in answers} == {("rejected", "busy")}
    assert not r.writes


class Ramp(Arguments):
    steps: int = Field(ge=1, le=5)


@action(writes=True)
async def ramp(device: Instrument, arguments: Ramp):
    for n in range(arguments.steps):
        with device.step(f"step {n + 1}"):
            await device.write_registers(0, n.to_bytes(2))
    return {"done": arguments.steps}


def call_ramp(r, arguments):
    [device] = r.master.devices
    r.master.devices = [replace(device, actions={"ramp": ramp}, allowed_actions={"ramp"})]
    r.dispatcher.route([r.master])
    return r.dispatcher.submit(Command("d", "call", "ramp", arguments))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"steps": 9}, "out_of_range", "steps: "),
        ({"steps": True}, "invalid_payload", "steps: "),
        ({"steps": 1, "step": 1}, "invalid_payload", "did you mean 'steps'"),
        ({"steps": 10**30}, "invalid_payload", "cannot be used"),
    ],
)
async def test_wrong_arguments_are_rejected_before_anything_is_sent(r, arguments, error, message):
    result = await call_ramp(r, arguments)
    assert (outcome(result), r.requests) == (("rejected", error), [])
    assert message in result["message"]


async def test_an_action_that_fails_half_way_names_the_step(r):
    r.wire.next_faults.extend([faultless, faults.exception(3)])
    result = await call_ramp(r, {"steps": 3})
    assert (outcome(result), result["step"]) == (("failed", "exception"), "step 2")


async def test_an_action_is_not_interleaved_and_a_stop_lets_it_finish(tmp_path):
    keys = "interval: 0, tags: {a: {address: 0}}"
    async with rig(tmp_path, "tcp", keys, bus="timeout: 20s", fault=faults.late(0.2)) as r:
        answer = call_ramp(r, {"steps": 5})
        await until(lambda: r.writes)
        await r.master.stop()
    assert answer.result()["result"] == {"done": 5}
    assert [pdu[0] for pdu in r.requests[-5:]] == [6] * 5


async def test_a_write_is_logged_but_not_with_what_may_be_a_password(r, caplog):
    caplog.set_level("INFO")
    await asyncio.gather(r.set("speed", 5), r.set("reset", 4711))
    assert caplog.messages == ["set d/speed: ok (5.0)", "set d/reset: ok"]
