"""The RE15's tags, quality rules and simulator. Its manual prints ASCII frames, with their LRC."""

import pytest

from gateway.simulator.instruments import simulator_for
from gateway.simulator.wire import Burst, faultless
from tests.support.bench import bench
from tests.support.gateways import load_device
from tests.support.waiting import until

RE15 = "profile: lumel-re15, unit_id: 17"
QUIET = f"{RE15}, poll: [], allow_write: ['*']"
POLLED = f"{RE15}, interval: 20ms"


@pytest.fixture(scope="module")
def device(tmp_path_factory):
    return load_device(tmp_path_factory.mktemp("re15"), RE15)


@pytest.fixture
def simulator(device):
    return simulator_for(device)


def ask(simulator, request):
    return simulator.respond(bytes.fromhex(request)).hex(" ").upper()


def expect(wire, reply):
    """Play the printed reply, and keep the request's frame and the simulator's own reply."""
    seen = []

    def play(turn):
        seen.extend([turn.request_frame, turn.reply_frame])
        return [Burst(0, reply)]

    wire.next_faults.append(play)
    return seen


async def test_the_manuals_examples_of_functions_3_6_and_16(
    tmp_path, broker, simulator, monkeypatch
):
    # The examples use addresses that an RE15 lacks, so the test adds them on both sides.
    simulator.memory["holding"] |= {0x6B: 0x022B, 0x6C: 0, 0x6D: 0x64, 0x87: 0, 0x88: 0}
    monkeypatch.setattr("tests.support.bench.simulator_for", lambda device: simulator)
    tags = """{a: {address: 0x6B}, b: {address: 0x6C}, c: {address: 0x6D},
        one: {address: 0x87, access: w}, two: {address: 0x87, type: uint32, access: w}}"""
    keys = f"{RE15}, poll: [a, b, c], interval: 20ms, tags: {tags}"
    async with bench(tmp_path, broker, keys, "ascii") as it:
        frames = {}

        def record(turn):
            frames[turn.request_frame] = turn.reply_frame
            return faultless(turn)

        it.wire.fault = record
        await it.mqtt.sample("d", "a", value=555)
        assert (await it.mqtt.sample("d", "c", quality="good"))["value"] == 100
        assert (await it.mqtt.set("d", "one", 0x039E))["status"] == "ok"
        assert (await it.mqtt.set("d", "two", 0x000A0102))["status"] == "ok"
        await until(lambda: b":1103006B00037E\r\n" in frames)
    assert frames[b":1103006B00037E\r\n"] == b":110306022B0000006455\r\n"
    assert frames[b":11060087039EC1\r\n"] == b":11060087039EC1\r\n"
    assert frames[b":11100087000204000A010245\r\n"] == b":11100087000256\r\n"


async def test_the_manuals_error_example(tmp_path, broker):
    keys = "profile: lumel-re15, unit_id: 10, poll: [], tags: {x: {address: 4520}}"
    async with bench(tmp_path, broker, keys, "ascii") as it:
        seen = expect(it.wire, b":0A830271\r\n")
        result = await it.mqtt.get("d", "x")
    assert seen[0] == b":0A0311A8000139\r\n"
    assert (result["quality"], result["reason"], result["code"]) == ("bad", "exception", 2)
    # 4520 is in the table; the address as printed is the first one past it.
    assert ask(it.simulator, "03 12 B0 00 01") == "83 02"


def test_every_register_of_the_manual_has_a_tag(device, simulator):
    listed = set(range(4000, 4784)) - {4051}
    assert {tag.field.address for tag in device.tags.values()} == listed
    assert simulator.memory["holding"].keys() == listed


@pytest.mark.parametrize(
    ("name", "address"),  # from table 2
    [
        ("program_1_cycles", 4054),
        ("program_2_blocking_band", 4103),
        ("program_7_segment_8_rate", 4366),
        ("program_11_segment_12_setpoint", 4571),
        ("program_15_segment_15_output_1", 4773),
    ],
)
def test_programs_lie_where_the_manuals_table_has_them(device, name, address):
    assert device.tags[name].field.address == address


def test_the_timeout_outlasts_the_slowest_reply(device):
    assert device.station.timeout > 1


