"""The Protronic's profile against the manual's telegrams and tables, and against the simulator.

The manual prints no checksums, so PDUs are compared. Where it leaves a telegram's data open, the
value is its own example, 133.5: 8000 4305 as a pair of registers, 1335 and 3 as a mantissa.
"""

import struct
from fractions import Fraction

import pytest

from gateway.codec.decoding import decode
from gateway.simulator.instruments import simulator_for
from gateway.simulator.wire import Burst, faultless
from tests.support.bench import bench
from tests.support.consumer import BASE
from tests.support.gateways import load_device
from tests.support.waiting import until

PROFILE = "profile: abb-protronic, unit_id: 11"
FLOATS = ["ieee", "mantissa"]


def protronic(folder, broker, keys="poll: []", floats="ieee", loops=1, framing="rtu"):
    options = f"options: {{floats: {floats}, loops: {loops}}}, allow_write: ['*', pg_reset, remote]"
    return bench(folder, broker, f"{PROFILE}, {options}, {keys}", framing, bus="timeout: 20s")


def replying(pdu):
    return lambda turn: [Burst(0, turn.frame(bytes.fromhex(pdu)))]


@pytest.fixture(scope="module")
def devices(tmp_path_factory):
    folder = tmp_path_factory.mktemp("protronic")
    return {it: load_device(folder, f"{PROFILE}, options: {{floats: {it}}}") for it in FLOATS}


async def test_twenty_binary_inputs_are_read_as_in_section_3_6_1(tmp_path, broker):
    keys = "poll: ['be[012]?', 'be3[1-4]'], interval: 50ms"
    async with protronic(tmp_path, broker, keys) as b:
        b.wire.fault = replying("01 03 11 80 08")
        await b.mqtt.sample("d", "be01", value=True)
        values = (await b.mqtt.next("d/data"))["values"]
    assert set(b.requests) == {bytes([1, 0, 151, 0, 20])}
    assert [name for name in sorted(values) if values[name]["value"]] == [
        "be01",
        "be11",
        "be26",
        "be34",
    ]


@pytest.mark.parametrize(
    ("floats", "reads"),
    [
        (
            "ieee",
            [
                ("pg_seg", "03 0323 0001", "03 02 0007", 7),
                ("pg_nr_sel", "03 0322 0001", "03 02 0009", 9),
                ("l1_xw_original", "03 00AA 0002", "03 04 8000 4305", 133.5),
                ("l1_xw", "03 033C 0002", "03 04 8000 4305", 133.5),
                ("l1_kp", "03 2AFA 0002", "03 04 0000 4120", 10.0),
                ("l1_d1", "03 0122 0002", "03 04 FFFE FFFF", -2),
                ("l1_t1", "03 011E 0002", "03 04 FFFE FFFF", 4_294_967_294),
            ],
        ),
        (
            "mantissa",
            [
                ("l1_xw_original", "03 087A 0002", "03 04 0537 0003", 133.5),
                ("l1_kp", "03 520A 0002", "03 04 0537 0003", 133.5),
                ("pg_seg", "03 0323 0001", "03 02 0007", 7),
                ("l1_d1", "03 0122 0002", "03 04 FFFE FFFF", -2),
            ],
        ),
    ],
)
async def test_tags_are_read_with_the_manuals_telegrams(tmp_path, broker, floats, reads):
    async with protronic(tmp_path, broker, floats=floats) as b:
        for tag, request, reply, value in reads:
            b.wire.next_faults.append(replying(reply))
            assert (await b.mqtt.get("d", tag))["value"] == value
            assert b.requests[-1] == bytes.fromhex(request)


async def test_an_analog_input_is_read_between_two_looks_at_its_error_coil(tmp_path, broker):
    async with protronic(tmp_path, broker) as b:
        b.wire.next_faults.extend(map(replying, ["01 01 00", "03 04 8000 4305", "01 01 00"]))
        assert (await b.mqtt.get("d", "ae01"))["value"] == 133.5
    assert b.requests == [*map(bytes.fromhex, ["01 0001 0001", "03 0000 0002", "01 0001 0001"])]


