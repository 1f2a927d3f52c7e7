"""A request that fails while the rest of its device answers."""

import pytest

from gateway.simulator import faults
from gateway.simulator.wire import faultless
from tests.support.gateways import tagbridge
from tests.support.rig import AB, AB_VALUES, ab_unit, rig, unit, values
from tests.support.waiting import until

HASTY = "timeout: 200ms"
FAILURES = {
    "silence": (faults.silence, "timeout"),
    "no path": (faults.exception(0x0A), "exception"),
    "silent target": (faults.exception(0x0B), "exception"),
    "wrong length": (faults.wrong_length, "bad_reply"),
}


@pytest.mark.parametrize("link", ["rtu", "tcp"])
@pytest.mark.parametrize("failure", FAILURES)
@pytest.mark.parametrize(("dead", "address"), [("a", 0), ("b", 1000)])
async def test_only_its_own_tags_are_bad_and_it_is_seldom_retried(
    tmp_path, link, failure, dead, address
):
    fault, reason = FAILURES[failure]
    options = {"units": [ab_unit()], "fault": faults.for_address(address, fault)}
    async with rig(tmp_path, link, f"interval: 5ms, {AB}", bus=HASTY, **options) as r:
        await until(lambda: len(r.reports) >= 60)
        last = await r.report(lambda it: it.online)
        assert values(last) == AB_VALUES | {dead: None}
        assert last.samples[dead]["reason"] == reason
        assert sum(int.from_bytes(pdu[1:3]) == address for pdu in r.requests) < len(r.reports) / 2
        r.wire.fault = faultless
        await r.report(lambda it: values(it) == AB_VALUES)


async def test_a_request_that_makes_the_device_hang_up_fails_alone(tmp_path):
    options = {"units": [ab_unit()], "fault": faults.for_address(0, faults.hang_up)}
    async with rig(tmp_path, "tcp", f"interval: 5ms, {AB}", bus="timeout: 20s", **options) as r:
        await until(lambda: len(r.reports) >= 10)
    assert all(it.online and values(it) == {"a": None, "b": 200} for it in r.reports)


@pytest.mark.parametrize(
    ("link", "fault"),
    [("rtu", faults.silence), ("tcp", faults.silence), ("tcp", faults.long_exception(2))],
)
async def test_a_merged_read_that_fails_on_a_gap_is_narrowed(tmp_path, link, fault):
    keys = "interval: 20ms, tags: {a: {address: 0}, b: {address: 10}}"
    async with rig(tmp_path, link, keys, bus=HASTY, fault=faults.for_address(5, fault)) as r:
        for _ in range(5):
            await r.report(lambda it: values(it) == {"a": 100, "b": 110})
    assert r.requests[0].hex() == "030000000b"


async def test_a_value_and_its_scale_are_parted_where_the_gap_between_is_silent(tmp_path):
    keys = "interval: 20ms, poll: [v], tags: {v: {address: 0, decimals_from: s}, s: {address: 9}}"
    options = {
        "units": [unit(holding={0: 215, 9: 1})],
        "fault": faults.for_address(5, faults.silence),
    }
    async with rig(tmp_path, "tcp", keys, bus=HASTY, **options) as r:
        await r.report(lambda it: values(it) == {"v": 21.5})
        assert (await r.get("v"))["value"] == 21.5


async def test_a_device_is_found_even_if_only_one_of_its_many_requests_answers(tmp_path):
    tags = ", ".join(f"t{n}: {{address: {n}}}" for n in range(6))

    def only_2(turn):
        return (faultless if turn.request.pdu[2] == 2 else faults.exception(0x0B))(turn)

    keys = f"interval: 20ms, max_read: 1, tags: {{{tags}}}"
    async with rig(tmp_path, "tcp", keys, bus="timeout: 20s", fault=only_2) as r:
        report = await r.report(lambda it: it.online)
    assert values(report) == {f"t{n}": 102 if n == 2 else None for n in range(6)}


async def test_a_single_read_narrows_too(tmp_path):
    keys = "poll: [], tags: {a: {address: 0}, b: {address: 10}}"
    fault = faults.for_address(5, faults.silence)
    async with rig(tmp_path, "tcp", keys, bus="timeout: 500ms", fault=fault):
        result = await tagbridge("read", tmp_path / "gateway.yaml", "d", "*")
    assert result.returncode == 0
    assert "110" in result.stdout
