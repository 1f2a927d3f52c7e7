"""The TZA 401. Its manual prints a checksum only for function 16; elsewhere PDUs are compared."""

import pytest

from gateway.modbus.framing import Frame
from gateway.simulator import faults
from gateway.simulator.instruments import simulator_for
from gateway.simulator.wire import Burst, Wire, faultless
from tests.support.bench import bench
from tests.support.gateways import load_device

TZA = "profile: hb-tza401, unit_id: 0x11"
QUIET = f"{TZA}, poll: [], allow_write: ['*']"
CHANNELS = "e1 e2 e3 e4 e5 e6 eb a1 a2 ab ex1 ex2 ax1 ax2 abx".split()  # noqa: SIM905
FIRST_VALUE = bytes.fromhex("03 00 00 00 02")
WORKED_FLOATS = {
    "BF80 0000": -1.0,
    "BF00 0000": -0.5,
    "BECC CCCD": -0.4,
    "BE99 999A": -0.3,
    "BE4C CCCD": -0.2,
    "BDCC CCCD": -0.1,
    "0000 0000": 0.0,
    "3DCC CCCD": 0.1,
    "3E4C CCCD": 0.2,
    "3E99 999A": 0.3,
    "3ECC CCCD": 0.4,
    "3F00 0000": 0.5,
    "3F80 0000": 1.0,
    "4120 0000": 10.0,
}


@pytest.fixture(scope="module")
def device(tmp_path_factory):
    return load_device(tmp_path_factory.mktemp("tza"), TZA)


@pytest.fixture
async def it(tmp_path, broker):
    async with bench(tmp_path, broker, QUIET) as running:
        yield running


def polling(names):
    return f"{TZA}, interval: 20ms, poll: [{', '.join(names)}]"


def ask(simulator, request):
    return simulator.respond(bytes.fromhex(request)).hex(" ").upper()


def reply(pdu):
    return lambda turn: [Burst(0, turn.frame(bytes.fromhex(pdu)))]


@pytest.mark.parametrize(
    ("names", "table", "high", "request_", "answer"),
    [
        (
            [f"pe_{it}" for it in CHANNELS[:14]],
            "coil",
            {0x22: "pe_e1", 0x29: "pe_a1", 0x2F: "pe_ax2"},
            "01 00 22 00 0E",
            "01 02 81 20",
        ),
        (["eb1", "eb2", "eb3", "eb4"], "discrete", {3: "eb4"}, "02 00 00 00 04", "02 01 08"),
        # Eight bits come in two bytes.
        (["eb1", "ebx3"], "discrete", {7: "ebx3"}, "02 00 00 00 08", "02 02 80 00"),
    ],
)
async def test_bits_are_read_as_in_the_manual(
    tmp_path, broker, names, table, high, request_, answer
):
    async with bench(tmp_path, broker, polling(names)) as it:
        it.simulator.memory[table] |= dict.fromkeys(high, 1)
        await it.mqtt.sample("d", names[-1], value=True)
        values = (await it.mqtt.next("d/data"))["values"]
    assert {name for name in names if values[name]["value"]} == set(high.values())
    assert set(it.requests) == {bytes.fromhex(request_)}
    assert ask(it.simulator, request_) == answer


async def test_eight_bits_in_the_standards_one_byte_are_taken_too(tmp_path, broker):
    async with bench(tmp_path, broker, polling(["eb1", "ebx3"])) as it:
        it.wire.fault = reply("02 01 80")
        assert (await it.mqtt.sample("d", "ebx3", value=True))["quality"] == "good"


async def test_the_manuals_floats_are_read_low_word_first(it):
    for printed, value in WORKED_FLOATS.items():
        high, low = printed.split()
        it.simulator.memory["holding"] |= {0x42: int(low, 16), 0x43: int(high, 16)}
        assert (await it.mqtt.get("d", "sig_e3"))["value"] == value
        assert (
            bytes.fromhex(ask(it.simulator, "03 00 42 00 02")).hex().upper() == f"0304{low}{high}"
        )
    assert {pdu for pdu in it.requests if pdu[0] == 3} == {bytes.fromhex("03 00 42 00 02")}


async def test_the_manuals_write_gets_its_long_reply(it):
    printed = bytes.fromhex("11 10 00 64 00 02 04 07 02")
    seen = []

    def play(turn):
        seen.extend([turn.request_frame, turn.reply_frame])
        return [Burst(0, printed)]

    it.wire.next_faults.append(play)
    result = await it.mqtt.set("d", "konst01", 1.234567)
    assert seen == [bytes.fromhex("11 10 00 64 00 02 04 06 4B 3F 9E 40 72"), printed]
    assert (result["status"], result["value"], result["verified"]) == ("ok", 1.234567, True)


