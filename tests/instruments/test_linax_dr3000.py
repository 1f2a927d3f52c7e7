"""The LINAX DR3000's tags and status rules, and its simulator."""

import pytest

from gateway.simulator.instruments import simulator_for
from gateway.simulator.wire import Burst, faultless
from tests.support.bench import bench
from tests.support.gateways import load_device

PROFILE = "profile: linax-dr3000"
hexed = bytes.fromhex


def recorder(folder, broker, keys):
    return bench(folder, broker, f"{PROFILE}, {keys}", "tcp", bus="timeout: 20s")


def reads(it):
    return {(int.from_bytes(pdu[1:3]), pdu[4]) for pdu in it.requests if pdu[0] == 3}


async def next_values(it):
    return (await it.mqtt.next("d/data"))["values"]


@pytest.fixture(scope="module")
def device(tmp_path_factory):
    return load_device(tmp_path_factory.mktemp("device"), PROFILE)


@pytest.fixture
def simulator(device):
    return simulator_for(device)


async def test_the_everyday_set_is_all_good_and_takes_four_requests(tmp_path, broker):
    async with recorder(tmp_path, broker, "interval: 50ms") as it:
        values = await next_values(it)
        counts = {"universal": 40, "math": 12, "digital": 20, "relay": 12}
        assert set(values) == {f"{k}_{n + 1}" for k, count in counts.items() for n in range(count)}
        assert {sample["quality"] for sample in values.values()} == {"good"}
        assert reads(it) == {(200, 120), (1240, 2), (1500, 36), (3152, 1)}


@pytest.mark.parametrize("precision", [32, 64])
async def test_every_tag_can_be_polled_and_none_touches_the_limit_port(tmp_path, broker, precision):
    options = f"options: {{precision: {precision}}}"
    names = list(load_device(tmp_path, f"{PROFILE}, {options}").tags)
    async with recorder(tmp_path, broker, f"{options}, interval: 100ms, poll: {names}") as it:
        values = await next_values(it)
        assert set(values) == set(names)
        assert {sample["quality"] for sample in values.values()} == {"good"}
        for name in names:
            if name.startswith("mirror_"):
                assert values[name] == values[name.removeprefix("mirror_")]
        for address, count in reads(it):
            assert count <= 123
            assert address + count <= 3216 or address > 3235


@pytest.mark.parametrize(
    ("precision", "statuses"),
    [(32, [317, 917, 1357, 1533, 1733]), (64, [5395, 5995, 6395, 6555, 6755])],
)
def test_the_last_channels_lie_where_the_overview_has_them(tmp_path, precision, statuses):
    tags = load_device(tmp_path, f"{PROFILE}, options: {{precision: {precision}}}").tags
    names = ["universal_40", "universal_40_total", "digital_20_total", "math_12", "math_12_total"]
    assert [tags[f"{name}_status"].field.address for name in names] == statuses
    assert [tags[name].field.address - 1 for name in names] == statuses


@pytest.mark.parametrize("precision", [32, 64])
async def test_every_writable_tag_is_written_with_function_16(tmp_path, broker, precision):
    keys = f"options: {{precision: {precision}}}, poll: [], allow_write: '*'"
    writable = load_device(tmp_path, f"{PROFILE}, {keys}").writable
    assert len(writable) == 40 + 20 + 12 + 1
    async with recorder(tmp_path, broker, keys) as it:
        for name in sorted(writable):
            result = await it.mqtt.set("d", name, -0.1 if name.startswith("universal") else 1)
            assert (name, result["status"], result["verified"]) == (name, "ok", True)
        assert {pdu[0] for pdu in it.writes} == {16}


