"""The Protronic's actions over MQTT.

The manual's examples write a pair with two function 6 telegrams. The gateway sends the same words
in one function 16 telegram, which section 3.6.7 allows, so a value is never half written.
"""

import pytest

from gateway.simulator import faults
from gateway.simulator.wire import Burst, faultless
from tests.support.bench import bench
from tests.support.gateways import load_device
from tests.support.waiting import until

CHECKPOINT = {"area": "device", "number": 11}
ALLOWED = "allow_write: [press_key, write_parameter]"


def protronic(folder, broker, keys=ALLOWED):
    return bench(folder, broker, f"profile: abb-protronic, unit_id: 255, poll: [], {keys}")


def replying(pdu):
    return lambda turn: [Burst(0, turn.frame(bytes.fromhex(pdu)))]


async def test_each_key_sends_its_code_of_section_6_3(tmp_path, broker):
    codes = {"enter": "0200", "menu": "0100", "ind": "0080", "loop": "0040", "spw": "0020"}
    codes |= {"mac": "0010", "left": "0008", "right": "0004", "down": "0002", "up": "0001"}
    async with protronic(tmp_path, broker) as b:
        for key in codes:
            assert (await b.mqtt.call("d", "press_key", key=key))["result"] == {"key": key}
        assert (await b.mqtt.get("d", "a_loop"))["label"] == "loop 2"
        assert (await b.mqtt.get("d", "l2_regler_c"))["value"] is True
    assert b.writes == [bytes.fromhex(f"06 0384 {code}") for code in codes.values()]


async def test_a_key_whose_reply_is_lost_is_not_pressed_again(tmp_path, broker):
    async with protronic(tmp_path, broker, "allow_write: [press_key], timeout: 200ms") as b:
        b.wire.next_faults.append(faultless)
        b.wire.fault = faults.silence
        result = await b.mqtt.call("d", "press_key", key="up")
        await until(lambda: b.simulator.keys)
    assert (result["status"], result["step"]) == ("unknown", "press the key")
    assert b.simulator.keys == [1]


def test_only_actions_that_change_nothing_need_no_permission(tmp_path):
    device = load_device(tmp_path, "profile: abb-protronic")
    assert device.allowed_actions == {"loopback", "read_parameter"}


async def test_a_pattern_allows_nothing_that_is_dangerous(tmp_path, broker):
    async with protronic(tmp_path, broker, "allow_write: '*'") as b:
        for tag in "pg_reset", "remote":
            assert (await b.mqtt.set("d", tag, True))["error"] == "not_allowed"
        assert (await b.mqtt.call("d", "loopback", data=0x1234))["status"] == "ok"
        assert (await b.mqtt.call("d", "read_parameter", **CHECKPOINT))["status"] == "ok"
        assert (await b.mqtt.call("d", "press_key", key="up"))["error"] == "not_allowed"
        result = await b.mqtt.call("d", "write_parameter", **CHECKPOINT, value=1)
        assert result["error"] == "not_allowed"
    assert b.requests == [*map(bytes.fromhex, ["03 0000 0002", "08 0000 1234", "03 2726 0002"])]


@pytest.mark.parametrize(
    ("floats", "checkpoint", "address"),
    [
        ("ieee", "10 2726 0002 04 8000 4305", 10022),
        ("mantissa", "10 4E36 0002 04 0537 0003", 20022),
    ],
)
async def test_parameters_are_written_as_in_appendix_2(
    tmp_path, broker, floats, checkpoint, address
):
    run_time = {"area": "program", "index": 1, "number": 17, "type": "long"}
    cases = [(CHECKPOINT, address, 133.5), (run_time, 15034, 800001)]
    async with protronic(tmp_path, broker, f"{ALLOWED}, options: {{floats: {floats}}}") as b:
        for parameter, at, value in cases:
            written = await b.mqtt.call("d", "write_parameter", **parameter, value=value)
            assert written["result"] == {"address": at, "value": value, "verified": True}
            read = await b.mqtt.call("d", "read_parameter", **parameter)
            assert read["result"] == {"address": at, "value": value}
    assert b.writes == [bytes.fromhex(checkpoint), bytes.fromhex("10 3ABA 0002 04 3501 000C")]


