"""Every telegram that the manual prints, checksums included, by its section."""

import pytest

from gateway.instruments.linax_dr3000.simulator_ports import INBAND, Limit
from gateway.simulator.wire import Burst, faultless
from tests.support.bench import bench

hexed = bytes.fromhex


def recorder(folder, broker, unit, precision=32):
    keys = f"profile: linax-dr3000, unit_id: {unit}, options: {{precision: {precision}}}, "
    return bench(folder, broker, keys + "poll: [], allow_write: '*'", bus="timeout: 20s")


def transcript(wire):
    """From now on, each request with the simulator's reply, as whole frames."""
    frames = []

    def record(turn):
        frames.append((turn.request_frame, turn.reply_frame))
        return faultless(turn)

    wire.fault = record
    return frames


def exchange(request, reply):
    return hexed(request), hexed(reply)


# The tag, its place in the simulator, the value that the bytes hold, the request and the reply.
CHANNELS = {
    32: [
        ("universal_1", (200, 1), 82.4724, "01 03 00C8 0003 8435", "01 03 06 0080 42A4F1DE B0F8"),
        ("math_1", (1500, 1), 12345.679, "01 03 05DC 0003 C4FD", "01 03 06 0080 4640E6B7 3E21"),
        ("digital_6_total", (1300, 6), 6.3, "01 03 0523 0003 F4CD", "01 03 06 0080 40C9999A 0F6E"),
        # The checksum is misprinted as E6FE.
        (
            "universal_1_total",
            (800, 1),
            26557.45,
            "01 03 0320 0003 0445",
            "01 03 06 0080 46CF7AE6 A736",
        ),
        (
            "math_1_total",
            (1700, 1),
            11109876.0,
            "01 03 06A4 0003 44A0",
            "01 03 06 0080 4B2985F4 8590",
        ),
    ],
    64: [
        (
            "universal_1",
            (200, 1),
            82.47239685058594,
            "01 03 1450 0005 8028",
            "01 03 0A 0080 40549E3BC0000000 913E",
        ),
        (
            "math_1",
            (1500, 1),
            12345.6789,
            "01 03 1964 0005 C34A",
            "01 03 0A 0080 40C81CD6E631F8A1 A7FD",
        ),
        (
            "digital_6_total",
            (1300, 6),
            6.3000000938773155,
            "01 03 18B5 0005 928F",
            "01 03 0A 0080 4019333339800000 C532",
        ),
        (
            "universal_1_total",
            (800, 1),
            33174.367295074575,
            "01 03 16A8 0005 0061",
            "01 03 0A 0080 40E032CBC0E199A9 C754",
        ),
        (
            "math_1_total",
            (1700, 1),
            12777777.66149735,
            "01 03 1A2C 0005 4318",
            "01 03 0A 0080 41685F26352AFC7E 8306",
        ),
    ],
}


@pytest.mark.parametrize("precision", CHANNELS)
async def test_channels_and_totalizers_are_read_as_in_2_6_3_to_2_6_8(tmp_path, broker, precision):
    async with recorder(tmp_path, broker, 1, precision) as it:
        frames = transcript(it.wire)
        for tag, place, value, request, reply in CHANNELS[precision]:
            it.simulator.set_channel(*place, 0x80, value)
            result = await it.mqtt.get("d", tag)
            assert frames.pop() == exchange(request, reply)
            assert (result["value"], result["quality"]) == (value, "good")
        assert not frames


@pytest.mark.parametrize(
    ("precision", "sent", "reply"),
    [
        (32, "01 10 00D7 0003 06 0080 42F6E979 2815", "01 10 00D7 0003 3030"),
        (64, "01 10 1469 0005 0A 0080 405EDD2F1A9FBE77 6756", "01 10 1469 0005 D5E6"),
    ],
)
async def test_a_universal_input_is_written_as_in_2_6_1(tmp_path, broker, precision, sent, reply):
    async with recorder(tmp_path, broker, 1, precision) as it:
        frames = transcript(it.wire)
        assert (await it.mqtt.set("d", "universal_6", 123.456))["verified"]
        assert frames[0] == exchange(sent, reply)


async def test_digital_inputs_are_written_as_in_2_6_2(tmp_path, broker):
    async with recorder(tmp_path, broker, 1) as it:
        frames = transcript(it.wire)
        assert (await it.mqtt.set("d", "all_digitals", 0b1000))["verified"]
        assert frames[0] == exchange("01 10 04D8 0002 04 0008 0000 4C57", "01 10 04D8 0002 C0C3")
        frames.clear()
        assert (await it.mqtt.set("d", "digital_4", True))["verified"]
        assert frames[0] == exchange("01 10 04B3 0001 02 0001 3853", "01 10 04B3 0001 F11E")


