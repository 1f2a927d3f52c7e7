"""The KS 98-1's actions. The messages follow the layouts in chapter 5 of its manual."""

from datetime import datetime

import pytest

from gateway.commands.access import DeviceAccess
from gateway.instruments.pma_ks98 import messages
from gateway.instruments.pma_ks98.messages import Header
from gateway.modbus.errors import BadReply, Disconnected
from gateway.simulator import faults
from gateway.simulator.instruments import simulator_for
from gateway.simulator.wire import Burst, faultless
from tests.support.bench import bench
from tests.support.gateways import load_device

hexa = bytes.fromhex

KEYS = "profile: pma-ks98, interval: 1h, poll: [status_1], allow_write: ['*', write_configuration]"
ONLINE, OFFLINE, ABORT = (hexa(f"10 0005 0001 02 000{state}") for state in (0, 1, 2))
CONFIGURATION = {"block": 101, "function": 0, "type": 90, "reals": [0, 800], "integers": [9, 1]}


def function_23(message):
    """Section 2.4.4: read address 0, one word to read, write address 0, then the counts."""
    return hexa("17 0000 0001 0000") + bytes([0, len(message) // 2, len(message)]) + message


def canned(pdu):
    return lambda turn: [Burst(0, turn.frame(pdu))]


def fault_by_prefix(faults_by_prefix):
    """Apply each fault to the requests whose PDU starts with its key."""

    def fault(turn):
        found = (it for start, it in faults_by_prefix.items() if turn.request.pdu.startswith(start))
        return next(found, faultless)(turn)

    return fault


@pytest.fixture
def ks98(tmp_path, broker):
    return lambda: bench(tmp_path, broker, KEYS)


@pytest.mark.parametrize(
    ("action", "arguments", "sent", "reply", "result"),
    [
        (
            "read_block_io",
            {"block": 101, "function": 1},
            b"B1,101,1",
            b"B1,101,1=90,2,1.5,-20,1,7 ",
            {"type": 90, "reals": [1.5, -20], "integers": [7]},
        ),
        (
            "read_parameters",
            {"block": 12, "function": 3},
            b"B2,12,3\0",
            b"B2,12,3=45,0,2,1,0",
            {"type": 45, "reals": [], "integers": [1, 0]},
        ),
        (
            "read_configuration",
            {"block": 0, "function": 0},
            b"B3,0,0",
            b"B3,0,0=1,1,.5,0\0",
            {"type": 1, "reals": [0.5], "integers": []},
        ),
        (
            "read_texts",
            {"block": 7},
            b"B2,7,80\0",
            b"B2,7,80=90,0,2,Oven, left      ,bar             ",
            {"type": 90, "texts": ["Oven, left", "bar"]},
        ),
    ],
)
async def test_a_read_follows_the_manuals_layout(ks98, action, arguments, sent, reply, result):
    async with ks98() as rig:
        rig.wire.fault = fault_by_prefix({b"\x17": canned(bytes([0x17, len(reply)]) + reply)})
        assert (await rig.mqtt.call("d", action, **arguments))["result"] == arguments | result
    assert rig.writes == [function_23(sent)]


@pytest.mark.parametrize(
    ("kind", "change", "sent"),
    [
        (
            "parameters",
            {"reals": [200000, 0.00001, -2.5]},
            [function_23(b"B2,101,0=90,3,200000,0.00001,-2.5,1,1\0")],
        ),
        (
            "texts",
            {"texts": ["Oven", "a=b"]},
            [function_23(b"B2,101,80=90,0,2,Oven            ,a=b             ")],
        ),
        (
            "configuration",
            {"reals": [0, 800]},
            [OFFLINE, function_23(b"B3,101,0=90,2,0,800,2,9,0\0"), ONLINE],
        ),
    ],
)
async def test_a_write_takes_what_its_read_returns(ks98, kind, change, sent):
    async with ks98() as rig:
        data = (await rig.mqtt.call("d", f"read_{kind}", block=101))["result"] | change
        assert (await rig.mqtt.call("d", f"write_{kind}", **data))["status"] == "ok"
        assert (await rig.mqtt.call("d", f"read_{kind}", block=101))["result"] == data
    assert rig.writes[1:-1] == sent


@pytest.mark.parametrize(
    ("reply", "status"),
    [("17 02 0000", "ok"), ("17 00", "ok"), ("17 02 0001", "unknown"), ("97 03", "failed")],
)
async def test_only_two_zeros_or_nothing_acknowledge_a_write(tmp_path, broker, reply, status):
    async with bench(tmp_path, broker, KEYS, "tcp") as rig:
        rig.wire.fault = fault_by_prefix({b"\x17": canned(hexa(reply))})
        result = await rig.mqtt.call("d", "write_parameters", **CONFIGURATION)
    assert (result["status"], len(rig.writes)) == (status, 1)


async def test_a_text_beyond_ascii_is_read_and_written_back_byte_for_byte(ks98):
    async with ks98() as rig:
        read = (await rig.mqtt.call("d", "read_texts", block=101))["result"]
        assert (await rig.mqtt.call("d", "write_texts", **read))["status"] == "ok"
    assert read["texts"] == ["Block 101", "°C"]
    assert rig.writes[1] == function_23(b"B2,101,80=90,0,2,Block 101       ,\xb0C              ")


def test_no_byte_in_a_text_keeps_it_from_being_read():
    for byte in {*range(1, 256)} - {0x20}:
        for filler in b" ", b"\0":
            reply = b"B2,1,80=90,0,1," + bytes([0x41, byte]).ljust(16, filler) + filler
            assert messages.parse_texts(Header("B2", 1, 80), reply) == (90, ["A" + chr(byte)])


async def test_bad_arguments_are_rejected_before_anything_is_sent(ks98):
    block = {"block": 101, "type": 90}
    async with ks98() as rig:
        for action, arguments, error in [
            ("read_block_io", {"block": 0}, "out_of_range"),
            ("read_block_io", {"block": 1, "function": 2}, "invalid_payload"),
            ("read_parameters", {"block": 451}, "out_of_range"),
            ("write_parameters", block | {"function": 80}, "out_of_range"),
            ("write_parameters", block | {"reals": [0] * 26}, "out_of_range"),
            ("write_parameters", block | {"reals": [-12345.678] * 25}, "out_of_range"),
            ("write_parameters", block | {"integers": ["1,2"]}, "invalid_payload"),
            ("write_configuration", block | {"reals": [1e300]}, "out_of_range"),
            ("write_texts", block | {"texts": ["x" * 17]}, "out_of_range"),
            ("write_texts", block | {"texts": ["x"] * 14}, "out_of_range"),
            ("write_texts", block | {"texts": ["a,b"]}, "invalid_payload"),
            ("write_texts", block | {"texts": ["a\n"]}, "invalid_payload"),
            ("write_texts", block | {"texts": ["€"]}, "invalid_payload"),
            ("set_clock", {"time": "2026-02-30T12:00"}, "invalid_payload"),
            ("set_clock", {"time": "2026-03-01"}, "invalid_payload"),
            ("set_clock", {"time": "2070-01-01T00:00"}, "out_of_range"),
        ]:
            result = await rig.mqtt.call("d", action, **arguments)
            assert (result["status"], result["error"]) == ("rejected", error), arguments
    assert rig.writes == []


def test_the_most_texts_fit_one_request():
    message = messages.texts_message(Header("B2", 450, 80), 127, ["x"] * 13)
    assert len(messages.write_request(message).pdu) == 250


@pytest.mark.parametrize(
    "reply",
    [
        b"",
        b"B2,2,0=90,0,0",
        b"B3,1,0=90,0,0",
        b"B2,1,0=90,0",
        b"B2,1,0=90,2,1.5,0",
        b"B2,1,0=90,0,1,1.5",
        b"B2,1,0=90,0,1,1,2",
        b"B2,1,0=90,1,nan,0",
        b"B2,1,0=90,1,1e999,0",
        b"B2,1,0=90,0,1,1_0",
        b"B2,1,0=90,0,1,\xb2",
    ],
)
def test_numbers_that_are_garbled_or_from_another_block_are_a_bad_reply(reply):
    with pytest.raises(BadReply):
        messages.parse_numbers(Header("B2", 1, 0), reply)


@pytest.mark.parametrize(
    ("data", "texts"),
    [(b"0,0", []), (b"0,0 ", []), (b"0,2,a,b\0", ["a", "b"]), (b"0,1," + b" " * 17, [""])],
)
def test_texts_are_read_with_or_without_padding(data, texts):
    assert messages.parse_texts(Header("B2", 1, 80), b"B2,1,80=90," + data) == (90, texts)


@pytest.mark.parametrize("data", [b"1,1,a", b"0,2,a", b"0,1,a,b", b"0,1," + b"x" * 17])
def test_garbled_texts_are_a_bad_reply(data):
    with pytest.raises(BadReply):
        messages.parse_texts(Header("B2", 1, 80), b"B2,1,80=90," + data)


def test_the_simulator_takes_a_configuration_only_offline_and_drops_it_on_abort(tmp_path):
    simulator = simulator_for(load_device(tmp_path, KEYS))
    write = function_23(b"B3,101,0=90,2,0,800,2,9,0\0")
    assert simulator.respond(write) == hexa("97 03")
    simulator.respond(OFFLINE)
    assert simulator.respond(hexa("03 0172 0001")) == hexa("03 02 0000")  # the output is off
    assert simulator.respond(write) == hexa("17 02 0000")
    simulator.respond(ABORT)
    assert simulator.respond(function_23(b"B3,101,0")) == b"\x17\x1aB3,101,0=90,2,0,400,2,9,0\0"


async def test_a_refused_configuration_is_aborted(ks98):
    async with ks98() as rig:
        result = await rig.mqtt.call("d", "write_configuration", **CONFIGURATION | {"type": 91})
        assert (await rig.mqtt.get("d", "device_state"))["label"] == "online"
    assert (result["status"], result["step"]) == ("failed", "write the configuration")
    assert rig.writes[::2] == [OFFLINE, ABORT]


@pytest.mark.parametrize(
    ("lost", "step"),
    [
        (OFFLINE, "enter configuration mode"),
        (b"\x17", "write the configuration"),
        (ONLINE, "go back online"),
    ],
)
async def test_a_step_left_in_doubt_is_followed_by_an_abort(ks98, lost, step):
    async with ks98() as rig:
        rig.wire.fault = fault_by_prefix({lost: faults.exception(0x0B)})
        result = await rig.mqtt.call("d", "write_configuration", **CONFIGURATION)
    assert (result["status"], result["step"], rig.writes[-1]) == ("unknown", step, ABORT)


async def test_a_failed_abort_is_told_beside_the_first_failure(ks98):
    async with ks98() as rig:
        rig.wire.fault = fault_by_prefix({b"\x17": faults.exception(3), ABORT: faults.exception(4)})
        result = await rig.mqtt.call("d", "write_configuration", **CONFIGURATION)
    assert (result["step"], result["code"]) == ("write the configuration", 3)
    assert "may still be in configuration mode" in result["message"]


async def test_a_refusal_to_go_offline_needs_no_abort(ks98):
    async with ks98() as rig:
        rig.simulator.respond(hexa("06 000C 0001"))
        result = await rig.mqtt.call("d", "write_configuration", **CONFIGURATION)
    assert (result["status"], rig.writes) == ("failed", [OFFLINE])


async def test_a_request_to_go_offline_that_was_never_sent_needs_no_abort(ks98, monkeypatch):
    tried = []

    async def unplugged(access, tag, value):
        tried.append(value)
        raise Disconnected("the port is gone", in_doubt=False)

    # No wire fault can lose the port exactly between two requests.
    monkeypatch.setattr(DeviceAccess, "write", unplugged)
    async with ks98() as rig:
        result = await rig.mqtt.call("d", "write_configuration", **CONFIGURATION)
    assert (result["status"], tried) == ("failed", [1])


async def test_somebody_elses_configuration_is_left_alone(ks98):
    async with ks98() as rig:
        rig.simulator.respond(OFFLINE)
        result = await rig.mqtt.call("d", "write_configuration", **CONFIGURATION)
    assert (result["status"], result["error"], rig.writes) == ("rejected", "busy", [])


@pytest.mark.parametrize(
    ("shown", "error"),
    [
        ("07EB 000C 001F 0017 003B", None),
        ("001B 000C 001F 0017 003B", None),
        ("07EC 0001 0001 0000 0000", None),
        ("07EB 000C 001F 0000 0000", "verify_mismatch"),
    ],
)
async def test_the_clock_is_set_in_one_request_and_read_back(ks98, shown, error):
    async with ks98() as rig:
        rig.wire.fault = fault_by_prefix({hexa("03 0030 0005"): canned(hexa(f"03 0A {shown}"))})
        result = await rig.mqtt.call("d", "set_clock", time="2027-12-31T23:59:30+01:00")
    assert result.get("error") == error
    assert rig.writes == [hexa("10 0030 0005 0A 07EB 000C 001F 0017 003B")]


async def test_a_clock_that_cannot_be_read_back_is_unknown(ks98):
    async with ks98() as rig:
        rig.wire.fault = fault_by_prefix({hexa("03 0030 0005"): faults.exception(4)})
        result = await rig.mqtt.call("d", "set_clock", time="2027-12-31T23:59")
    assert (result["status"], result["step"]) == ("unknown", "read the clock back")


async def test_the_clock_is_set_to_local_time_by_default(ks98):
    async with ks98() as rig:
        before = datetime.now().replace(second=0, microsecond=0)
        assert (await rig.mqtt.call("d", "set_clock"))["status"] == "ok"
    shown = datetime(*(rig.simulator.values[at] for at in range(0x30, 0x35)))
    assert before <= shown <= datetime.now()
