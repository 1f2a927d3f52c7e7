import asyncio
import logging
import time

import pytest

from gateway import master
from gateway.polling import poller
from gateway.simulator import faults
from gateway.simulator.wire import faultless
from tests.support.rig import rig, unit
from tests.support.waiting import until

SPREAD = "tags: {a: {address: 0}, b: {address: 130}, c: {address: 260, interval: 1h}}"


async def test_each_interval_has_its_own_polls(tmp_path):
    async with rig(tmp_path, "tcp", f"interval: 10ms, {SPREAD}", bus="timeout: 20s") as r:
        await until(lambda: len(r.reports) > 5)
    polls = ["".join(sorted(it.samples)) for it in r.reports]
    assert (polls.count("c"), set(polls)) == (1, {"ab", "c"})


async def test_a_silent_device_costs_one_request_a_probe_and_recovers_whole(tmp_path):
    async with rig(tmp_path, "tcp", f"interval: 10ms, {SPREAD}", bus="timeout: 250ms") as r:
        await until(lambda: any("c" in it.samples for it in r.reports))
        r.wire.fault = faults.silence
        gone = await r.report(lambda it: not it.online)
        assert gone.news == {
            tag: {"value": None, "quality": "bad", "reason": "timeout"} for tag in "abc"
        }
        await r.report()
        sent = len(r.requests)
        await r.report()
        assert len(r.requests) == sent + 1
        r.wire.fault = faultless
        back = await r.report(lambda it: it.online and "c" in it.samples)
        assert back.samples["c"]["value"] == 360


async def test_a_device_that_sleeps_all_night_leaves_no_trace(tmp_path, caplog, monkeypatch):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr(poller, "probe_pause", lambda *_: 0.0)  # a night in seconds
    keys = "interval: 100ms, tags: {a: {address: 0}}"
    async with rig(tmp_path, "tcp", keys, bus="timeout: 20s", fault=faults.exception(0x0B)) as r:
        await until(lambda: len(r.reports) >= 1000)
        r.wire.fault = faultless
        await until(lambda: sum(it.online for it in r.reports) >= 5)
    assert len(caplog.records) == 2
    morning = [it.time for it in r.reports if it.online]
    assert morning[4] - morning[0] > 0.29  # no burst: five polls span at least three intervals


@pytest.mark.parametrize("jump", [86400, -86400])
async def test_a_jump_of_the_wall_clock_leaves_the_polls_alone(tmp_path, monkeypatch, jump):
    keys = "interval: 50ms, tags: {a: {address: 0}}"
    async with rig(tmp_path, "tcp", keys, bus="timeout: 20s") as r:
        await r.report()
        began, polls, wall_clock = time.monotonic(), len(r.reports), time.time
        monkeypatch.setattr(time, "time", lambda: wall_clock() + jump)
        await until(lambda: len(r.reports) >= polls + 5)
        slots = (time.monotonic() - began) / 0.05
        assert len(r.reports) - polls <= slots + 2
        assert r.reports[-1].time - r.reports[0].time == pytest.approx(jump, abs=100)


async def test_the_scale_that_changes_with_the_value_always_gives_the_same_product(tmp_path):
    device = unit()

    def alternate(turn):
        registers = device.memory["holding"]
        registers[0], registers[40] = (5000, 0xFFFF) if registers[40] == 0 else (500, 0)
        return faultless(turn)

    device.memory["holding"].update({0: 500, 40: 0})
    keys = "interval: 0, tags: {w: {address: 0, exponent_from: sf}, sf: {address: 40, type: int16}}"
    async with rig(tmp_path, "rtu", keys, bus="timeout: 20s", units=[device], fault=alternate) as r:
        await until(lambda: len(r.reports) >= 6)
    assert {it.samples["w"]["value"] for it in r.reports} == {500}
    assert {it.samples["sf"]["value"] for it in r.reports} == {0, -1}


async def test_a_hole_in_a_merged_read_is_not_tried_on_every_poll(tmp_path):
    keys = "interval: 0, tags: {a: {address: 74}, b: {address: 76}, c: {address: 77}}"
    device = unit(holding={74: 1, 76: 2, 77: 3})
    async with rig(tmp_path, "tcp", keys, bus="timeout: 20s", units=[device]) as r:
        await until(lambda: len(r.reports) >= 10)
        assert r.master.stats()["errors"]["exception"] == 1
    assert {tuple(it["value"] for it in each.samples.values()) for each in r.reports} == {(1, 2, 3)}


async def test_a_write_goes_between_the_requests_of_a_poll(tmp_path):
    keys = "max_read: 1, verify: false, tags: {a: {address: 0, access: rw}, b: {address: 1}}"
    async with rig(tmp_path, "tcp", keys, bus="timeout: 20s") as r:
        r.wire.next_faults.append(lambda turn: [r.set("a", n) for n in (7, 8)] and faultless(turn))
        await r.report()
    assert [pdu.hex() for pdu in r.requests[:4]] == [
        "0300000001",
        "0600000007",
        "0600000008",
        "0300010001",
    ]


async def test_a_write_goes_before_a_poll_that_is_still_waiting_for_the_line(tmp_path):
    keys = "tags: {a: {address: 0, access: rw}}"
    async with rig(tmp_path, "tcp", keys, bus="timeout: 20s, connect_delay: 1s") as r:
        await until(lambda: r.master.link.connected)
        await r.set("a", 7)
    assert r.requests[0].hex() == "0600000007"


async def test_only_a_bus_that_makes_no_progress_counts_as_stalled(tmp_path, monkeypatch):
    release = asyncio.Event()
    monkeypatch.setattr(master, "_STALL_MARGIN", 0.0)
    async with rig(
        tmp_path, "tcp", "interval: 1h, tags: {a: {address: 0}}", bus="timeout: 20ms"
    ) as r:
        await r.report()
        r.master.stalled()
        await asyncio.sleep(0.2)
        assert not r.master.stalled()
        monkeypatch.setattr(r.master.link, "transact", lambda *_, **__: release.wait())
        r.get("a")
        await until(r.master.stalled)
        release.set()
        await until(lambda: not r.master.stalled())


@pytest.mark.parametrize("link", ["rtu", "tcp"])
async def test_commands_to_a_dead_device_leave_time_for_the_others_polls(tmp_path, link):
    devices = {
        "dead": "unit_id: 9, timeout: 100ms, poll: [], tags: {a: {address: 0, access: rw}}",
        "d": "timeout: 20s, interval: 0, tags: {a: {address: 0}}",
    }
    async with rig(tmp_path, link, devices) as r:
        await asyncio.gather(*(r.set("a", n, device="dead") for n in range(8)))
    units = [it.request.unit for it in r.wire.heard]
    assert units.count(1) >= 4
    assert [int(it[-1]) for it in r.writes] == list(range(8))


async def test_a_request_that_is_always_garbled_keeps_no_device_offline(tmp_path):
    def first_block(turn):
        return (faults.length_field(0) if turn.request.pdu[2] == 0 else faultless)(turn)

    keys = "interval: 20ms, tags: {a: {address: 0}, b: {address: 130}}"
    async with rig(tmp_path, "tcp", keys, bus="timeout: 20s", fault=faults.length_field(0)) as r:
        await until(lambda: len(r.reports) >= 2)
        assert not any(it.online for it in r.reports)
        r.wire.fault = first_block
        back = await r.report(lambda it: it.online)
    assert (back.samples["a"]["reason"], back.samples["b"]["value"]) == ("bad_reply", 230)