@pytest.mark.parametrize(
    ("floats", "writes"),
    [
        (
            "ieee",
            [
                ("ba76", True, "05 010A FF00"),
                ("ba76", False, "05 010A 0000"),
                ("l1_wcomputer", 133.5, "10 00E4 0002 04 8000 4305"),
                ("int_01", -2, "06 0386 FFFE"),
            ],
        ),
        ("mantissa", [("l1_wcomputer", 133.5, "10 08B4 0002 04 0537 0003")]),
    ],
)
async def test_tags_are_written_with_the_manuals_telegrams(tmp_path, broker, floats, writes):
    async with protronic(tmp_path, broker, floats=floats) as b:
        for tag, value, _ in writes:
            assert (await b.mqtt.set("d", tag, value))["verified"]
    assert b.writes == [bytes.fromhex(request) for *_, request in writes]


@pytest.mark.parametrize(
    ("value", "high_word_first"),
    [
        (-1.0, "BF80 0000"),
        (-0.5, "BF00 0000"),
        (-0.4, "BECC CCCD"),
        (-0.3, "BE99 999A"),
        (-0.2, "BE4C CCCD"),
        (-0.1, "BDCC CCCD"),
        (0.0, "0000 0000"),
        (0.1, "3DCC CCCD"),
        (0.2, "3E4C CCCD"),
        (0.3, "3E99 999A"),  # printed as a second 0.2
        (0.4, "3ECC CCCD"),
        (0.5, "3F00 0000"),
        (1.0, "3F80 0000"),
        (10.0, "4120 0000"),
    ],
)
def test_the_reals_of_section_9_1_3_travel_low_word_first(devices, value, high_word_first):
    tag = devices["ieee"].tags["l1_wcomputer"]
    data = bytes.fromhex("".join(reversed(high_word_first.split())))
    assert tag.field.pack(value) == data
    assert decode(tag, tag.field.unpack(data))["value"] == value


@pytest.mark.parametrize(
    ("value", "exponent", "mantissa", "reads_as"),
    [
        ("65432", 5, 6543, 65430),
        ("12345", 5, 1235, 12350),  # printed as 12345, against the formula
        ("-1234", 4, -1234, -1234),
        ("1234", 4, 1234, 1234),
        ("123.4", 3, 1234, 123.4),
        ("12.34", 2, 1234, 12.34),
        ("1.234", 1, 1234, 1.234),
        ("0.1234", 0, 1234, 0.1234),
        ("0.01234", 0, 123, 0.0123),
        ("0.001234", 0, 12, 0.0012),
        ("0.0001234", 0, 1, 0.0001),
    ],
)
def test_mantissas_are_those_of_section_5_4(devices, value, exponent, mantissa, reads_as):
    tag = devices["mantissa"].tags["l1_wcomputer"]
    data = mantissa.to_bytes(2, signed=True) + exponent.to_bytes(2)
    assert tag.field.pack(Fraction(value)) == data
    assert decode(tag, tag.field.unpack(data))["value"] == reads_as


@pytest.mark.parametrize(
    ("data", "value"), [("7FFF 0026", 3.2767e38), ("8000 0026", -3.2768e38), ("0001 0000", 0.0001)]
)
def test_the_ends_of_the_mantissa_range_can_be_read(devices, data, value):
    tag = devices["mantissa"].tags["l1_wcomputer"]
    assert decode(tag, tag.field.unpack(bytes.fromhex(data)))["value"] == value