async def test_a_switch_leaves_its_neighbours_alone(tmp_path, broker):
    keys = "interval: 20ms, poll: ['relay_*', all_digitals], allow_write: '*'"
    async with recorder(tmp_path, broker, keys) as it:
        for tag, state in [("relay_1", 1), ("relay_12", 1), ("relay_1", 0), ("digital_20", 1)]:
            await it.mqtt.set("d", tag, state)
        await it.mqtt.sample("d", "all_digitals", value=0x80008)
        values = await next_values(it)
        assert [name for name in values if values[name]["value"] is True] == ["relay_12"]
        assert (await it.mqtt.set("d", "all_digitals", 1 << 20))["error"] == "out_of_range"


async def test_a_relay_that_is_not_remote_fails_its_read_back(tmp_path, broker):
    async with recorder(tmp_path, broker, "poll: [], allow_write: 'relay_*'") as it:
        it.simulator.remote_relays.remove(3)
        assert (await it.mqtt.set("d", "relay_3", True))["error"] == "verify_mismatch"


def by_the_manual(status):
    """Section 2.6.14.4."""
    if status < 0x40:
        reasons = {1: "sensor_failure", 2: "over_range", 3: "under_range", 7: "sensor_failure"}
        reason = (reasons | {8: "not_available"}).get(status, "invalid_value")
        return {"value": None, "quality": "bad", "reason": reason, "code": status}
    sample = {"value": 7.5, "quality": "good"}
    if status < 0x80:
        sample |= {"quality": "uncertain", "reason": "device_uncertain"}
    if status in (0x41, 0x42, 0x43, 0x81, 0x82, 0x83):
        sample["limit"] = ("low", "high", "both")[status % 4 - 1]
    return sample if status == 0x80 else sample | {"code": status}


async def test_every_status_byte_gives_its_quality_on_every_kind_of_channel(tmp_path, broker):
    kinds = {
        "universal_{}": 200,
        "mirror_universal_{}": 200,
        "universal_{}_total": 800,
        "digital_{}_total": 1300,
        "math_{}": 1500,
        "mirror_math_{}": 1500,
        "math_{}_total": 1700,
    }
    names = [kind.format(n) for kind in kinds for n in range(1, 13)]
    async with recorder(tmp_path, broker, f"interval: 10ms, poll: {names}") as it:
        it.simulator.limits.active.clear()
        for first in range(0, 256, 12):
            statuses = dict(enumerate(range(first, min(first + 12, 256)), 1))
            for area in kinds.values():
                for n, status in statuses.items():
                    it.simulator.set_channel(area, n, 0xA500 | status, 7.5)
            expected = {
                kind.format(n): by_the_manual(status)
                for kind in kinds
                for n, status in statuses.items()
            }
            it.mqtt.messages.clear()  # waiting parses all that has come so far
            await it.mqtt.next("d/data", lambda m, e=expected: e.items() <= m["values"].items())


async def test_a_write_carries_its_quality_in_the_status_register(tmp_path, broker):
    async with recorder(tmp_path, broker, "poll: [], allow_write: universal_9") as it:
        for quality, word in (("bad", "0000"), ("uncertain", "0040"), ("good", "0080")):
            assert (await it.mqtt.set("d", "universal_9", 7.5, quality=quality))["status"] == "ok"
            assert it.writes[-1] == hexed(f"10 00E0 0003 06 {word} 40F00000")
            assert (await it.mqtt.get("d", "universal_9"))["quality"] == quality


async def test_a_written_input_goes_bad_unless_it_is_written_again(tmp_path, broker):
    async with recorder(tmp_path, broker, "poll: [], allow_write: universal_9") as it:
        await it.mqtt.set("d", "universal_9", 7.5)
        it.simulator.advance(it.simulator.timeout)
        assert (await it.mqtt.get("d", "universal_9"))["value"] == 7.5
        it.simulator.advance(it.simulator.timeout + 1)
        assert (await it.mqtt.get("d", "universal_9"))["reason"] == "invalid_value"
        await it.mqtt.set("d", "universal_9", 7.5)
        assert (await it.mqtt.get("d", "universal_9"))["value"] == 7.5