async def test_every_tag_is_polled_without_an_exception(tmp_path, broker, device):
    internal = ", ".join(name for name, tag in device.tags.items() if tag.internal)
    async with bench(tmp_path, broker, f"{RE15}, interval: 1h, poll: ['*', {internal}]") as it:
        values = (await until(lambda: it.mqtt.json("d/data")))[0]["values"]
    assert values.keys() == device.tags.keys()
    bad = {name: sample["reason"] for name, sample in values.items() if sample["value"] is None}
    assert set(bad.values()) == {"not_available"}
    assert len(bad) == 15 * 15  # each segment lacks its set point or its hold time
    assert not any(4051 - pdu[4] < int.from_bytes(pdu[1:3]) <= 4051 for pdu in it.requests)


async def test_every_setting_and_a_whole_program_can_be_written(tmp_path, broker, device):
    # The programs are alike, so the last one stands for them all.
    names = [
        tag.name
        for tag in device.tags.values()
        if tag.access == "rw" and not 4054 <= tag.field.address < 4726
    ]
    async with bench(tmp_path, broker, QUIET, "tcp") as it:
        for name in names:
            # The rate of 1 just written made this segment a ramp.
            if name.endswith("hold_time"):
                await it.mqtt.set("d", name.replace("hold_time", "rate"), 0)
            result = await it.mqtt.set("d", name, 1)
            assert (result["status"], result["verified"]) == ("ok", True), result


def test_the_profiles_limits_are_values_that_the_simulator_takes(device, simulator):
    for tag in device.tags.values():
        if tag.access == "rw" and not tag.valid_when and (tag.enum or tag.max is not None):
            low, high = (min(tag.enum), max(tag.enum)) if tag.max is None else (tag.min, tag.max)
            low, high = int(low / tag.scale), int(high / tag.scale)
            replies = [
                ask(simulator, f"06 {tag.field.address:04X} {raw & 0xFFFF:04X}")[:2]
                for raw in (low - 1, high + 1, low, high)
            ]
            assert replies == ["86", "86", "06", "06"], tag.name


async def test_values_follow_the_decimal_point(tmp_path, broker):
    async with bench(tmp_path, broker, POLLED) as it:
        registers = it.simulator.memory["holding"]
        registers |= {4777: 0xFB2E, 4022: 1234, 4779: 1000}
        for state, value in ((0x0000, 1234), (0x8000, 12.34), (0x4000, 123.4)):
            registers[4774] = state
            await it.mqtt.sample("d", "setpoint", value=value)
            await it.mqtt.sample("d", "process_value", value=-value)
        registers[4774] = 0xC000
        await it.mqtt.sample("d", "process_value", quality="bad", reason="invalid_value")
        assert (await it.mqtt.get("d", "control_signal_1"))["value"] == 100


async def test_a_scaled_write_reads_the_decimal_point_first(tmp_path, broker):
    async with bench(tmp_path, broker, QUIET) as it:
        assert (await it.mqtt.set("d", "setpoint", 25))["verified"]
        await it.mqtt.set("d", "decimal_places", 2)
        assert (await it.mqtt.set("d", "setpoint", 25))["verified"]
        assert (await it.mqtt.set("d", "setpoint", 100))["error"] == "out_of_range"
        it.simulator.memory["holding"][4774] = 0xC000
        assert (await it.mqtt.set("d", "setpoint", 25))["status"] == "failed"
    assert [pdu.hex() for pdu in it.writes] == ["060fb600fa", "060fa40002", "060fb609c4"]


async def test_range_bits_spoil_the_values_that_come_from_that_input(tmp_path, broker):
    under, over = "under_range", "over_range"
    cases = [  # state bits, register 4011, and the reasons of input_1, input_2 and process_value
        (0b0001, 1, [under, None, under]),
        (0b0010, 1, [over, None, over]),
        (0b0100, 0, [None, under, None]),
        (0b1000, 1, [None, over, None]),
        (0b0100, 2, [None, under, under]),
        (0b1000, 4, [None, over, over]),
        (0b0000, 3, [None, None, None]),
    ]
    async with bench(tmp_path, broker, QUIET) as it:
        for bits, function, reasons in cases:
            it.simulator.memory["holding"] |= {4774: 0x4000 | bits, 4011: function}
            found = [await it.mqtt.get("d", tag) for tag in ("input_1", "input_2", "process_value")]
            assert [sample.get("reason") for sample in found] == reasons
            assert [sample["value"] is None for sample in found] == [*map(bool, reasons)]


