"""The KS 98-1's registers. Its manual prints no checksums, so PDUs are compared."""

from itertools import product

import pytest

from gateway.config import ConfigError
from gateway.simulator.instruments import simulator_for
from gateway.simulator.wire import Burst
from tests.support.bench import bench
from tests.support.gateways import load_device
from tests.support.waiting import until

hexa = bytes.fromhex

SMALL = "controllers: 2, programmers: 1, l1read: [1], l1write: [8], mbdata: [59]"
FULL = "controllers: 30, programmers: 40, l1read: [1, 19], l1write: [2, 20], mbdata: [56, 60]"
NOT_AVAILABLE = {"value": None, "quality": "bad", "reason": "not_available"}


def ks98(more="", options=SMALL):
    return f"profile: pma-ks98, options: {{{options}}}, interval: 1h, {more}"


def canned(pdu):
    return lambda turn: [Burst(0, turn.frame(hexa(pdu)))]


async def first_poll(rig):
    return (await until(lambda: rig.mqtt.json("d/data")))[0]["values"]


def plain(values):
    return {name: sample["value"] for name, sample in values.items()}


@pytest.fixture
def simulator(tmp_path):
    options = "controllers: 7, programmers: 15, l1write: [8], mbdata: [59]"
    return simulator_for(load_device(tmp_path, ks98(options=options)))


@pytest.mark.parametrize(
    ("poll", "request_pdu", "reply", "expected"),
    [
        pytest.param(
            "status_?, configuring, parameters_updated, sensor_error, wiring_finished,"
            " device_state",
            "03 0001 0005",
            "03 0A 0022 0003 810C 810C 0001",
            {"status_1": 0x22, "status_2": 3, "device_state": 1, "configuring": True}
            | {"parameters_updated": True, "sensor_error": False, "wiring_finished": True},
            id="4.1.2",
        ),
        pytest.param(
            "mbdata_59_4, mbdata_59_5, mbdata_59_6",
            "03 8286 0006",
            "03 0C 40400000 40800000 40A00000",
            {"mbdata_59_4": 3, "mbdata_59_5": 4, "mbdata_59_6": 5},
            id="4.3.2",
        ),
        pytest.param(
            "programmer_15_net_time, programmer_15_gross_time, programmer_15_setpoint,"
            " programmer_15_remaining_time",
            "03 8F80 0008",  # printed as 87C0
            "03 10 41A00000 41A00000 42C80000 42200000",
            {"programmer_15_net_time": 20, "programmer_15_gross_time": 20}
            | {"programmer_15_setpoint": 100, "programmer_15_remaining_time": 40},
            id="4.5.2",
        ),
    ],
)
async def test_the_manuals_reads_are_sent_and_understood(
    tmp_path, broker, poll, request_pdu, reply, expected
):
    names = [name.strip() for name in poll.split(",")]
    options = "{programmers: 15, mbdata: [59]}"
    keys = f"profile: pma-ks98, options: {options}, interval: 20ms, poll: {names}"
    async with bench(tmp_path, broker, keys) as rig:
        rig.wire.fault = canned(reply)
        await rig.mqtt.next("d/data", lambda message: plain(message["values"]) == expected)
    assert set(rig.requests) == {hexa(request_pdu)}


@pytest.mark.parametrize(
    ("tag", "value", "request_pdu"),
    [
        pytest.param("device_state", "configuration", "10 0005 0001 02 0001", id="4.1.2"),
        # The example writes three values at once, from 811E, which is the digital word's place.
        pytest.param("l1write_8_y1", 4, "10 8120 0002 04 40800000", id="4.2.3"),
        pytest.param("controller_2_setpoint", 100, "10 8350 0002 04 42C80000", id="4.4.2"),
    ],
)
async def test_the_manuals_writes_are_sent_and_verified(tmp_path, broker, tag, value, request_pdu):
    async with bench(tmp_path, broker, ks98(f"allow_write: [{tag}]")) as rig:
        result = await rig.mqtt.set("d", tag, value)
    assert (result["status"], result["verified"]) == ("ok", True)
    assert rig.writes == [hexa(request_pdu)]