async def test_a_broken_sensor_spoils_its_own_channel_until_it_is_mended(tmp_path, broker):
    async with recorder(tmp_path, broker, "poll: []") as it:
        before = await it.mqtt.get("d", "universal_2")
        it.simulator.fail_sensor(True)
        it.simulator.advance(3)
        assert (await it.mqtt.get("d", "universal_1"))["reason"] == "sensor_failure"
        assert (await it.mqtt.get("d", "universal_2"))["value"] not in (None, before["value"])
        it.simulator.fail_sensor(False)
        assert (await it.mqtt.get("d", "universal_1"))["quality"] == "good"


@pytest.mark.parametrize(
    ("sent", "reply"),
    [
        pytest.param("04 00C8 0003", "84 01", id="input registers"),
        pytest.param("03 1450 007C", "83 03", id="124 registers"),
        pytest.param("03 013D 0004", "83 02", id="past the last channel"),
        pytest.param("03 0BD0 0001", "83 02", id="reading the text port"),
        pytest.param("03 0C11 0002", "83 02", id="the middle of a port"),
        pytest.param("06 0BD0 4142", "86 01", id="a text by function 6"),
        pytest.param("06 0C10 0102", "86 01", id="a batch by function 6"),
        pytest.param("10 0BD0 0015 2A" + "41" * 42, "90 02", id="42 characters"),
        pytest.param("10 00C9 0002 04 40F00000", "90 02", id="a float without its status"),
        pytest.param("10 0320 0003 06 0080 40F00000", "90 02", id="writing a totalizer"),
        pytest.param("06 0C50 0020", "86 03", id="relays as bits"),
        pytest.param("06 04B0 0002", "86 03", id="a digital state of 2"),
    ],
)
def test_the_simulator_refuses(simulator, sent, reply):
    assert simulator.respond(hexed(sent)) == hexed(reply)


def test_the_simulator_takes_no_limit_change_before_the_initialisation(simulator):
    simulator.respond(hexed("10 0C90 0003 06 0301 39302E35"))
    assert simulator.respond(hexed("03 0C90 0001")) == hexed("03 02 0005")


WIDE = "options: {precision: 64}, poll: [], allow_write: [universal_6]"


@pytest.mark.parametrize(
    ("keeps_float32", "held"),  # 42F6E979 widened, and the float64, both from 2.6.1
    [(True, "405EDD2F20000000"), (False, "405EDD2F1A9FBE77")],
)
async def test_a_64_bit_write_is_ok_at_either_width(tmp_path, broker, keeps_float32, held):
    async with recorder(tmp_path, broker, WIDE) as it:
        it.simulator.keeps_float32 = keeps_float32
        result = await it.mqtt.set("d", "universal_6", 123.456)
    assert (result["status"], result["verified"]) == ("ok", True)
    assert it.simulator.respond(hexed("03 146A 0004")) == hexed(f"03 08 {held}")


async def test_only_the_nearest_float32_passes_for_a_64_bit_write(tmp_path, broker):
    async with recorder(tmp_path, broker, WIDE) as it:
        next_float32 = hexed("03 08 405EDD2F40000000")
        it.wire.next_faults += [faultless, lambda turn: [Burst(0, turn.frame(next_float32))]]
        for value in 123.456, 1e300:  # the second is kept as infinity
            assert (await it.mqtt.set("d", "universal_6", value))["error"] == "verify_mismatch"


async def test_without_the_quirk_a_rounded_read_back_is_a_mismatch(tmp_path, broker):
    keys = "poll: [], tags: {x: {address: 0, type: float64, access: rw}}"
    async with bench(tmp_path, broker, keys, "tcp") as it:
        rounded = hexed("03 08 405EDD2F20000000")
        it.wire.next_faults += [faultless, lambda turn: [Burst(0, turn.frame(rounded))]]
        assert (await it.mqtt.set("d", "x", 123.456))["error"] == "verify_mismatch"
