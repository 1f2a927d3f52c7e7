"""Several tags in one command, values that take their time, and writes that are left out.

The expected requests follow sections 6.5, 6.6, 6.11 and 6.12 of the specification.
"""

import asyncio

import pytest

from gateway.commands.command import Command
from gateway.commands.messages import MalformedCommand, parse_command
from gateway.simulator import faults
from tests.support.consumer import Consumer
from tests.support.gateways import running, tagbridge
from tests.support.rig import rig, unit, values
from tests.support.uplink import two_devices
from tests.support.waiting import until

PLACES = {
    "year": "address: 10",
    "month": "address: 11, min: 1, max: 12",
    "day": "address: 12",
    "wide": "address: 13, type: uint32",
    "far": "address: 50",
    "low": "address: 20, bits: [0, 3], signed: true",
    "top": "address: 20, bit: 15",
    "places": "address: 30",
    "scaled": "address: 31, decimals_from: places",
    "c0": "table: coil, address: 0",
    "c1": "table: coil, address: 1",
    "trigger": "address: 60, verify: false",
}
TAGS = ", ".join(f"{name}: {{{keys}, access: rw}}" for name, keys in PLACES.items())


def device(folder, keys="", link="tcp"):
    text = f"poll: [], tags: {{{TAGS}, fixed: {{address: 0}}}}, {keys}"
    return rig(folder, link, text, bus="timeout: 20s", units=[unit(coil={0: 0, 1: 0})])


def writes(r):
    return [it.hex() for it in r.requests if it[0] > 4]


@pytest.mark.parametrize(
    ("keys", "tags", "given", "requests"),
    [
        ("", "year,month,day", [26, 12, 21], ["10 000a 0003 06 001a 000c 0015"]),
        ("", "day,wide,far", [1, 2, 3], ["10 000c 0003 06 0001 0000 0002", "06 0032 0003"]),
        ("", "month,year", [12, 26], ["06 000b 000c", "06 000a 001a"]),
        (
            "max_write: 2",
            "month,day,wide",
            [1, 2, 3],
            ["10 000b 0002 04 0001 0002", "10 000d 0002 04 0000 0003"],
        ),
        ("", "low,top", [-2, True], ["06 0014 807e"]),
        ("", "c0,c1", [False, True], ["0f 0000 0002 01 02"]),
        ("coil_write_function: 5", "c0,c1", [False, True], ["05 0000 0000", "05 0001 ff00"]),
        ("coil_write_function: 15", "c1", True, ["0f 0001 0001 01 01"]),
    ],
)
async def test_tags_are_written_in_order_and_neighbours_share_a_request(
    tmp_path, keys, tags, given, requests
):
    async with device(tmp_path, keys) as r:
        result = await r.set(tags, given)
    assert (result["status"], result["value"], result["verified"]) == ("ok", given, True)
    assert writes(r) == [it.replace(" ", "") for it in requests]
    assert "".join(it.hex() for it in r.requests).count("".join(writes(r))) == 1, "nothing between"


@pytest.mark.parametrize(
    ("tags", "given", "error"),
    [
        ("year,month", [26, 13], "out_of_range"),
        ("year,month", [26, "May"], "invalid_payload"),
        ("year,month", [26], "invalid_payload"),
        ("year,month", 26, "invalid_payload"),
        ("year,year", [1, 2], "invalid_payload"),
        ("year,fixed", [1, 2], "not_allowed"),
        ("year,mnth", [1, 2], "unknown_tag"),
        ("year,", [1, 2], "unknown_tag"),
        ("places,scaled", [1, 2], "not_allowed"),
        ("year,scaled", [1, 1e9], "out_of_range"),
    ],
)
async def test_all_are_checked_before_any_is_written(tmp_path, tags, given, error):
    async with device(tmp_path) as r:
        r.memory[30] = 1
        result = await r.set(tags, given)
    assert (result["status"], result["error"], writes(r)) == ("rejected", error, [])