async def test_the_general_examples_of_chapter_2_are_sent_and_understood(tmp_path, broker):
    tags = "{one: {address: 650, access: rw}, two: {address: 650, type: uint32, access: rw},"
    tags += " input: {table: input, address: 650, type: uint32}}"
    keys = f"unit_id: 17, interval: 1h, verify: false, poll: [one], tags: {tags}"
    async with bench(tmp_path, broker, keys) as rig:
        await first_poll(rig)
        replies = ["03 04 00DE 014D", "04 04 00DE 014D", "06 028A 007B", "10 028A 0002", "90 02"]
        rig.wire.next_faults += map(canned, replies)
        both = 222 << 16 | 333
        assert (await rig.mqtt.get("d", "two"))["value"] == both
        assert (await rig.mqtt.get("d", "input"))["value"] == both
        assert (await rig.mqtt.set("d", "one", 123))["status"] == "ok"
        assert (await rig.mqtt.set("d", "two", both))["status"] == "ok"
        assert (await rig.mqtt.set("d", "two", both))["code"] == 2
    sent = ["03 028A 0002", "04 028A 0002", "06 028A 007B", "10 028A 0002 04 00DE 014D"]
    assert rig.requests[1:5] == [*map(hexa, sent)]


def test_the_simulator_gives_the_manuals_replies(simulator):
    simulator.values[0x07] = 1
    simulator.values |= {0x28A: 222, 0x28B: 333}
    for request, reply in [
        ("03 028A 0002", "03 04 00DE 014D"),
        ("04 028A 0002", "04 04 00DE 014D"),
        ("10 028A 0002 04 00DE 014D", "90 02"),  # 650 is a controller's read-only datum
        ("06 008F 007B", "06 008F 007B"),
        ("10 008F 0002 04 00DE 014D", "10 008F 0002"),
        ("10 0005 0001 02 0001", "10 0005 0001"),
        ("03 0001 0005", "03 0A 0022 0003 810C 810C 0001"),
        ("10 811E 0006 0C 40400000 40800000 40A00000", "10 811E 0006"),
        ("03 008F 0003", "03 06 0003 0004 0005"),
        ("03 8286 0006", "03 0C 40400000 40800000 40A00000"),
        ("10 8350 0002 04 42C80000", "10 8350 0002"),  # printed as 811E
    ]:
        assert simulator.respond(hexa(request)) == hexa(reply), request
    simulator.values.update(enumerate([20, 20, 100, 40], 0x688 + 14 * 0x16 + 4))
    assert simulator.respond(hexa("03 8F80 0008")) == hexa(
        "03 10 41A00000 41A00000 42C80000 42200000"
    )


@pytest.mark.parametrize(
    ("request_pdu", "reply"),
    [
        pytest.param("01 0001 0001", "81 01", id="coils"),
        pytest.param("03 0003 0003", "83 02", id="an undefined start"),
        pytest.param("03 8003 0002", "83 02", id="half a float"),
        pytest.param("06 0001 0001", "86 02", id="read-only"),
        pytest.param("06 0031 000D", "86 03", id="out of range"),
        pytest.param("06 0030 0064", "86 03", id="a year of neither form"),
        pytest.param("06 8350 42C8", "86 03", id="a float by function 6"),
    ],
)
def test_the_simulator_refuses_what_the_instrument_refuses(simulator, request_pdu, reply):
    assert simulator.respond(hexa(request_pdu)) == hexa(reply)


def test_function_16_skips_what_it_cannot_write_and_stops_at_a_bad_value(simulator):
    assert simulator.respond(hexa("10 0015 0003 06 0005 0002 0001")) == hexa("10 0015 0003")
    assert simulator.respond(hexa("03 0015 0003")) == hexa("03 06 0005 0000 810C")
    assert simulator.respond(hexa("10 0031 0003 06 0005 0020 0007")) == hexa("90 03")
    assert simulator.respond(hexa("03 0031 0003")) == hexa("03 06 0005 0001 0000")


def test_the_field_address_takes_one_write_until_it_is_unlocked(simulator):
    assert simulator.respond(hexa("06 0010 0007")) == hexa("06 0010 0007")
    assert simulator.respond(hexa("06 0010 0008")) == hexa("86 03")
    assert simulator.unit_id == 7
    simulator.respond(hexa("06 0011 0000"))
    simulator.respond(hexa("06 0010 0008"))
    assert simulator.unit_id == 8


