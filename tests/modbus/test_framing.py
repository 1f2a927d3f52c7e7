import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.framer import FramerAscii, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from gateway.modbus import requests
from gateway.modbus.errors import BadReply, ExceptionReply, NoReply
from gateway.modbus.framing import Frame, wrap
from gateway.modbus.server import RequestReader
from tests.support.replies import Asking

h = bytes.fromhex
READ = requests.read_registers(3, 0, 1)
Q, R = h("01 03 00 00 00 01 84 0A"), h("01 03 02 00 64 B9 AF")
ASCII_Q, ASCII_R = b":010300000001FB\r\n", b":010302006496\r\n"
TCP_R = h("0007 0000 0005 01 03 02 0064")
HUNDRED = h("0064")
LINES = [("rtu", Q, R), ("ascii", ASCII_Q, ASCII_R)]
PEERS = {"rtu": FramerRTU, "ascii": FramerAscii, "tcp": FramerSocket}

framings = st.sampled_from(list(PEERS))
cuts = st.lists(st.integers(0, 600))


def peer_frame(framing, unit, pdu, transaction=7):
    return PEERS[framing](DecodePDU(False)).encode(pdu, unit, transaction)


def reader(framing, request=READ, unit=1, **options):
    return Asking(framing, request, unit, **options)


def split(data, at):
    ends = sorted({0, len(data), *(it for it in at if it < len(data))})
    return [data[a:b] for a, b in zip(ends, ends[1:], strict=False)]  # noqa: RUF007


def outcome(reading, *pieces):
    for piece in pieces:
        if (data := reading.feed(piece)) is not None:
            return data
    return reading.finish()


@given(framings, st.integers(0, 255), st.binary(min_size=1, max_size=253), st.integers(0, 65535))
def test_frames_are_those_of_pymodbus(framing, unit, pdu, transaction):
    assert wrap(framing, unit, pdu, transaction) == peer_frame(framing, unit, pdu, transaction)