@pytest.mark.parametrize("payload", [b"[1, [2]]", b"[1, null]", b'{"value": [1, {}]}', b"[1, 2"])
def test_a_list_holds_only_values(payload):
    with pytest.raises(MalformedCommand):
        parse_command(Command("d", "set", "a,b"), payload)


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        (faults.exception(4), "failed", "written: year, month"),
        (faults.hang_up, "unknown", "written: year, month; perhaps written: far"),
    ],
)
async def test_a_failure_says_which_were_written(tmp_path, fault, status, words):
    async with device(tmp_path) as r:
        r.wire.next_faults += [faults.faultless, fault]
        result = await r.set("year,month,far,day", [1, 2, 3, 4])
    assert (result["status"], result["written"]) == (status, ["year", "month"])
    assert result["message"].endswith(words)
    assert len(writes(r)) == 2


async def test_several_tags_over_mqtt_and_on_the_command_line(tmp_path, broker):
    async with two_devices(tmp_path) as devices, Consumer(broker.port) as mqtt:
        path, memory = devices.config(broker.url, tags=100), devices.wire.devices[0].memory
        done = await tagbridge("write", path, "d", "t0,t1", "[26,12]")
        assert done.stdout == "ok: t0,t1 = [26, 12] (read back)\n"
        async with running(path):
            await mqtt.status("online")
            names = ",".join(f"t{n}" for n in range(2, 100))
            assert (await mqtt.send(f"d/set/{names}", str([*range(2, 100)])))["status"] == "ok"
    assert [memory["holding"][n] for n in range(100)] == [26, 12, *range(2, 100)]


def slow_to_take_effect(r):
    """A write is confirmed, and shows only once the function that this returns is called."""
    device, waiting = r.wire.devices[0], []
    write, device.write = device.write, lambda *arguments: waiting.append(arguments)
    return lambda: write(*waiting.pop())


async def test_a_value_may_take_its_time_to_read_back_while_the_bus_serves_others(tmp_path):
    devices = {
        "d": "interval: 10ms, verify_within: 60s, tags: {a: {address: 0, access: rw}}",
        "e": "unit_id: 2, interval: 10ms, tags: {a: {address: 0, access: rw}}",
    }
    async with rig(tmp_path, "tcp", devices, bus="timeout: 20s", units=[unit(), unit(2)]) as r:
        take_effect = slow_to_take_effect(r)
        first, second = r.set("a", 5), r.get("a")
        await until(lambda: r.writes)
        assert (await r.set("a", 7, "e"))["status"] == "ok"
        await r.report()
        assert (first.done(), second.done()) == (False, False)
        take_effect()
        assert ((await first)["verified"], (await second)["value"]) == (True, 5)
        assert values(await r.report()) == {"a": 5}
    assert len(r.writes) == 2


async def test_a_value_that_never_shows_is_a_mismatch_and_is_written_once(tmp_path):
    async with device(tmp_path, "verify_within: 150ms") as r:
        slow_to_take_effect(r)
        result = await r.set("year", 5)
    assert (result["status"], result["error"]) == ("failed", "verify_mismatch")
    assert len(writes(r)) == 1 < len(r.requests) - 1


async def test_a_stop_during_the_wait_leaves_the_outcome_unknown(tmp_path):
    async with device(tmp_path, "verify_within: 60s") as r:
        slow_to_take_effect(r)
        answer = r.set("year", 5)
        await until(lambda: len(r.requests) > 1)
        await asyncio.sleep(0)
    assert (answer.result()["status"], answer.result()["error"]) == ("unknown", "verify_mismatch")


@pytest.mark.parametrize(
    ("tags", "given", "requests"),
    [
        ("year", 110, []),
        ("year", 1, ["06000a0001"]),
        ("low", -8, []),
        ("year,month", [110, 1], ["10000a000204006e0001"]),
        ("year,far", [110, 1], ["0600320001"]),
        ("far,year", [1, 110], ["0600320001", "06000a006e"]),
        ("trigger", 160, ["06003c00a0"]),
    ],
)
async def test_a_value_that_is_already_there_is_not_written(tmp_path, tags, given, requests):
    async with device(tmp_path, "skip_unchanged: true") as r:
        result = await r.set(tags, given)
    assert (result["status"], result.get("written", True)) == ("ok", bool(requests))
    assert writes(r) == requests


async def test_one_refused_read_back_spares_no_other_tag_its_own(tmp_path):
    async with device(tmp_path) as r:
        slow_to_take_effect(r)
        r.wire.fault = faults.for_address(10, faults.exception(2))
        result = await r.set("year,far", [1, 2])
    assert (result["status"], result["error"]) == ("failed", "verify_mismatch")
    assert result["message"].startswith("far: wrote 2 but read back 150")