def test_the_simulated_process_follows_the_set_point(simulator):
    simulator.respond(hexa("10 82F8 0002 04 42C80000"))
    simulator.advance(600)
    assert simulator.values[0x171] == pytest.approx(100, abs=1)
    assert simulator.values[0x68C] == 600


async def test_every_tag_of_the_largest_engineering_is_read(tmp_path, broker):
    async with bench(tmp_path, broker, ks98("poll: ['*']", FULL), "tcp") as rig:
        values = await first_poll(rig)
    assert {"controller_30_cooling_gain", "programmer_40_preset", "mbdata_60_16"} <= values.keys()
    for name, sample in values.items():
        if name.startswith("programmer") and ("dprog" in name or "status_3" in name):
            assert sample == NOT_AVAILABLE, name
        else:
            assert sample["quality"] == "good", name
    assert all(rig.simulator.respond(pdu)[0] == 3 for pdu in rig.requests)


async def test_the_everyday_set_is_good_on_the_front_port_at_unit_0(tmp_path, broker):
    async with bench(tmp_path, broker, ks98("unit_id: 0")) as rig:
        values = await first_poll(rig)
    assert {it["quality"] for it in values.values()} == {"good"}
    expected = {"controller_2_process_value": 178.5, "controller_1_setpoint": 180}
    expected |= {"l1read_1_x1": 10, "l1read_1_x7": 70, "l1read_1_d3": True, "l1read_1_d2": False}
    expected |= {"controller_1_in_manual": False, "controller_1_is_off": False}
    assert expected.items() <= plain(values).items()


async def test_every_harmless_tag_is_written_at_both_of_its_limits(tmp_path, broker):
    keys = ks98("allow_write: ['*']", "programmers: 1, l1write: [20], mbdata: [60]")
    tags = load_device(tmp_path, keys).tags.values()
    async with bench(tmp_path, broker, keys, "tcp") as rig:
        for tag in (it for it in tags if it.access == "rw" and not it.dangerous):
            low, high = min(tag.enum or [0]), max(tag.enum or [1])
            for value in (
                low if tag.min is None else tag.min,
                high if tag.max is None else tag.max,
            ):
                result = await rig.mqtt.set("d", tag.name, int(value))
                assert result["status"] == "ok", result
                assert result["verified"] == (tag.verify is not False), result


def test_the_dangerous_addresses_match_no_pattern(tmp_path):
    device = load_device(tmp_path, ks98("allow_write: ['*']"))
    barred = [it for it in device.tags.values() if it.access == "rw"]
    assert {it.field.address for it in barred if it.name not in device.writable} == {
        *(0x05, 0x06, 0x08, 0x09, 0x0A, 0x0C, 0x10, 0x11, 0x14, 0x15),
        *(0x40, 0x41, 0x42, 0x45, 0x46, 0x47),
    }
    assert device.actions.keys() - device.allowed_actions == {"write_configuration"}


async def test_an_abort_and_a_new_address_are_not_read_back(tmp_path, broker):
    async with bench(tmp_path, broker, ks98("allow_write: [device_state, device_address]")) as rig:
        await first_poll(rig)
        await rig.mqtt.set("d", "device_state", "configuration")
        for tag, value in ("device_state", "abort"), ("device_address", 9):
            result = await rig.mqtt.set("d", tag, value)
            assert (result["status"], result["verified"]) == ("ok", False)
    assert rig.requests[-2:] == [hexa("10 0005 0001 02 0002"), hexa("10 0042 0001 02 0009")]


async def test_deleting_the_engineering_takes_its_blocks_away(tmp_path, broker):
    async with bench(tmp_path, broker, ks98("allow_write: [delete_engineering]")) as rig:
        assert (await rig.mqtt.set("d", "delete_engineering", False))["error"] == "out_of_range"
        assert (await rig.mqtt.set("d", "delete_engineering", True))["status"] == "ok"
        assert (await rig.mqtt.get("d", "controller_1_setpoint"))["code"] == 2


