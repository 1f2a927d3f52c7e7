"""What commands must not do to polls and to each other."""

import asyncio
import difflib
import time
from datetime import datetime

import pytest

from gateway.commands import ids
from gateway.simulator import faults
from gateway.simulator.wire import faultless
from gateway.suggestions import nearest_hint
from tests.support.rig import AB, ab_unit, rig, unit, values
from tests.support.waiting import until

ON_DEMAND = f"poll: [], {AB}"
LONG_POLL = """max_read: 1, verify: false, interval: 0, tags: {
    a: {address: 0, access: rw}, shadow: {address: 1}, c: {address: 2}, e: {address: 3}}"""


@pytest.mark.parametrize("link", ["rtu", "tcp"])
async def test_commands_to_a_dead_device_hold_up_no_other(tmp_path, link):
    devices = {"dead": f"unit_id: 9, timeout: 300ms, {ON_DEMAND}", "d": ON_DEMAND}
    async with rig(tmp_path, link, devices, bus="timeout: 20s") as r:
        gets = [r.get("a", device="dead") for _ in range(3)]
        assert (await r.set("a", 5))["status"] == "ok"
        assert [it["error"] for it in await asyncio.gather(*gets)] == ["timeout"] * 3
    assert [it.request.unit for it in r.wire.heard] == [9, 1, 1, 9, 9, 9, 9, 9]


async def test_a_stop_answers_a_command_that_waits_for_its_retry(tmp_path):
    async with rig(tmp_path, "rtu", f"unit_id: 9, {ON_DEMAND}", bus="timeout: 1s") as r:
        answer = r.get("a")
        await until(lambda: r.master.link.errors)
    assert answer.result()["error"] in ("busy", "timeout")


async def test_commands_to_several_devices_keep_their_order(tmp_path):
    devices = {"d": f"verify: false, {ON_DEMAND}", "e": f"unit_id: 2, verify: false, {ON_DEMAND}"}
    async with rig(tmp_path, "tcp", devices, bus="timeout: 20s", units=[unit(1), unit(2)]) as r:
        await asyncio.gather(*(r.set("a", n, device=name) for n, name in enumerate("dded")))
    assert [it[-1] for it in r.writes] == list("0123")


async def test_under_a_flood_the_polls_go_on_and_other_devices_take_commands(tmp_path):
    devices = {"d": f"interval: 0, {AB}", "e": f"unit_id: 2, {ON_DEMAND}"}
    units = [ab_unit(1), ab_unit(2)]
    async with rig(tmp_path, "rtu", devices, bus="timeout: 20s", units=units) as r:
        await r.report()
        flood = [r.set("a", n) for n in range(5000)]
        assert (await r.set("a", 1, device="e"))["status"] == "ok"
        for _ in range(10):
            await r.report(lambda it: values(it)["b"] == 200)
        assert r.master.stats()["waiting_commands"] > 0
    assert {it.result().get("error") for it in flood} == {None, "busy"}


async def test_a_flood_of_ids_to_one_device_leaves_room_for_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr(ids, "MAX_IDS", 3)
    monkeypatch.setattr(ids, "RESERVED_IDS", 1)
    devices = {"d": ON_DEMAND, "e": f"unit_id: 2, {ON_DEMAND}"}
    async with rig(tmp_path, "tcp", devices, bus="timeout: 20s", units=[unit(1), unit(2)]) as r:
        results = [await r.set("a", 1, device=name, id=n) for n, name in enumerate("dddde")]
    assert [it["status"] for it in results] == ["ok", "ok", "ok", "rejected", "ok"]


async def test_a_poll_reads_again_what_it_had_read_before_a_write(tmp_path):
    answers = []

    def write_in_the_middle(turn):
        r.memory[1] = r.memory[0]  # another register follows the written one
        if turn.request.pdu[2] == 2 and not answers:
            answers.append(r.set("a", 7))
        return faultless(turn)

    async with rig(tmp_path, "tcp", LONG_POLL, bus="timeout: 20s", fault=write_in_the_middle) as r:
        await until(lambda: r.reports)
    assert values(r.reports[0]) == {"a": 7, "shadow": 7, "c": 102, "e": 103}