@given(framings, st.integers(1, 255), st.binary(min_size=2, max_size=250), cuts)
def test_a_reply_is_found_at_any_split_and_no_sooner_than_its_end(framing, unit, data, at):
    data = data[: len(data) // 2 * 2]
    reading = reader(framing, requests.read_registers(3, 0, len(data) // 2), unit)
    *first, last = split(peer_frame(framing, unit, bytes([3, len(data)]) + data), at)
    assert [reading.feed(it) for it in first] == [None] * len(first)
    assert reading.feed(last) == data


PDUS = ["01 0013 0013", "05 00AC FF00", "08 0000 A537", "0F 0013 000A 02 CD01", "11"]
PDUS += ["10 0001 0002 04 000A0102", "17 0003 0006 000E 0003 06 00FF00FF00FF"]


@given(framings, st.lists(st.sampled_from(PDUS), max_size=6), cuts)
def test_requests_are_found_at_any_split(framing, pdus, at):
    stream = b"".join(peer_frame(framing, 17, h(it)) for it in pdus)
    server = RequestReader(framing)
    found = [frame for piece in split(stream, at) for frame in server.feed(piece)]
    assert found == [Frame(17, h(it), 7 * (framing == "tcp")) for it in pdus]


@pytest.mark.parametrize("pdu", ["2B 0E 01 00", "08 0000 01020304"])
def test_silence_ends_an_rtu_request_of_unknown_length(pdu):
    server = RequestReader("rtu")
    assert server.feed(peer_frame("rtu", 1, h(pdu))) == []
    assert server.silence() == [Frame(1, h(pdu))]


@pytest.mark.parametrize(("framing", "sent", "reply"), LINES)
@pytest.mark.parametrize("echo", [False, True])
def test_an_adapters_echo_is_dropped_at_any_split(framing, sent, reply, echo):
    for at in range(len(sent + reply)):
        reading = reader(framing, echo=echo)
        assert outcome(reading, *split(sent + reply, [at])) == HUNDRED
        assert reading.state.echoes


def test_an_echo_that_would_pass_for_a_reply_is_not_taken_for_one():
    request = requests.read_bits(1, 0x0300, 24)  # reads as three bytes of data: 00 00 18
    with pytest.raises(NoReply):
        outcome(reader("rtu", request), peer_frame("rtu", 1, request.pdu))


def test_most_of_an_echo_is_not_taken_for_a_reply_either():
    # A read of 0x02xx that ends in a zero has a valid reply in its first 7 bytes.
    reads = ((u, requests.read_registers(3, at, 1)) for u in range(1, 9) for at in range(512, 768))
    unit, request = next((u, it) for u, it in reads if peer_frame("rtu", u, it.pdu)[-1] == 0)
    sent, reply = peer_frame("rtu", unit, request.pdu), peer_frame("rtu", unit, R[1:-2])
    assert outcome(reader("rtu", request, unit), sent[:7], sent[7:], reply) == HUNDRED
    assert outcome(reader("rtu", request, unit), sent[:7]) == sent[3:5]  # here it is the reply


@pytest.mark.parametrize("framing", ["rtu", "ascii"])
def test_with_echo_on_a_write_needs_a_second_copy(framing):
    write = requests.write_register(1, h("0003"))
    frame = peer_frame(framing, 1, write.pdu)
    with pytest.raises(NoReply):
        outcome(reader(framing, write, echo=True), frame)
    assert outcome(reader(framing, write, echo=True), frame + frame) == b""


@given(st.sampled_from(LINES), st.binary(max_size=12), st.binary(max_size=4), cuts)
def test_noise_round_a_frame_is_passed_over(line, before, after, at):
    framing, _, reply = line
    assert outcome(reader(framing), *split(before + reply + after, at)) == HUNDRED


@pytest.mark.parametrize(("framing", "reply"), [("rtu", R), ("ascii", ASCII_R), ("tcp", TCP_R)])
def test_a_frame_cut_short_is_a_bad_reply(framing, reply):
    for length in range(1, len(reply)):
        with pytest.raises(BadReply):
            outcome(reader(framing), reply[:length])


@pytest.mark.parametrize(("framing", "sent", "reply"), LINES)
def test_any_flipped_bit_is_a_bad_reply(framing, sent, reply):
    for bit in range(8 * len(reply)):
        with pytest.raises(BadReply):
            outcome(reader(framing), (int.from_bytes(reply) ^ 1 << bit).to_bytes(len(reply)))


@pytest.mark.parametrize(("framing", "sent", "reply"), LINES)
def test_another_units_frame_is_ignored_even_if_it_holds_ours(framing, sent, reply):
    decoy = peer_frame("rtu", 1, h("03 02 0BAD")) + b"\0"
    other = peer_frame(framing, 2, h("03 08") + decoy)
    assert outcome(reader(framing), *split(other + reply, range(99))) == HUNDRED
    with pytest.raises(NoReply):
        outcome(reader(framing), other)


@pytest.mark.parametrize(("framing", "sent", "reply"), LINES)
def test_a_frame_that_fits_another_request_does_not_end_the_wait(framing, sent, reply):
    stale = peer_frame(framing, 1, h("03 04 0001 0002"))
    assert outcome(reader(framing), stale, reply) == HUNDRED
    with pytest.raises(BadReply, match="does not fit"):
        outcome(reader(framing), stale)


@pytest.mark.parametrize("framing", PEERS)
def test_an_exception_ends_the_wait(framing):
    with pytest.raises(ExceptionReply):
        reader(framing).feed(peer_frame(framing, 1, h("83 02")))


def test_a_late_tcp_reply_in_the_same_segment_is_passed_over():
    assert outcome(reader("tcp"), h("0006 0000 0005 01 03 02 0BAD") + TCP_R) == HUNDRED


@pytest.mark.parametrize(
    "header", ["0007 0000 0000 01", "0007 0000 0047 01", "0007 0000 FFFF 01", "0007 0001 0005 01"]
)
def test_a_corrupt_tcp_header_is_a_bad_reply(header):
    with pytest.raises(BadReply):
        outcome(reader("tcp"), h(header) + TCP_R[7:])


@pytest.mark.parametrize(
    "late", ["0006 0000 0003 01 83 0B", "0006 0000 000F 01 03 0C" + "0BAD" * 6]
)
def test_a_tcp_reply_cut_short_is_not_filled_up_by_a_late_one(late):
    whole = h("0007 0000 000F 01 03 0C") + b"\x11" * 12
    for length in range(1, len(whole)):
        reading = reader("tcp", requests.read_registers(3, 0, 6), lost=1)
        with pytest.raises(BadReply):
            outcome(reading, whole[:length] + h(late))
    reading = reader("tcp", requests.read_registers(3, 0, 6), lost=1)
    assert outcome(reading, whole + h(late)) == b"\x11" * 12


def test_a_tcp_reply_from_another_unit_is_a_bad_reply():
    with pytest.raises(BadReply, match="unit 2"):
        outcome(reader("tcp"), h("0007 0000 0005 02 03 02 0064"))