def test_each_run_of_the_tables_ends_where_the_manual_says(devices):
    tags = devices["ieee"].tags
    registers = {"ae74": 58, "aa73": 124, "l4_es5": 608, "l4_r8": 734, "l4_d4": 746, "tab04": 756}
    registers |= {"ww_loop4": 798, "inds_loop4": 676, "lateral6": 816, "l4_pid_y_out": 890}
    registers |= {"int_32": 933, "mod7err": 941, "l4_k16": 1036, "l4_setz_w": 1051}
    registers |= {"l1_wsoll0": 230, "l4_wsoll3": 686}
    coils = {"ae74err": 74, "aa13bue": 102, "aa21bue": 105, "aa73bue": 127, "be76": 196}
    coils |= {"slh_loop4": 297, "flag_6": 306, "prg_ba4": 319, "l4_setz_casc": 464}
    for table, addresses in ("holding", registers), ("coil", coils):
        assert {it: tags[it].field.address for it in addresses} == addresses
        assert {tags[it].field.table for it in addresses} == {table}


def test_misprinted_names_and_addresses_are_corrected(devices):
    tags = devices["ieee"].tags
    corrected = {"l2_wext": 416, "l4_wext": 716, "l3_v": 540, "l2_setz_man": 382}
    assert {it: tags[it].field.address for it in corrected} == corrected
    assert not {"l2_ymin_hr", "l3_ymax_hr", "l4_skal"} & tags.keys()


def test_the_profile_and_the_simulator_agree_on_what_exists_and_what_is_writable(devices):
    simulated = _map_of_simulator(devices["ieee"])
    assert _map_of_profile(devices["ieee"]) == {it for it in simulated if it[1] < 2000}
    assert _map_of_profile(devices["mantissa"]) <= simulated


def _map_of_profile(device):
    """Without the online parameters."""
    return {
        (tag.field.table, at, tag.access)
        for tag in device.tags.values()
        for at in range(tag.field.address, min(tag.field.end, 4000))
    }


def _map_of_simulator(device):
    simulator, found = simulator_for(device), set()
    for table, read, write in ("coil", 1, 5), ("holding", 3, 6):
        for at in range(3100):
            if simulator.respond(struct.pack(">BHH", read, at, 1))[0] == read:
                taken = simulator.respond(struct.pack(">BHH", write, at, 0))[0] == write
                found.add((table, at, "rw" if taken else "r"))
    return found


@pytest.mark.parametrize("floats", FLOATS)
async def test_every_tag_is_polled_without_an_exception_reply(tmp_path, broker, devices, floats):
    names = [*devices[floats].tags]
    replies = []

    def listen(turn):
        replies.append(turn.pdu)
        return faultless(turn)

    async with protronic(tmp_path, broker, f"poll: {names}, interval: 50ms", floats) as b:
        b.wire.fault = listen
        await b.mqtt.next("d/data")
        values = (await b.mqtt.next("d/data"))["values"]
    assert {it: values[it]["quality"] for it in values} == dict.fromkeys(names, "good")
    assert {pdu[0] for pdu in replies} == {1, 3}


@pytest.mark.parametrize("floats", FLOATS)
async def test_every_writable_tag_is_written(tmp_path, broker, devices, floats):
    tags = {name: tag for name, tag in devices[floats].tags.items() if tag.access == "rw"}
    if floats == "mantissa":
        tags = {name: it for name, it in tags.items() if it.field.type == "mantissa_exponent"}
    results = f"{BASE}/d/result"
    async with protronic(tmp_path, broker, floats=floats, framing="tcp") as b:
        for done, (name, tag) in enumerate(tags.items()):
            await b.mqtt.client.publish(f"{BASE}/d/set/{name}", "1" if tag.boolean else "7", qos=1)
            if done % 20 == 19:  # stay within the gateway's queue of commands
                await until(lambda done=done: len(b.mqtt.payloads(results)) > done)
        await until(lambda: len(b.mqtt.payloads(results)) == len(tags))
    assert {it["tag"]: (it["status"], it.get("verified")) for it in b.mqtt.json("d/result")} == {
        name: ("ok", tag.verify is not False) for name, tag in tags.items()
    }