async def test_a_poll_that_a_write_starts_over_lets_the_others_go_first(tmp_path):
    answers = []

    def write_in_the_middle(turn):
        if turn.request.pdu[2] == 2 and not answers:
            answers.append(r.set("a", 7))
        return faultless(turn)

    devices = {"d": LONG_POLL, "e": f"unit_id: 2, {LONG_POLL}"}
    options = {"bus": "timeout: 20s", "units": [unit(1), unit(2)], "fault": write_in_the_middle}
    async with rig(tmp_path, "tcp", devices, **options) as r:
        await until(lambda: r.of("d"))
    assert [it.device for it in r.reports[:2]] == ["e", "d"]
    assert values(r.reports[1])["a"] == 7


async def test_a_poll_ends_and_tells_the_truth_though_writes_keep_coming(tmp_path):
    confirmed = [(0.0, 0)]

    def write_after_each_read(turn):
        r.memory[1] = r.memory[0]
        if turn.request.pdu[0] == 3:
            r.set("a", 1000 + len(r.requests)).add_done_callback(note)
        return faults.late(0.002)(turn)

    def note(answer):
        if (result := answer.result())["status"] == "ok":
            stamp = datetime.fromisoformat(result["timestamp"]).timestamp()
            confirmed.append((stamp, result["value"]))

    options = {"bus": "timeout: 20s", "fault": write_after_each_read}
    async with rig(tmp_path, "tcp", LONG_POLL, **options) as r:
        await until(lambda: len(r.reports) >= 10)
    for report in r.reports:
        written = max(value for stamp, value in confirmed if stamp + 0.001 < report.time)
        assert min(values(report)["a"], values(report)["shadow"]) >= written
    assert len(confirmed) > 10


async def test_a_hint_compares_few_names_however_many_there_are(tmp_path, monkeypatch):
    compared, matches = [], difflib.get_close_matches

    def counting(word, names, **options):
        compared.append(len(names))
        return matches(word, names, **options)

    monkeypatch.setattr(difflib, "get_close_matches", counting)
    tags = ", ".join(f"temperature_{n}: {{address: {n}}}" for n in range(5000))
    async with rig(tmp_path, "tcp", f"poll: [], tags: {{{tags}}}") as r:
        results = [await r.set(f"temperatur_{n}", 1) for n in range(4000, 4020)]
    assert max(compared) < 100
    assert results[7]["message"].endswith("did you mean 'temperature_4007'?")


@pytest.mark.parametrize("slip", ["Xoiler_317_flow", "boiler_317_flwo", "boiler317_flow"])
def test_among_many_names_a_slip_at_either_end_is_still_found(slip):
    names = [f"boiler_{n}_{what}" for n in range(1000) for what in ("flow", "return")]
    assert nearest_hint(slip, names) == "; did you mean 'boiler_317_flow'?"


async def test_expires_is_refused_while_the_clock_is_unset(tmp_path, monkeypatch, caplog):
    in_2020 = 1_600_000_000
    async with rig(tmp_path, "tcp", ON_DEMAND, bus="timeout: 20s") as r:
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: 86.0)
            results = [await r.set("a", 1, expires=in_2020) for _ in range(2)]
            assert (await r.set("a", 2))["status"] == "ok"
        assert (await r.set("a", 3, expires=time.time() + 600))["status"] == "ok"
    assert {(it["status"], it["error"]) for it in results} == {("rejected", "expired")}
    assert [it[-1] for it in r.writes] == ["2", "3"]
    assert caplog.text.count("clock is not set (it says 1970-01-01T00:01:26.000Z)") == 1


async def test_writes_do_not_make_a_poll_with_a_far_scale_read_everything_again(tmp_path):
    tags = ", ".join(f"t{n}: {{address: {n}, access: rw}}" for n in range(20))
    keys = "max_read: 1, verify: false, interval: 1h, "
    keys += f"tags: {{{tags}, v: {{address: 50, decimals_from: s}}, s: {{address: 60}}}}"

    def write_after_each_read(turn):
        if turn.request.pdu[0] == 3:
            r.set("t0", 1)
        return faultless(turn)

    device = unit()
    device.memory["holding"][60] = 1
    options = {"bus": "timeout: 20s", "units": [device], "fault": write_after_each_read}
    async with rig(tmp_path, "tcp", keys, **options) as r:
        await until(lambda: r.reports)
    assert values(r.reports[0]).items() >= {"v": 15.0, "t0": 1, "t19": 119}.items()
    assert [pdu[2] for pdu in r.requests if pdu[0] == 3].count(19) == 1