async def test_either_write_reply_ends_the_wait(tmp_path, broker):
    async with bench(tmp_path, broker, f"{QUIET}, timeout: 59s") as it:  # too long to wait out
        assert (await it.mqtt.set("d", "konst01", 2))["verified"]
        it.wire.next_faults.append(reply("10 00 64 00 02"))
        assert (await it.mqtt.set("d", "konst01", 3))["verified"]


async def test_the_manuals_error_example(tmp_path, broker):
    tags = "{a: {table: discrete, address: 0x23}, b: {table: discrete, address: 0x26}}"
    async with bench(tmp_path, broker, f"{polling('ab')}, tags: {tags}") as it:
        await it.mqtt.sample("d", "a", quality="bad", reason="exception", code=2)
    assert it.requests[0] == bytes.fromhex("02 00 23 00 04")
    assert ask(it.simulator, "02 00 23 00 04") == "82 02"


async def test_loopback_is_the_manuals_example(it):
    assert (await it.mqtt.call("d", "loopback"))["status"] == "ok"
    assert it.requests == [FIRST_VALUE, bytes.fromhex("08 00 00 A5 37")]
    assert ask(it.simulator, "08 00 00 A5 37") == "08 00 00 A5 37"


async def test_set_address_is_the_manuals_example(tmp_path, broker):
    async with bench(tmp_path, broker, f"{TZA}, poll: [], allow_write: [set_address]") as it:
        for unit_id in (0, 256):
            result = await it.mqtt.call("d", "set_address", unit_id=unit_id)
            assert result["error"] == "out_of_range"
        assert (await it.mqtt.call("d", "set_address", unit_id=0x12))["status"] == "ok"
    assert it.requests == [FIRST_VALUE, bytes.fromhex("06 00 00 00 12")]
    assert it.simulator.unit_id == 0x12
    assert ask(it.simulator, "06 00 00 00 12") == "06 00 00 00 12"


async def test_set_address_without_a_reply_is_unknown_and_not_repeated(tmp_path, broker):
    keys = f"{TZA}, poll: [], allow_write: [set_address], timeout: 300ms"
    async with bench(tmp_path, broker, keys) as it:
        it.wire.next_faults.append(faultless)
        it.wire.fault = faults.silence
        assert (await it.mqtt.call("d", "set_address", unit_id=255))["status"] == "unknown"
    assert len(it.writes) == 1


async def test_nothing_but_set_address_named_exactly_uses_function_6(tmp_path, broker):
    async with bench(tmp_path, broker, f"{QUIET}, tags: {{x: {{address: 0, access: w}}}}") as it:
        assert (await it.mqtt.call("d", "set_address", unit_id=5))["error"] == "not_allowed"
        assert (await it.mqtt.set("d", "x", 5))["code"] == 2
    assert [pdu[0] for pdu in it.writes] == [16]


async def test_every_tag_is_polled_one_value_at_a_time(tmp_path, broker, device):
    async with bench(tmp_path, broker, polling(device.tags)) as it:
        values = (await it.mqtt.next("d/data"))["values"]
    assert values.keys() == device.tags.keys()
    assert {sample["quality"] for sample in values.values()} == {"good"}
    reads = {(int.from_bytes(pdu[1:3]), pdu[4]) for pdu in it.requests if pdu[0] == 3}
    assert reads == {(at, 2) for at in [*range(0, 92, 2), *range(100, 242, 2)]}


def test_tags_lie_in_the_order_of_the_manuals_tables(device):
    def names(table):
        tags = [tag for tag in device.tags.values() if tag.field.table == table]
        return " ".join(tag.name for tag in sorted(tags, key=lambda tag: tag.field.address))

    def each(prefix, suffixes):
        return " ".join(f"{prefix}{it}" for it in suffixes)

    assert names("discrete") == "eb1 eb2 eb3 eb4 eni ebx1 ebx2 ebx3"
    assert names("coil") == (
        f"err ab1 gw1 gw2 abx1 abx2 abx3 err_all {each('err_', CHANNELS)} "
        f"{each('err_us', '1234')} err_ep1 err_ep2 err_cnt {each('pe_', CHANNELS[:14])}"
    )
    assert names("holding").startswith(
        f"count1 count2 {each('w', range(1, 15))} {each('phy_', CHANNELS)} {each('sig_', CHANNELS)}"
    )


