import asyncio

import pytest

from gateway.outputs.sparkplug.device_state import ALL_TAGS_TIMEOUT, DeviceState
from gateway.outputs.sparkplug.metrics import Stamped, declare
from gateway.outputs.sparkplug.publication import Publication, Topics
from gateway.outputs.sparkplug.schema import Payload
from gateway.polling.report import Report
from tests.support.gateways import load_device


@pytest.fixture
def state(tmp_path):
    tags = "tags: {fast: {address: 0, access: rw}, slow: {address: 1, interval: 1h}}"
    device = load_device(tmp_path, tags)
    return DeviceState(device, declare({"d": device})["d"])


def poll(state, time, *, news=True, **values):
    samples = {name: {"value": it, "quality": "good"} for name, it in values.items()}
    published = state.take(Report("d", time, True, samples, samples if news else {}))
    return {name: it.value for name, it in published.items()}


def test_a_birth_waits_for_the_tags_of_every_interval(state):
    assert poll(state, 1, fast=1) == {}
    assert not state.alive
    assert poll(state, 2, slow=2) == {"fast": 1, "slow": 2}
    assert state.alive


def test_a_slow_tag_does_not_hold_up_the_birth_for_long_and_follows_even_unchanged(state):
    poll(state, 1, fast=1)
    assert poll(state, 1 + ALL_TAGS_TIMEOUT, fast=2) == {"fast": 2}
    assert poll(state, 3600, slow=5, news=False) == {"slow": 5}


def test_a_value_that_is_no_news_is_kept_for_the_next_birth(state):
    poll(state, 1, fast=1, slow=2)
    assert poll(state, 2, fast=3, news=False) == {}
    assert state.current["fast"] == (2000, 3, "good")


def test_a_written_value_that_the_device_takes_back_is_corrected_by_the_next_poll(state):
    poll(state, 1, fast=1, slow=2)
    state.take_unpolled("fast", Stamped(1500, 9, "good"))
    assert poll(state, 2, fast=1, news=False) == {"fast": 1}
    assert poll(state, 3, fast=1, news=False) == {}


async def test_seq_goes_from_255_to_0(state):
    class Stream:
        def send(self, topic, payload):
            sent.append(payload)
            return asyncio.ensure_future(asyncio.sleep(0))

    sent = []
    publication = Publication(Topics("g", "n"), 0, Stream(), 1)
    poll(state, 1, fast=1, slow=2)
    publication.birth([state])
    for _ in range(256):
        publication.update(state, state.current)
        await publication.written
    assert [Payload.FromString(it).seq for it in sent] == [*range(256), 0, 1]
