"""Brokers that withhold, refuse or limit. The gateway is real, and so are the sockets."""

import itertools
import json

import pytest

from gateway.config import load_config
from gateway.mqtt import sender, stream
from gateway.mqtt.spool import Spool
from tests.support.consumer import BASE
from tests.support.gateways import running
from tests.support.strict_broker import HANG_UP, IGNORE, WITHHOLD, StrictBroker, quota
from tests.support.uplink import in_order
from tests.support.waiting import until


def once(suffix, verdict):
    verdicts = [verdict]
    return lambda it: verdicts.pop() if verdicts and it.topic.endswith(suffix) else 0


def leave_backlog(folder, count, suffix=".spool"):
    spool = Spool(folder / "state" / f"test{suffix}", 2**26)
    spool.open(create=True)
    spool.append([(f"{BASE}/old/data", b'{"seq": %d}' % (n + 1)) for n in range(count)])
    spool.close()


@pytest.mark.parametrize("topic", ["/d/data", "/d/tags/t0", "/d/meta", "/status", "/stats"])
async def test_one_withheld_acknowledgement_stops_nothing(devices, strict, topic):
    strict.judge = once(topic, WITHHOLD)
    async with running(devices.config(strict.url, "keepalive: 1s, tag_topics: true")) as service:
        await until(lambda: len(strict.clients) == 2, "the unanswered message to time out")
        seen = len(strict.on("/d/tags/t0"))
        await until(lambda: len(strict.on("/d/tags/t0")) > seen + 3 and len(strict.seqs()) > 70)
        assert service.stats()["broker"]["refused"] == 0
    assert in_order(strict.seqs())


async def test_a_topic_that_is_never_acknowledged_is_given_up(devices, strict):
    strict.judge = lambda it: IGNORE if it.topic.endswith("/e/meta") else 0
    async with running(devices.config(strict.url, "keepalive: 1s")) as service:
        await until(lambda: service.stats()["broker"]["refused"])
        await devices.polls(10)
    assert in_order(strict.seqs())


@pytest.mark.parametrize("keys", [{"tags": 1}, {"tags": 60, "mqtt": "tag_topics: true"}])
async def test_under_a_quota_it_slows_down_on_the_same_connection_and_drains(
    tmp_path, devices, strict, keys
):
    leave_backlog(tmp_path, 300)
    strict.judge = quota(100)
    async with running(devices.config(strict.url, keys="interval: 100ms", **keys)) as service:
        await until(lambda: len(set(strict.seqs("old"))) == 300 and len(strict.seqs()) > 10)
        await until(lambda: service.stats()["spool"]["backlog"] < 10)
        assert service.stats()["broker"]["refused"] == service.stats()["spool"]["dropped"] == 0
    assert len(strict.clients) == 1
    assert set(strict.seqs()) == set(range(1, max(strict.seqs()) + 1))
    assert len(strict.taken) < len(strict.offered) < 1.5 * len(strict.taken)


async def test_once_a_broker_has_refused_nothing_overtakes_a_refused_message(
    tmp_path, devices, strict
):
    leave_backlog(tmp_path, 60)
    offers = itertools.count()
    strict.judge = lambda it: 0x83 if "/old/" in it.topic and next(offers) % 10 == 9 else 0
    async with running(devices.config(strict.url)):
        # The first burst is on its way before the first refusal is known.
        await until(lambda: strict.seqs("old")[-51:] == list(range(10, 61)))


async def test_max_rate_counts_everything(tmp_path, devices, strict):
    leave_backlog(tmp_path, 100)
    path = devices.config(
        strict.url, "max_rate: 50, tag_topics: true", tags=20, more="home_assistant:"
    )
    async with running(path):
        await until(lambda: len(strict.offered) > 150)
    # A busy machine can only make it take longer.
    assert strict.offered[150].time - strict.connected_at[0] >= 150 / 50


@pytest.mark.parametrize("code", [0x80, 0x83, 0x97])
async def test_a_refusal_that_passes_loses_nothing(devices, strict, code):
    async with running(devices.config(strict.url)) as service:
        await until(lambda: len(strict.seqs()) > 3)
        strict.judge = lambda it: code if it.topic.endswith("/data") else 0
        await devices.polls(80)
        strict.judge = lambda it: 0
        await until(lambda: len(set(strict.seqs())) > 60)
        assert service.stats()["broker"]["refused"] == 0
    assert in_order(strict.seqs())
    assert len(strict.clients) == 1


@pytest.mark.parametrize("code", [0x83, 0x87])
@pytest.mark.parametrize("topic", ["/e/data", "/e/tags/t0"])
async def test_a_topic_that_is_refused_for_good_blocks_no_other(
    devices, strict, monkeypatch, code, topic
):
    monkeypatch.setitem(sender._TEMPORARY, 0x83, 1.0)
    monkeypatch.setattr(stream, "MAX_HELD", 20_000)
    strict.judge = lambda it: code if it.topic.endswith(topic) else 0
    async with running(devices.config(strict.url, "tag_topics: true", "interval: 10ms")) as service:
        if (code, topic) != (0x83, "/e/tags/t0"):  # one retained message can wait for ever
            await until(lambda: service.stats()["broker"]["refused"] > 20)
        await until(lambda: len(strict.seqs()) > 150 and len(strict.on("/d/tags/t0")) > 20)
        strict.judge = lambda it: 0
        await until(lambda: strict.on(topic))
    assert in_order(strict.seqs())
    assert len(strict.clients) == 1