async def test_the_everyday_set_is_good_until_the_sensor_fails(tmp_path, broker):
    async with bench(tmp_path, broker, POLLED, "ascii") as it:
        values = (await it.mqtt.next("d/data"))["values"]
        assert {sample["quality"] for sample in values.values()} == {"good"}
        it.simulator.fail_sensor(True)
        await it.mqtt.sample("d", "process_value", quality="bad", reason="over_range")
        it.simulator.fail_sensor(False)
        await it.mqtt.sample("d", "process_value", quality="good")


async def test_a_segments_rate_decides_what_its_second_register_is(tmp_path, broker):
    rate, setpoint, hold = (f"program_1_segment_2_{it}" for it in ("rate", "setpoint", "hold_time"))
    async with bench(tmp_path, broker, QUIET) as it:
        assert (await it.mqtt.set("d", hold, 45))["status"] == "ok"
        assert (await it.mqtt.get("d", setpoint))["reason"] == "not_available"
        assert (await it.mqtt.set("d", setpoint, 45))["error"] == "not_allowed"
        await it.mqtt.set("d", rate, 0.1)
        assert (await it.mqtt.get("d", setpoint))["value"] == 4.5
        assert (await it.mqtt.get("d", hold))["reason"] == "not_available"


async def test_a_broadcast_write_arrives(tmp_path, broker):
    keys = "profile: lumel-re15, broadcast: true, allow_write: [proportional_band]"
    async with bench(tmp_path, broker, keys) as it:
        it.simulator.unit_id = 17
        assert (await it.mqtt.set("d", "proportional_band", 12.5))["status"] == "unknown"
        await until(lambda: it.simulator.memory["holding"][4026] == 125)


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        ("04 0F A0 00 01", "84 01"),
        ("03 0F D2 00 02", "83 02"),  # over 4051
        ("06 12 A6 00 00", "86 02"),  # the state is read-only
        ("06 0F B6 27 0F", "86 03"),  # a set point above the input's range
        ("06 0F A6 27 0F", "86 03"),  # the range's lower end above its upper
        ("06 0F DD 03 E8", "86 03"),  # a hold of 1000
        ("10 0F BB 00 02 04 00 01 27 0F", "90 03"),  # the second value is too large
    ],
)
def test_the_simulator_refuses_and_changes_nothing(simulator, request_, reply):
    before = dict(simulator.memory["holding"])
    assert ask(simulator, request_) == reply
    assert simulator.memory["holding"] == before


def test_the_simulated_oven_follows_its_set_point(simulator):
    ask(simulator, "06 0F B6 03 E8")
    simulator.advance(120)
    assert simulator.memory["holding"][4777] == pytest.approx(1000, abs=5)


def test_the_simulator_runs_a_program_to_its_end(simulator):
    registers = simulator.memory["holding"]
    ask(simulator, "06 0F B5 00 01")
    ask(simulator, "06 0F B9 00 02")
    simulator.advance(10 * 60)
    assert (registers[4781], registers[4778], registers[4782]) == (2, 2000, 22)
    simulator.advance(70 * 60)
    assert (registers[4781], registers[4778], registers[4025]) == (0, 500, 0)


async def test_a_set_point_from_the_additional_input_shares_its_faults(tmp_path, broker):
    async with bench(tmp_path, broker, QUIET) as it:
        for source, fault, state, reason in [
            (2, {"over": True}, 0x4008, "over_range"),
            (2, {"under": True}, 0x4004, "under_range"),
            (2, {}, 0x4000, None),
            (1, {"over": True}, 0x4008, None),
            (0, {"under": True}, 0x4004, None),
        ]:
            it.simulator.memory["holding"] |= {4021: source, 4774: 0x4000}
            it.simulator.fail_input_2(**fault)
            assert it.simulator.memory["holding"][4774] == state
            sample = await it.mqtt.get("d", "active_setpoint")
            assert (sample["quality"], sample.get("reason")) == (
                "bad" if reason else "good",
                reason,
            )
