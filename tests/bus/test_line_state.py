"""The finer rules of a line, with the time handed in. Unit 1 has a timeout of one second."""

import math

import pytest

from gateway.bus import state_for
from gateway.modbus import requests
from gateway.modbus.errors import BadReply, NoReply, OutOfStep
from gateway.plant import Bus, Station, TcpAddress
from tests.modbus.test_framing import peer_frame

h = bytes.fromhex
A, B = requests.read_registers(3, 0, 1), requests.read_registers(3, 1000, 1)
WIDE = requests.read_registers(3, 0, 2)
STATION = Station(1)


class Line:
    def __init__(self, ours_since=-math.inf, framing="rtu", **keys):
        self.state = state_for(Bus("b", TcpAddress("127.0.0.1", 1), framing, **keys), ours_since)
        self.framing = framing
        self.now = 0.0

    def send(self, request):
        if self.state.must_close:
            self.state.closed("", self.now)
        self.now = max(self.now, self.state.ready_at(STATION))
        self.open = self.state.begin(STATION, request, self.now, repeatable=not request.writes)
        self.state.sent(self.now)

    def hear(self, pdu, after=0.02, **options):
        until = self.now + after
        while self.state.deadline <= until:
            self.state.tick(self.state.deadline)
        self.now = until
        self.state.receive(peer_frame(self.framing, 1, h(pdu), **options), self.now)

    def outcome(self):
        while self.open.outcome is None:
            self.now = self.state.deadline
            self.state.tick(self.now)
        return self.open.outcome

    def ask(self, request, reply=None):
        self.send(request)
        if reply:
            self.hear(reply)
        return self.outcome()


def test_a_late_reply_that_is_heard_leaves_nothing_in_doubt():
    line = Line()
    assert isinstance(line.ask(A), NoReply)
    line.hear("03 02 0064", after=0.5)
    assert line.ask(B, "03 02 00C8") == h("00C8")


def test_a_reply_that_may_be_a_lost_requests_is_passed_over_once():
    line = Line()
    line.ask(A)
    assert isinstance(line.ask(B, "03 02 0064"), OutOfStep)
    assert line.state.ready_at(STATION) == pytest.approx(line.now + 1, abs=0.05)
    assert line.state.ready_at(Station(2)) < line.now
    assert line.ask(B, "03 02 00C8") == h("00C8")


def test_a_reply_of_another_length_shows_that_the_lost_one_will_not_come():
    line = Line()
    line.ask(A)
    assert line.ask(WIDE, "03 04 0001 0002") == h("0001 0002")
    assert line.ask(B, "03 02 00C8") == h("00C8")


def test_a_retry_takes_either_reply_unless_the_first_try_is_old():
    line = Line()
    line.ask(A)
    assert line.ask(A, "03 02 0064") == h("0064")
    line.ask(A)
    line.now += 30
    assert isinstance(line.ask(A, "03 02 0064"), OutOfStep)


def test_a_read_from_before_a_write_does_not_serve_as_its_read_back():
    line = Line()
    line.ask(A)
    line.now = 2.2
    line.state.begin(
        Station(0, broadcast=True), requests.write_register(0, b"ab"), 2.2, repeatable=False
    )
    line.state.sent(line.now)
    line.state.tick(line.state.deadline)
    assert isinstance(line.ask(A, "03 02 0064"), OutOfStep)


def test_a_late_confirmation_does_not_hide_the_next_writes_refusal():
    line = Line()
    line.ask(requests.write_registers(0, h("0001 0002")))
    line.send(requests.write_registers(0, h("0003 0004")))
    line.hear("10 0000 0002")
    line.hear("90 03", after=0.9)
    assert line.outcome().code == 3


def test_replies_that_are_one_behind_are_found_out_within_seconds():
    line, replies = Line(), {A: "03 02 0064", B: "03 02 00C8"}
    line.ask(B, "03 02 0001")
    line.ask(A, replies[B])  # from here on, each reply is to the request before
    while line.now < 10:
        before, request = line.open.request, B if line.open.request == A else A
        line.send(request)
        line.hear(replies[before])
        if line.open.outcome is None:  # it listens, and the device catches up
            line.hear(replies[request])
            break
    assert isinstance(line.outcome(), OutOfStep)
    assert line.now < 4
    assert line.state.doubts[1] == 1


def test_equal_values_in_two_requests_are_no_fault_and_cost_time_only_once():
    line = Line()
    assert [line.ask(it, "03 02 0000") for it in (A, B)] == [h("0000")] * 2
    line.send(A)
    line.hear("03 02 0000")
    assert line.open.outcome == h("0000")