async def test_every_constant_can_be_written(it, device):
    writable = [name for name, tag in device.tags.items() if tag.access != "r"]
    assert writable == [f"konst{n:02}" for n in range(1, 72)]
    for number, name in enumerate(writable):
        assert (await it.mqtt.set("d", name, number - 0.1))["verified"]


async def test_each_flag_marks_its_own_channel_and_no_other(tmp_path, broker):
    expected = {29: dict.fromkeys(("count1", "count2"), ("uncertain", "device_uncertain"))}
    for number, channel in enumerate(CHANNELS):
        fault = "bad", "sensor_failure" if channel.startswith("e") else "device_failure"
        expected[8 + number] = {f"phy_{channel}": fault, f"sig_{channel}": fault}
        if channel != "abx":
            expected[34 + number] = {f"phy_{channel}": ("uncertain", "out_of_range")}

    def marks(message):
        samples = message["values"].items()
        return {name: (s["quality"], s["reason"]) for name, s in samples if "reason" in s}

    async with bench(tmp_path, broker, polling(["count*", "phy_*", "sig_*"]), "tcp") as it:
        for coil, marked in expected.items():
            it.simulator.memory["coil"] = {at: int(at == coil) for at in range(48)}
            await it.mqtt.next("d/data", lambda message, marked=marked: marks(message) == marked)


async def test_the_default_poll_shows_a_fault_that_marks_no_value(tmp_path, broker):
    async with bench(tmp_path, broker, f"{TZA}, interval: 20ms", "tcp") as it:
        for failed in True, False:
            it.simulator.fail_eprom(failed)
            await it.mqtt.sample("d", "err_all", value=failed)


async def test_a_failed_sensor_is_seen_even_if_unnamed_coils_are_refused(tmp_path, broker):
    async with bench(tmp_path, broker, f"{TZA}, interval: 20ms") as it:
        for unnamed in range(30, 34):
            del it.simulator.memory["coil"][unnamed]
        it.simulator.fail_sensor(True)
        await it.mqtt.sample("d", "phy_e1", quality="bad", reason="sensor_failure")
        it.simulator.fail_sensor(False)
        await it.mqtt.sample("d", "phy_e1", quality="good")


@pytest.mark.parametrize(
    ("program", "counted", "unused", "e3"),
    [
        ("null", "count1 count2", "", "input E3"),
        ("P731", "count2", "ab ex2 abx", "Density"),
        ("P735", "count1 count2", "ab ex2 abx", "calorific"),
        ("P751", "count1 count2 w1 w2 w3 w4", "e4 ab abx", "cold side"),
        ("P761", "count1 count2 w1 w2", "e3 e4 ab ex2 abx", "input E3"),
        ("P765", "count1 count2 w1 w2 w3 w4", "ab abx", "water"),
    ],
)
def test_the_program_decides_what_is_polled_and_meant(tmp_path, program, counted, unused, e3):
    device = load_device(tmp_path, f"{TZA}, options: {{program: {program}}}")
    physical = {f"phy_{it}" for it in CHANNELS if it not in unused.split()}
    assert set(device.polled) == physical | {*counted.split(), "err_all"}
    assert e3 in device.tags["phy_e3"].description


def test_broadcasts_are_neither_sent_nor_taken(tmp_path, device):
    with pytest.raises(Exception, match="takes no broadcasts"):
        load_device(tmp_path, "profile: hb-tza401, broadcast: true")
    simulator = simulator_for(device)
    assert Wire("rtu", [simulator]).answer(Frame(0, bytes.fromhex("06 00 00 00 12"))) == []
    assert simulator.unit_id == 0x11


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        ("04 00 00 00 02", "84 01"),
        ("05 00 00 FF 00", "85 01"),
        ("08 00 01 00 00", "88 01"),
        ("01 00 00 00 00", "81 02"),
        ("03 00 00 00 01", "83 02"),
        ("03 00 00 00 04", "83 02"),
        ("03 00 00 00 FF", "83 02"),
        ("03 00 01 00 02", "83 02"),
        ("03 00 62 00 02", "83 02"),
        ("06 00 64 00 12", "86 02"),
        ("06 00 00 00 00", "86 03"),
        ("10 00 00 00 02 04 00 00 00 00", "90 02"),
        ("10 00 64 00 01 02 00 00", "90 02"),
        ("10 00 64 00 02 04 00 00 7F C0", "90 03"),
    ],
)
def test_the_simulator_refuses_what_the_instrument_does(device, request_, answer):
    assert ask(simulator_for(device), request_) == answer


def test_the_simulated_counters_count(device):
    simulator, field = simulator_for(device), device.tags["count2"].field
    before = simulator.get(field)
    simulator.advance(3600)
    assert simulator.get(field) == before + 12