async def test_what_may_not_be_written_never_reaches_the_line(tmp_path, broker):
    async with protronic(tmp_path, broker) as b:
        assert (await b.mqtt.set("d", "l1_xdigi", 1))["error"] == "not_allowed"
        for tag, value in ("pg_nr_sel", 10), ("l1_t1", 2**32 - 1), ("l1_d1", -(2**31)):
            assert (await b.mqtt.set("d", tag, value))["error"] == "out_of_range"
    assert b.requests == []


async def test_the_everyday_set_is_good_and_takes_each_loops_values_from_the_copies(
    tmp_path, broker
):
    async with protronic(tmp_path, broker, "interval: 50ms", loops=2) as b:
        values = (await b.mqtt.next("d/data"))["values"]
    assert {it["quality"] for it in values.values()} == {"good"}
    assert {name[:2] for name in values} == {"ae", "l1", "l2"}
    assert values["l1_xdigi"]["value"] == 133.5
    assert {pdu for pdu in b.requests if pdu[0] == 3} == {
        *map(bytes.fromhex, ["03 0000 0004", "03 0334 000C", "03 0348 000C"])
    }


async def test_an_error_coil_spoils_its_own_value_only(tmp_path, broker):
    async with protronic(tmp_path, broker) as b:
        for tag, coil, reason, neighbour in [
            ("ae01", 1, "sensor_failure", "ae02"),
            ("ae74", 74, "sensor_failure", "ae73"),
            ("aa01", 99, "device_failure", "aa11"),
            ("aa21", 105, "device_failure", "aa13"),
        ]:
            b.simulator.memory["coil"][coil] = 1
            result = await b.mqtt.get("d", tag)
            assert (result["value"], result["quality"], result["reason"]) == (None, "bad", reason)
            assert (await b.mqtt.get("d", neighbour))["quality"] == "good"
            b.simulator.memory["coil"][coil] = 0


async def test_a_loops_process_value_can_be_tied_to_its_input(tmp_path, broker):
    keys = "interval: 50ms, tags: {l1_xdigi: {status: {from: ae01err, reason: sensor_failure}}}"
    async with protronic(tmp_path, broker, keys) as b:
        b.simulator.fail_sensor(True)
        assert (await b.mqtt.sample("d", "l1_xdigi", quality="bad"))["reason"] == "sensor_failure"
        b.simulator.fail_sensor(False)
        assert (await b.mqtt.sample("d", "l1_xdigi", quality="good"))["value"] == 133.5


@pytest.mark.parametrize(
    ("names", "spanning"),
    [(["l1_vistdigi", "l1_lambda"], "03 00F2 0008"), (["flag_6", "pg_betrieb"], "01 0132 0004")],
)
@pytest.mark.parametrize("max_gap", ["null", "0"])
async def test_a_request_may_span_what_an_older_library_leaves_unassigned(
    tmp_path, broker, names, spanning, max_gap
):
    keys = f"poll: {names}, interval: 20ms, max_gap: {max_gap}"
    async with protronic(tmp_path, broker, keys) as b:
        b.simulator.remove_library_3_6()
        for _ in range(2):
            values = (await b.mqtt.next("d/data"))["values"]
    assert {it["quality"] for it in values.values()} == {"good"}
    assert (bytes.fromhex(spanning) in b.requests) == (max_gap == "null")
    assert b.simulator.respond(bytes.fromhex(spanning))[1:] == b"\x02"


async def test_the_everyday_set_spans_nothing_of_library_3_6(tmp_path, broker):
    async with protronic(tmp_path, broker, "interval: 50ms", loops=4, framing="tcp") as b:
        await b.mqtt.next("d/data")
    b.simulator.remove_library_3_6()
    assert all(b.simulator.respond(pdu)[0] == pdu[0] for pdu in b.requests)