async def test_parameters_lie_where_section_6_2_says(tmp_path, broker):
    async with protronic(tmp_path, broker) as b:
        for area, index, number, address in [
            ("device", None, 499, 10998),
            ("loop", 1, 1, 11002),
            ("loop", 4, 499, 14998),
            ("program", 2, 0, 15200),
            ("program", 10, 99, 16998),
        ]:
            result = await b.mqtt.call("d", "read_parameter", area=area, index=index, number=number)
            assert result["result"]["address"] == address
            assert b.requests[-1] == b"\x03" + address.to_bytes(2) + b"\x00\x02"


async def test_the_result_holds_the_value_as_it_was_rounded(tmp_path, broker):
    async with protronic(tmp_path, broker, f"{ALLOWED}, options: {{floats: mantissa}}") as b:
        result = await b.mqtt.call("d", "write_parameter", **CHECKPOINT, value=-65432)
    assert result["result"] == {"address": 20022, "value": -65430, "verified": True}


async def test_a_dint_is_signed(tmp_path, broker):
    async with protronic(tmp_path, broker) as b:
        b.wire.next_faults.append(replying("03 04 FFFE FFFF"))
        result = await b.mqtt.call("d", "read_parameter", **CHECKPOINT, type="dint")
    assert result["result"]["value"] == -2


async def test_bad_arguments_are_rejected_before_anything_is_sent(tmp_path, broker):
    async with protronic(tmp_path, broker) as b:
        assert (await b.mqtt.call("d", "press_key", key="esc"))["error"] == "invalid_payload"
        for change, error, words in [
            ({"area": "loop"}, "invalid_payload", "index must say which loop"),
            ({"area": "loop", "index": 5}, "out_of_range", "index must be at most 4"),
            ({"index": 2}, "out_of_range", "index must be at most 1"),
            ({"area": "program", "index": 1, "number": 100}, "out_of_range", "at most 99"),
            ({"area": "program", "index": 3, "number": 17}, "invalid_payload", "must be long"),
            ({"number": 500}, "out_of_range", "499"),
            ({"value": 1e39}, "out_of_range", "does not fit float32"),
            ({"value": "1"}, "invalid_payload", "value"),
            ({"value": True}, "invalid_payload", "value"),
            ({"type": "long", "value": 1.5}, "invalid_payload", "whole number"),
            ({"type": "long", "value": -1}, "out_of_range", "minimum of 0"),
            ({"type": "long", "value": 2**32 - 1}, "out_of_range", "maximum of 4294967294"),
            ({"type": "dint", "value": -(2**31)}, "out_of_range", "minimum of -2147483647"),
        ]:
            result = await b.mqtt.call("d", "write_parameter", **CHECKPOINT | {"value": 1} | change)
            assert (result["status"], result["error"]) == ("rejected", error)
            assert words in result["message"]
    assert b.requests == []


async def test_a_parameter_that_is_no_number_is_a_bad_reply(tmp_path, broker):
    async with protronic(tmp_path, broker) as b:
        b.wire.next_faults.append(replying("03 04 0000 7FC0"))
        result = await b.mqtt.call("d", "read_parameter", **CHECKPOINT)
    assert (result["status"], result["error"]) == ("failed", "bad_reply")


async def test_a_write_that_goes_wrong_says_at_which_step(tmp_path, broker):
    async with protronic(tmp_path, broker) as b:

        async def write(*replies):
            b.wire.next_faults.extend(replies)
            return await b.mqtt.call("d", "write_parameter", **CHECKPOINT, value=133.5)

        refused = await write(faults.exception(2))
        clamped = await write(faultless, replying("03 04 0000 4120"))
        unchecked = await write(faultless, faults.exception(2))
    assert (refused["status"], refused["step"]) == ("failed", "write the parameter")
    assert (clamped["status"], clamped["error"]) == ("failed", "verify_mismatch")
    assert clamped["message"] == "read it back: wrote 133.5 but read back 10.0"
    assert (unchecked["status"], unchecked["result"]["verified"]) == ("ok", False)