async def test_a_sentinel_is_no_value(tmp_path, broker):
    integers = product(["parameter_set", "manual", "override_plus_active"], ["02 8300", "02 810C"])
    async with bench(tmp_path, broker, ks98()) as rig:
        await first_poll(rig)
        for tag, reply in [("output", "04 FD348E52"), *integers]:
            rig.wire.next_faults.append(canned(f"03 {reply}"))
            result = await rig.mqtt.get("d", f"controller_1_{tag}")
            assert NOT_AVAILABLE.items() <= result.items(), (tag, reply)


async def test_an_integers_sentinel_is_no_value_in_any_float_either(tmp_path, broker):
    tags = load_device(tmp_path, ks98()).tags.values()
    floats = {it.name: it.field.address for it in tags if it.field.type == "float32"}
    keys = f"profile: pma-ks98, options: {{{SMALL}}}, interval: 20ms, poll: {[*floats]}"
    async with bench(tmp_path, broker, keys, "tcp") as rig:
        for held, shown in (-32000, None), (-29999, -29999), (-32500, None):
            rig.simulator.values |= {(at - 0x8000) // 2: held for at in floats.values()}
            expected = dict.fromkeys(floats, shown)
            await rig.mqtt.next("d/data", lambda it, want=expected: plain(it["values"]) == want)


async def test_a_failed_sensor_spoils_only_its_own_controller(tmp_path, broker):
    async with bench(tmp_path, broker, ks98()) as rig:
        rig.simulator.fail_sensor(True)
        for tag, quality, reason in [
            ("controller_1_process_value", "bad", "sensor_failure"),
            ("controller_1_deviation", "bad", "sensor_failure"),
            ("controller_1_x1", "uncertain", "sensor_failure"),
            ("controller_1_setpoint", "good", None),
            ("controller_2_process_value", "good", None),
        ]:
            sample = await rig.mqtt.get("d", tag)
            assert (sample["quality"], sample.get("reason")) == (quality, reason), tag
        assert (await rig.mqtt.get("d", "sensor_error"))["value"] is True


async def test_a_dprog_has_tracks_where_an_aprog_has_its_state(tmp_path, broker):
    async with bench(tmp_path, broker, ks98()) as rig:
        rig.simulator.values[0x689] = 0b10
        assert (await rig.mqtt.get("d", "programmer_1_aprog_in_manual"))["value"] is True
        rig.simulator.values |= {0x689: 0b100010, 0x68A: 0b01}
        for tag, value in ("track_6", True), ("track_1", False), ("halted", True):
            assert (await rig.mqtt.get("d", f"programmer_1_dprog_{tag}"))["value"] is value
        result = await rig.mqtt.get("d", "programmer_1_aprog_in_manual")
    assert NOT_AVAILABLE.items() <= result.items()


async def test_exception_4_makes_the_gateway_ask_for_less(tmp_path, broker):
    keys = "profile: pma-ks98, options: {mbdata: [56]}, poll: ['mbdata_*'], interval: 20ms"
    async with bench(tmp_path, broker, keys) as rig:
        rig.simulator.buffer_size = 10
        await until(lambda: any(pdu != hexa("03 8220 0020") for pdu in rig.requests))
        values = (await rig.mqtt.next("d/data"))["values"]
    assert plain(values) == {f"mbdata_56_{n + 1}": n for n in range(16)}


async def test_a_year_of_neither_form_is_not_sent(tmp_path, broker):
    async with bench(tmp_path, broker, ks98("allow_write: [clock_year]"), "tcp") as rig:
        for year in 99.6, 100, 500, 1969, 2070:
            assert (await rig.mqtt.set("d", "clock_year", year))["error"] == "out_of_range"
        for year in 99, 1970:
            assert (await rig.mqtt.set("d", "clock_year", year))["status"] == "ok"
    assert rig.writes == [hexa("10 0030 0001 02 0063"), hexa("10 0030 0001 02 07B2")]


def test_a_block_cannot_be_of_both_kinds(tmp_path):
    with pytest.raises(ConfigError, match="3 is in l1read too"):
        load_device(tmp_path, ks98(options="l1read: [1, 3], l1write: [3, 8]"))
