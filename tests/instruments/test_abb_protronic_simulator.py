"""The simulated Protronic against the manual's telegrams, with the listed misprints corrected."""

import struct

import pytest

from gateway.modbus.framing import Frame
from gateway.simulator.instruments import simulator_for
from gateway.simulator.wire import Wire
from tests.support.gateways import load_device


@pytest.fixture(scope="module")
def device(tmp_path_factory):
    return load_device(tmp_path_factory.mktemp("protronic"), "profile: abb-protronic, unit_id: 11")


@pytest.fixture
def simulator(device):
    return simulator_for(device)


def play(simulator, conversation):
    """Each line is `request > reply`, or just a request that is sent back as it came."""
    for line in conversation:
        request, _, reply = line.partition(">")
        assert simulator.respond(bytes.fromhex(request)) == bytes.fromhex(reply or request), line


def real(simulator, address):
    low, high = simulator.read("holding", address, 2)
    return struct.unpack(">f", struct.pack(">HH", high, low))[0]


CONVERSATIONS = {
    "an analog input, by function 3 or 4": [
        "03 0000 0002 > 03 04 8000 4305",
        "04 0000 0002 > 04 04 8000 4305",
    ],
    "the segment and the program": ["03 0323 0001 > 03 02 0000", "03 0322 0001 > 03 02 0000"],
    "one binary output": ["05 010A FF00", "01 010A 0001 > 01 01 01", "02 010A 0001 > 02 01 01"],
    "twelve binary outputs": [
        "0F 00E1 000C 02 A5 09 > 0F 00E1 000C",
        "01 00E1 000C > 01 02 A5 09",
    ],
    "a set point in two telegrams counts only after the second": [
        "06 00E4 CCCD",
        "03 00E4 0002 > 03 04 8000 4305",
        "06 00E5 3DCC",
        "03 00E4 0002 > 03 04 CCCD 3DCC",
    ],
    "a set point in one telegram, and the deviation of -0.5 that it leaves": [
        "10 00E4 0002 04 0000 4306 > 10 00E4 0002",
        "03 00AA 0002 > 03 04 0000 BF00",
        "03 00AA 0001 > 03 02 0000",
        "03 00AB 0001 > 03 02 BF00",
        "03 087A 0001 > 03 02 EC78",
        "03 087B 0001 > 03 02 0000",
        "03 033C 0002 > 03 04 0000 BF00",
    ],
    "the mode key": ["06 0384 0010", "01 0145 0003 > 01 01 04"],
    "a parameter as a pair": ["06 2726 8000", "06 2727 4305", "03 4E36 0002 > 03 04 0537 0003"],
    "a parameter as a mantissa": ["06 4E36 0537", "06 4E37 0003", "03 2726 0002 > 03 04 8000 4305"],
    "a program's run time": ["06 3ABA 3501", "06 3ABB 000C", "03 3ABA 0002 > 03 04 3501 000C"],
    "a loopback": ["08 0000 A537"],
    "the clock is set on a rising edge": [
        "10 0412 0002 04 3501 000C > 10 0412 0002",
        "05 0134 FF00",
        "03 040E 0002 > 03 04 3501 000C",
    ],
    "the display changes on a rising edge only": [
        "05 0128 FF00",
        "05 0127 FF00",
        "05 0128 FF00",
        "03 031F 0001 > 03 02 0001",
    ],
    "sixty registers at once, but no more": [
        f"10 03AE 003C 78 {'0000' * 60} > 10 03AE 003C",
        f"10 03AE 003E 7C {'0000' * 62} > 90 03",
    ],
    "unassigned addresses": [
        "03 003A 0004 > 83 02",
        "01 014A 0001 > 81 02",
        "03 019C 0002 > 83 02",
    ],
    "a whole number has no mantissa": ["03 0AF3 0001 > 83 02"],
    "read-only addresses": ["10 0000 0002 04 8000 4305 > 90 02", "05 0097 FF00 > 85 02"],
    "the second half of a pair alone": ["06 00E5 4305 > 86 03"],
    "a REAL that is no number": ["10 00E4 0002 04 0000 7FC0 > 90 03"],
    "a negative exponent": ["10 08B4 0002 04 0537 FFFF > 90 03"],
    "two keys at once": ["06 0384 0003 > 86 03"],
    "a coil value as it is misprinted": ["05 010A FF01 > 85 03"],
    "a function that it lacks": ["11 > 91 01"],
}


@pytest.mark.parametrize("name", CONVERSATIONS)
def test_it_answers_as_the_manual_says(simulator, name):
    play(simulator, CONVERSATIONS[name])


def test_twenty_binary_inputs_come_in_three_bytes(simulator):
    simulator.memory["coil"] |= {151: 1, 166: 1, 170: 1, 171: 1}
    play(simulator, ["01 0097 0014 > 01 03 01 80 08"])


def test_a_broadcast_is_obeyed_in_silence(simulator):
    assert Wire("rtu", [simulator]).answer(Frame(0, bytes.fromhex("05 010A FF00"))) == []
    play(simulator, ["01 010A 0001 > 01 01 01"])


def test_the_process_value_follows_the_set_point(simulator):
    play(simulator, ["10 00E4 0002 04 0000 4348 > 10 00E4 0002"])
    simulator.advance(5)
    assert 140 < real(simulator, 824) < 190
    simulator.advance(120)
    assert real(simulator, 824) == pytest.approx(200, abs=0.5)


def test_in_manual_mode_the_output_is_the_manual_one(simulator):
    play(simulator, ["10 00C4 0002 04 0000 4120 > 10 00C4 0002", "05 0156 FF00"])
    play(simulator, ["01 0145 0003 > 01 01 02"])
    assert real(simulator, 830) == 10