@pytest.mark.parametrize(("timeout", "wait"), [(0.2, 0.2), (20, 3)])
def test_a_new_process_waits_one_timeout_but_at_most_three_seconds(timeout, wait):
    assert Line(ours_since=5).state.ready_at(Station(1, timeout)) == 5 + wait


def test_the_wait_counts_from_when_a_port_that_was_taken_becomes_free():
    state = Line(ours_since=0).state
    state.opened(60, 0, after_failure=True)
    assert state.ready_at(STATION) == 61


@pytest.mark.parametrize(("wait", "is_data"), [(0, False), (2, True)])
def test_an_overdue_tcp_reply_is_reckoned_with_for_twice_the_timeout(wait, is_data):
    line = Line(framing="tcp")
    line.ask(A)
    line.now += wait
    line.send(requests.read_registers(3, 0, 6))
    data = "00" + "0001 0000 0005 01 03 02 0064"
    line.hear(f"03 0C {data}", transaction=2)
    assert (line.outcome() == h(data)) == is_data


def test_a_late_tcp_reply_is_reckoned_with_though_a_pause_delays_its_reading():
    line = Line(framing="tcp")
    line.ask(A)
    line.send(WIDE)
    cut_short, late = h("0002 0000 0007 01 03 04 1111"), h("0001 0000 0005 01 03 02 0064")
    line.state.receive(cut_short + late, line.now + 60)
    assert isinstance(line.outcome(), OutOfStep)


@pytest.mark.parametrize("lost", ["ours", "theirs"])
def test_one_lost_reply_beside_a_polling_second_master_heals(lost):
    line, outcomes = Line(), []

    def they_poll(seconds):
        for _ in range(round(seconds / 0.3)):
            line.hear("03 0200 0001", after=0.28)
            line.hear("03 02 1388")

    line.ask(A, "03 02 0064")
    line.ask(A) if lost == "ours" else line.hear("03 0200 0001")
    for _ in range(4):
        they_poll(1 + max(0, line.state.ready_at(STATION) - line.now))
        outcomes.append(line.ask(A, "03 02 0064"))
    assert outcomes[2:] == [h("0064")] * 2


def test_a_late_confirmation_alone_does_not_confirm_another_write():
    line = Line()
    line.ask(requests.write_registers(0, h("0001 0002")))
    outcome = line.ask(requests.write_registers(0, h("0003 0004")), "10 0000 0002")
    assert isinstance(outcome, OutOfStep)
    assert outcome.in_doubt


def test_noise_does_not_count_as_the_reply_that_is_still_to_come():
    line = Line()
    line.send(A)
    line.state.receive(h("FF FE FD FC FB FA"), 0.5)
    assert isinstance(line.outcome(), BadReply)
    assert isinstance(line.ask(B, "03 02 0064"), OutOfStep)


def test_a_copy_that_equals_the_next_requests_last_value_is_known_by_coming_early():
    line = Line()
    for request in (A, B, A):
        line.ask(request, "03 02 0000")
    line.send(B)
    line.hear("03 02 0000", after=0.008)
    line.hear("03 02 0005", after=0.012)
    assert line.outcome() == h("0005")


def test_a_copy_that_comes_before_our_echo_is_not_the_reply():
    line = Line(echo=True)
    line.ask(A, "03 02 0064")
    line.send(B)
    line.hear("03 02 0064", after=0.001)
    line.state.receive(line.open.frame, line.now)
    assert isinstance(line.outcome(), NoReply)


def test_a_reply_that_is_always_too_short_casts_no_doubt_on_the_request_before():
    line = Line()
    line.ask(A, "03 02 0064")
    assert "does not fit" in str(line.ask(WIDE, "03 02 0001"))
    assert line.state.doubts[1] == 0


def test_a_reply_counts_though_the_connection_is_closed_right_behind_it():
    line = Line()
    line.ask(A, "03 02 0000")
    line.send(B)
    line.hear("03 02 0000")
    line.state.closed("the connection was closed", line.now)
    assert line.open.outcome == h("0000")


def test_a_device_that_confirms_another_value_is_no_second_master(caplog):
    line = Line()
    line.ask(A, "03 02 0064")
    assert "does not fit" in str(line.ask(requests.write_register(0, h("0046")), "06 0000 0032"))
    assert line.ask(requests.write_register(0, h("0032")), "06 0000 0032") == b""
    assert not caplog.records


def test_without_transaction_ids_a_late_reply_is_waited_out_across_the_reconnect():
    line = Line(framing="tcp", check_transaction_id=False)
    line.ask(A)
    line.state.closed("", line.now)
    assert line.state.ready_at(STATION) > 2