def is_poll(message, seq):
    return message.topic.endswith("/d/data") and json.loads(message.payload)["seq"] == seq


@pytest.mark.parametrize("verdict", [0x83, IGNORE])
async def test_one_message_that_is_never_taken_is_the_only_one_lost(
    devices, strict, monkeypatch, verdict
):
    monkeypatch.setitem(sender._TEMPORARY, 0x83, 0.1)
    monkeypatch.setattr(sender, "_OVERTAKEN_TIMEOUT", 0.2)
    strict.judge = lambda it: verdict if is_poll(it, 3) else 0
    async with running(devices.config(strict.url, "keepalive: 2s")) as service:
        await until(lambda: service.stats()["broker"]["refused"] == 1)
        await devices.polls(4)
    assert set(range(1, max(strict.seqs()) + 1)) - set(strict.seqs()) == {3}


async def test_a_full_queue_that_takes_one_message_costs_none(devices, strict, monkeypatch):
    monkeypatch.setitem(sender._TEMPORARY, 0x83, 0.1)
    monkeypatch.setattr(stream, "MAX_HELD", 10_000)
    offers = itertools.count()
    strict.judge = lambda it: 0x83 if it.topic.endswith("/data") and next(offers) != 5 else 0
    async with running(devices.config(strict.url, keys="interval: 10ms")) as service:
        await devices.polls(200)
        strict.judge = lambda it: 0
        await until(lambda: min(len(set(strict.seqs(it))) for it in "de") > 100)
        assert service.stats()["broker"]["refused"] == 0


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_a_rate_that_is_enforced_by_hanging_up_slows_it_down(
    devices, strict, caplog, version
):
    over = quota(40)
    strict.judge = lambda it: HANG_UP if over(it) else 0
    path = devices.config(strict.url, f"tag_topics: true, version: {version}", "interval: 1h", 60)
    async with running(path) as service:
        await until(lambda: len({it.topic for it in strict.taken if "/tags/" in it.topic}) == 120)
        assert service.stats()["broker"]["refused"] == 0
    assert "Set `max_rate`" in caplog.text


async def test_a_broker_that_refuses_everything_is_left_for_the_next(devices, strict, monkeypatch):
    monkeypatch.setattr(sender, "_LEAVE_AFTER", 0.2)
    strict.judge = lambda it: 0x87
    async with (
        StrictBroker() as second,
        running(devices.config([strict.url, second.url], "keepalive: 2s")),
    ):
        await until(lambda: len(second.seqs()) > 5)
    assert in_order(second.seqs())


async def test_a_redelivered_command_runs_once(devices, strict):
    async with running(devices.config(strict.url)) as service:
        await until(lambda: strict.on("/status"))
        topic = f"{BASE}/d/set/t0"
        strict.deliver(topic, b"5", 7)
        strict.deliver(topic, b"5", 7, again=True)
        strict.deliver(topic, b"6", 8, again=True)  # its first try never left the broker
        strict.deliver(topic, b"5", 7)  # a new command, with an id that is free again
        await until(lambda: len(strict.on("/d/result")) == 3)
        service.reload(load_config(devices.config(strict.url, "keepalive: 9s")))
        await until(lambda: strict.on("/status")[-1].payload == b"online" and strict.clients[1:])
        strict.deliver(topic, b"6", 8, again=True)
        await devices.polls(4)
    assert [it[-1] for it in devices.writes] == [5, 6, 5]


async def test_an_account_that_may_not_subscribe_is_told_the_key(devices, strict, caplog):
    strict.hangs_up_on_subscribe = True
    async with running(devices.config(strict.url)):
        await until(lambda: len(strict.clients) >= 3)
    assert caplog.text.count("set `commands: false`") == 1


async def test_without_commands_nothing_is_subscribed_to_or_offered(devices, strict):
    strict.hangs_up_on_subscribe = True
    path = devices.config(
        strict.url, "commands: false", more="home_assistant:\nsparkplug: {group: g}"
    )
    async with running(path) as service:
        await until(lambda: len(strict.seqs()) > 20 and strict.on("/DDATA/test/d"))
        await until(lambda: service.stats()["sparkplug"]["spool"]["backlog"] < 20)
    assert len(strict.clients) == 2
    assert json.loads(strict.on("/d/meta")[0].payload)["tags"]["t0"]["writable"] is False
    assert b"command_topic" not in strict.on("--d/config")[0].payload


async def test_the_brokers_own_keep_alive_is_kept_on_an_idle_link(devices, strict):
    strict.connack_properties = b"\x13\x00\x01"  # Server Keep Alive, one second
    async with running(devices.config(strict.url, "keepalive: 1h", "interval: 1h")):
        await until(lambda: strict.pings >= 3)
    assert len(strict.clients) == 1
