import logging
from collections import Counter
from fractions import Fraction

import pytest

from gateway.codec.sample import bad
from gateway.modbus.errors import BadReply, NoReply
from gateway.modbus.requests import read_registers
from gateway.polling.changes import ChangeFilter
from gateway.polling.health import Health
from gateway.polling.poller import probe_pause
from gateway.polling.schedule import Job, Schedule
from tests.support.tags import make_device

READ = read_registers(3, 0, 1)


def simulate(polls, seconds, request_time):
    """`polls` are (interval, requests). Returns each one's finishing times, and what was missed."""
    schedule, now = Schedule(), 0.0
    jobs = {Job(interval, 0.0): requests for interval, requests in polls}
    ends, sent, missed = {job: [] for job in jobs}, Counter(), 0
    for job in jobs:
        schedule.put(job, 0.0)
    while now < seconds:
        if (job := schedule.next(now)) is None:
            now = schedule.wake_at
            continue
        now += request_time
        sent[job] += 1
        if sent[job] % jobs[job] == 0:
            ends[job].append(now)
            missed += job.advance(now)
            schedule.put(job, job.due)
    return list(ends.values()), missed


def test_polls_do_not_drift():
    [ends], missed = simulate([(0.1, 1)], 3600, 0.033)
    assert (ends[35_000], missed) == (pytest.approx(3500.033), 0)


def test_late_polls_are_skipped_and_counted():
    job = Job(1.0, 0.0)
    assert (job.advance(10.5), job.due) == (10, 11.0)


def test_a_long_poll_does_not_hold_up_a_fast_one():
    (fast, *slow), missed = simulate([(0.125, 1), *[(20, 40)] * 4], 59.9, 0.03)
    assert missed == 0
    assert len(fast) >= 479
    assert [len(it) for it in slow] == [3] * 4


def test_nothing_starves_on_an_overloaded_bus():
    ends, missed = simulate([*[(0.05, 1)] * 8, (0, 1), (0.5, 1), (5, 3)], 100, 0.03)
    assert missed > 0
    assert len(ends[-1]) >= 20
    assert min(map(len, ends[:-1])) > 150


def test_flat_out_polls_share_what_timed_ones_leave():
    (timed, first, second), missed = simulate([(1, 1), (0, 1), (0, 1)], 99.9, 0.05)
    assert (len(timed), missed) == (100, 0)
    assert abs(len(first) - len(second)) <= 1


def test_a_removed_job_gets_no_turn():
    schedule, job = Schedule(), Job(1, 0)
    schedule.put(job, 0)
    assert schedule.next(0) is job
    schedule.remove(job)
    assert schedule.next(5) is None


def pauses(cost, fair):
    series = [0.0]
    for _ in range(12):
        series.append(probe_pause(series[-1], 0.1, cost, fair))
    return series[1:]


def test_probes_grow_apart_to_five_seconds_or_to_their_fair_pause():
    assert pauses(0.5, fair=1)[:6] == [0.5, 1, 2, 4, 5, 5]
    assert pauses(0.5, fair=11)[-1] == 11


def test_probes_are_never_more_than_30_seconds_apart():
    assert 25 < max(pauses(2.0, fair=400)) + 2.0 <= 30


def test_a_fault_is_logged_when_it_begins_and_when_it_ends(caplog):
    caplog.set_level(logging.INFO)
    health = Health("d")
    for _ in range(1000):
        health.lost(READ, NoReply("no reply"))
    for now in range(1000):
        health.polled([(READ, BadReply("noise"))] * (now < 500 and now % 5 == 1), now, 1.0)
    assert caplog.messages == [
        "device d is offline: read holding registers 0: no reply",
        "device d is back online",
        "device d: read holding registers 0: noise",
        "device d: its requests succeed again",
    ]


def published(keys, series, **device):
    changes = ChangeFilter(make_device({"t": keys}, **device))
    samples = [it if isinstance(it, dict) else {"value": it, "quality": "good"} for it in series]
    news = [changes.select({"t": sample}, now) for now, sample in enumerate(samples)]
    return [it["t"]["value"] for it in news if it]


def test_every_poll_is_published_by_default():
    assert published("", [1, 1, 1]) == [1, 1, 1]
    assert published("publish: always", [1, 1], publish="change") == [1, 1]


def test_a_deadband_is_measured_from_the_last_published_value():
    assert published("deadband: 0.1", [20.0, 20.05, 20.1, 20.15, 20.2]) == [20.0, 20.15]


def test_a_change_of_quality_always_counts():
    doubtful = {"value": 1, "quality": "uncertain", "reason": "device_uncertain"}
    series = [1, doubtful, bad("timeout"), bad("timeout"), bad("bad_reply"), 1, 1]
    assert published("deadband: 100", series) == [1, 1, None, None, 1]


def test_unchanged_tags_repeat_at_the_heartbeat():
    assert published("", [7] * 7, publish="change", heartbeat=3) == [7, 7, 7]


@pytest.mark.parametrize("keys", ["bit: 0", "enum: {5: five}"])
def test_a_devices_deadband_hides_no_change_of_state(keys):
    assert published(keys, [0, 1], publish="change", deadband=Fraction(2)) == [0, 1]