async def test_states_are_read_as_in_2_6_4_and_2_6_5_and_2_6_9(tmp_path, broker):
    async with recorder(tmp_path, broker, 1) as it:
        frames = transcript(it.wire)

        async def read(tag):
            return (await it.mqtt.get("d", tag))["value"], frames[-1]

        math = exchange("01 03 0708 0001 04BC", "01 03 02 0003 F845")
        for n, state in ((1, True), (2, True), (3, False)):
            assert await read(f"math_{n}_state") == (state, math)
        # The printed reply lacks the second register.
        digitals = exchange("01 03 04D8 0002 4500", "01 03 04 0008 0000 7BF1")
        assert await read("all_digitals") == (0b1000, digitals)
        assert await read("digital_4") == (True, digitals)
        await it.mqtt.set("d", "digital_6", True)
        single = exchange("01 03 04B5 0001 94DC", "01 03 02 0001 7984")
        assert await read("mirror_digital_6") == (True, single)
        await it.mqtt.set("d", "relay_5", True)
        relays = exchange("01 03 0C50 0001 874B", "01 03 02 0010 B988")
        assert await read("relay_5") == (True, relays)

        it.simulator.memory["holding"][3152] = 0x0E07
        assert [n for n in range(1, 13) if (await read(f"relay_{n}"))[0]] == [1, 2, 3, 10, 11, 12]


async def test_a_relay_is_set_as_in_2_6_10_without_a_read_before(tmp_path, broker):
    async with recorder(tmp_path, broker, 5) as it:
        frames = transcript(it.wire)
        assert (await it.mqtt.set("d", "relay_6", True))["verified"]
        assert frames[0] == exchange("05 10 0C50 0001 02 0601 96A0", "05 10 0C50 0001 030C")


async def test_limits_are_changed_as_in_2_6_11(tmp_path, broker):
    async with recorder(tmp_path, broker, 5) as it:
        frames = transcript(it.wire)
        result = await it.mqtt.call("d", "set_limit", number=1, value=90.5, reason="Reason why!")
        assert result["status"] == "ok"
        assert frames[::2] == [
            # The request's checksum is misprinted as 96A0.
            exchange("05 10 0C90 0001 02 012A C58F", "05 10 0C90 0001 0330"),
            exchange("05 10 0C90 0003 06 0301 39302E35 3DFE", "05 10 0C90 0003 82F1"),
            exchange(
                "05 10 0C90 0007 0E 0501 526561736F6E207768792120 6264", "05 10 0C90 0007 8332"
            ),
            exchange("05 10 0C90 0001 02 022A C57F", "05 10 0C90 0001 0330"),
        ]
        assert [request for request, _ in frames[1::2]] == [hexed("05 03 0C90 0001 86F3")] * 4

        frames.clear()
        await it.mqtt.call("d", "set_limit", number=3, value=5.7, span=10)
        gradient = exchange("05 10 0C90 0004 08 0303 352E373B3130 94BF", "05 10 0C90 0004 C333")
        assert frames[2] == gradient


async def test_the_changes_tabled_in_2_6_11_2_are_spelt_as_there(tmp_path, broker):
    async with recorder(tmp_path, broker, 5) as it:
        for arguments, data in [
            ({"number": 1, "value": 5.22, "delay": 60}, b"\x03\x015.22;;60"),
            ({"number": 2, "value": 5.34}, b"\x03\x025.34"),
            ({"number": 3, "delay": 10}, b"\x03\x03;;10"),  # misprinted as ::10
            ({"number": 4, "value": 20, "value2": 50}, b"\x03\x0420;;;50 "),
        ]:
            assert (await it.mqtt.call("d", "set_limit", **arguments))["status"] == "ok"
            assert it.writes[-2][6:] == data


async def test_a_wrong_function_or_limit_number_is_told_as_in_2_6_11_5_and_6(tmp_path, broker):
    wrong_function = hexed("05 03 02 0001 8844")
    wrong_number = hexed("05 03 10 0001 0000 0000 0000 0000 0000 0000 0000 D469")
    async with recorder(tmp_path, broker, 5) as it:
        it.simulator.respond(hexed("06 0C90 0701"))
        assert it.simulator.respond(hexed("03 0C90 0001")) == wrong_function[1:-2]
        it.simulator.respond(hexed("06 0C90 043D"))
        assert it.simulator.respond(hexed("03 0C90 0008")) == wrong_number[1:-2]

        for reply, action, arguments in [
            (wrong_function, "set_limit", {"number": 1, "value": 1}),
            (wrong_number, "read_limits", {}),
        ]:
            it.wire.next_faults += [faultless, lambda turn, reply=reply: [Burst(0, reply)]]
            result = await it.mqtt.call("d", action, **arguments)
            assert (result["status"], result["error"]) == ("failed", "device_refused")
            assert "no such function or limit (status 1)" in result["message"]


async def test_limits_are_read_as_in_2_6_11_6(tmp_path, broker):
    async with recorder(tmp_path, broker, 5) as it:
        it.simulator.limits.active = {1: Limit(1, INBAND, -999999, delay=4, value2=123.45)}
        start = hexed("05 06 0C90 0401 4833")[1:-2]
        assert it.simulator.respond(start) == start
        frames = transcript(it.wire)
        result = await it.mqtt.call("d", "read_limits")
        # The manual allows function 6 or 16 here, and the profile writes with 16 throughout.
        assert it.writes[0] == hexed("10 0C90 0001 02 0401")
        assert frames[1] == exchange(
            "05 03 0C90 0008 46F5", "05 03 10 0110 C97423F0 0000 00000004 42F6E666 F5F0"
        )
        kind = {"number": 1, "type": 16, "label": "inband"}
        settings = {"value": -999999, "span": 0, "delay": 4, "value2": 123.45}
        assert result["result"] == {"limits": [kind | settings]}


async def test_a_text_is_logged_as_in_2_6_12(tmp_path, broker):
    async with recorder(tmp_path, broker, 5) as it:
        frames = transcript(it.wire)
        assert (await it.mqtt.call("d", "log_text", text="ABCDE"))["status"] == "ok"
        assert frames == [exchange("05 10 0BD0 0003 06 414243444520 D84E", "05 10 0BD0 0003 8251")]
        assert list(it.simulator.events) == ["ABCDE"]


async def test_a_batch_is_configured_started_and_ended_as_in_2_6_13(tmp_path, broker):
    async with recorder(tmp_path, broker, 5) as it:
        frames = transcript(it.wire)
        texts = {"designation": "Identifier", "name": "Name", "number": "Num"}
        await it.mqtt.call("d", "configure_batch", batch=2, preset=12.345, **texts)
        started = await it.mqtt.call("d", "start_batch", batch=2)
        ended = await it.mqtt.call("d", "stop_batch", batch=2, user_id="IDSPS", user_name="RemoteX")
        assert frames[::2] == [
            # Misprinted with 0B for the count 0C, and 59 for the letter 49.
            exchange("05 10 0C10 0006 0C 0302 4964656E746966696572 0E20", "05 10 0C10 0006 431A"),
            exchange("05 10 0C10 0003 06 0402 4E616D65 04C8", "05 10 0C10 0003 8319"),
            exchange("05 10 0C10 0003 06 0502 4E756D20 84EE", "05 10 0C10 0003 8319"),
            exchange("05 10 0C10 0004 08 0602 31322E333435 D3B5", "05 10 0C10 0004 C2DB"),
            # The checksum is misprinted as D251.
            exchange("05 10 0C10 0001 02 0102 DA51", "05 10 0C10 0001 02D8"),
            # Misprinted with 59 for the letter 50.
            exchange(
                "05 10 0C10 0008 10 0202 49445350533B52656D6F74655820 D3D6", "05 10 0C10 0008 C2DE"
            ),
        ]
        # The printed reply has a stray 0C10.
        assert frames[9] == exchange("05 03 0C10 0003 06DA", "05 03 06 0000 0001 0000 4275")
        assert started["result"] == {"batch": 2, "active": True}
        assert ended["result"] == {"batch": 2, "active": False}


@pytest.mark.parametrize(("precision", "data"), [(32, "40F00000"), (64, "401E000000000000")])
async def test_a_value_and_its_alarms_are_as_in_2_6_14(tmp_path, broker, precision, data):
    async with recorder(tmp_path, broker, 1, precision) as it:

        def printed(turn):
            registers = hexed("0280" + data)[: 2 * turn.request.pdu[-1]]
            return [Burst(0, turn.frame(bytes([3, len(registers)]) + registers))]

        it.wire.fault = printed
        result = await it.mqtt.get("d", "universal_1")
        assert (result["value"], result["quality"]) == (7.5, "good")
        assert (await it.mqtt.get("d", "universal_1_alarms"))["value"] == 0b10
