"""The LINAX DR3000's actions over MQTT: what they change, refuse and leave behind."""

import pytest
import pytest_asyncio

from gateway.instruments.linax_dr3000.simulator_ports import GRADIENT, UPPER, Batch, Limit
from gateway.simulator import faults
from gateway.simulator.instruments import simulator_for
from gateway.simulator.wire import Burst, faultless
from tests.support.bench import bench
from tests.support.brokers import Broker
from tests.support.gateways import load_device

pytestmark = pytest.mark.asyncio(loop_scope="module")

INITIALISE = bytes.fromhex("10 0C90 0001 02 012A")
ACCEPT = bytes.fromhex("10 0C90 0001 02 022A")
END_READ_OUT = bytes.fromhex("10 0C90 0001 02 04FF")
#: A converter reports that the recorder is silent. This acts as a lost reply, without the wait.
lost = faults.exception(0x0B)


@pytest.fixture(scope="module")
def device(tmp_path_factory):
    return load_device(tmp_path_factory.mktemp("device"), "profile: linax-dr3000")


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def gateway(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gateway")
    keys = "profile: linax-dr3000, poll: [], allow_write: '*'"
    async with (
        Broker(folder) as broker,
        bench(folder, broker, keys, "tcp", bus="timeout: 20s") as started,
    ):
        yield started


@pytest.fixture
def it(gateway, device):
    """A new simulated recorder for each test. They share a gateway, which is slow to start."""
    gateway.simulator = simulator_for(device)
    gateway.wire.devices = [gateway.simulator]
    gateway.wire.heard.clear()
    gateway.wire.next_faults.clear()
    return gateway


def reply_with(data):
    pdu = bytes([3, len(data) // 2]) + bytes.fromhex(data)
    return lambda turn: [Burst(0, turn.frame(pdu))]


def failure_of(result):
    return result["status"], result["error"], result["step"]


async def test_only_reading_the_limits_needs_no_permission(device):
    assert set(device.allowed_actions) == {"read_limits"}
    assert len(device.actions) == 6


async def test_bad_arguments_are_rejected_before_anything_is_sent(it):
    user = {"batch": 1, "user_id": "a", "user_name": "b"}
    for action, arguments, words in [
        ("log_text", {"text": "x" * 41}, "at most 40"),
        ("log_text", {"text": ""}, "at least 1"),
        ("log_text", {"text": "20 °C"}, "printable ASCII"),
        ("log_text", {"text": "line\n"}, "printable ASCII"),
        ("set_limit", {"number": 0, "value": 1}, "number"),
        ("set_limit", {"number": 61, "value": 1}, "number"),
        ("set_limit", {"number": 1, "reason": "none"}, "at least one"),
        ("set_limit", {"number": 1, "value": "1;2"}, "value"),
        ("set_limit", {"number": 1, "value": 1e38}, "38 characters"),
        ("set_limit", {"number": 1, "span": 61}, "span"),
        ("set_limit", {"number": 1, "delay": 100000}, "delay"),
        ("set_limit", {"number": 1, "value": 1, "reason": "x" * 31}, "at most 30"),
        ("start_batch", {"batch": 5}, "batch"),
        ("start_batch", {"batch": 1, "user_id": "a"}, "both"),
        ("start_batch", user | {"user_id": "a;b"}, "';'"),
        ("start_batch", user | {"user_id": "x" * 9}, "at most 8"),
        ("stop_batch", user | {"user_name": "a;b"}, "';'"),
        ("stop_batch", user | {"user_name": "ü"}, "printable ASCII"),
        ("stop_batch", user | {"user_name": "x" * 21}, "at most 20"),
        ("configure_batch", {"batch": 1}, "at least one"),
        ("configure_batch", {"batch": 1, "name": "ok", "number": "x" * 31}, "at most 30"),
        ("configure_batch", {"batch": 1, "preset": 1.2345678}, "8 characters"),
        *(
            ("configure_batch", {"batch": 1, "preset": preset}, "positive number")
            for preset in (0, -1, True, "1\n", "\N{ARABIC-INDIC DIGIT ONE}", "1,5")
        ),
    ]:
        result = await it.mqtt.call("d", action, **arguments)
        assert result["status"] == "rejected", arguments
        assert words in result["message"]
    assert not it.requests


async def test_the_longest_texts_arrive_whole(it):
    await it.mqtt.call("d", "log_text", text="a;" * 20)
    await it.mqtt.call("d", "set_limit", number=1, value=1e37, reason="r" * 30)
    it.simulator.batches.users = {"i" * 8: "n" * 20}
    await it.mqtt.call("d", "start_batch", batch=4, user_id="i" * 8, user_name="n" * 20)
    assert list(it.simulator.events) == ["a;" * 20, "r" * 30, "Batch 4 started"]


async def test_a_changed_limit_keeps_its_other_settings_and_takes_effect(it):
    await it.mqtt.call("d", "set_limit", number=2, value=100)
    assert it.simulator.limits.active[2].delay == 10
    it.simulator.advance(1)
    assert (await it.mqtt.get("d", "universal_1"))["limit"] == "low"
    assert (await it.mqtt.get("d", "universal_1_alarms"))["value"] == 0b10


async def test_zeros_are_sent_and_small_numbers_have_no_exponent(it):
    await it.mqtt.call("d", "set_limit", number=4, value=-1e-7, span=0, delay=0, value2=-0.0)
    assert it.writes[1][8:] == b"-0.0000001;0;0;0"


async def test_a_limit_that_is_switched_off_is_refused_in_words(it):
    result = await it.mqtt.call("d", "set_limit", number=60, value=1)
    assert failure_of(result) == ("failed", "device_refused", "change")
    assert "switched off" in result["message"]
    assert ACCEPT not in it.writes


async def test_a_refused_initialisation_is_the_last_thing_sent(it):
    it.wire.next_faults += [faultless, reply_with("0005")]
    result = await it.mqtt.call("d", "set_limit", number=1, value=1)
    assert failure_of(result) == ("failed", "device_refused", "initialise")
    assert it.writes == [INITIALISE]


async def test_a_change_that_fails_half_way_is_not_left_for_another_to_accept(it):
    before = dict(it.simulator.limits.active)
    it.wire.next_faults += [faultless] * 5 + [reply_with("0009")]
    result = await it.mqtt.call("d", "set_limit", number=1, value=1, reason="test")
    assert failure_of(result) == ("failed", "device_refused", "reason")
    it.simulator.respond(ACCEPT)
    assert it.simulator.limits.active == before


async def test_a_failed_clean_up_does_not_hide_the_first_failure(it):
    it.wire.next_faults += [faultless] * 3 + [reply_with("0004"), faults.exception(4)]
    result = await it.mqtt.call("d", "set_limit", number=1, value=1)
    assert failure_of(result) == ("failed", "device_refused", "change")
    assert it.writes[-1] == INITIALISE


@pytest.mark.parametrize("answered", [4, 5], ids=["the write", "the status"])
async def test_an_accept_that_loses_a_reply_is_unknown_and_not_repeated(it, answered):
    it.wire.next_faults += [faultless] * answered + [lost]
    result = await it.mqtt.call("d", "set_limit", number=1, value=1)
    assert (result["status"], result["step"]) == ("unknown", "accept")
    assert it.writes.count(ACCEPT) == 1
    assert it.simulator.limits.active[1].value == 1


@pytest.mark.parametrize("numbers", [[], [7], [2, 30, 60], [*range(1, 61)]], ids=len)
async def test_limits_are_read_once_round_and_the_read_out_is_ended(it, numbers):
    it.simulator.limits.active = {n: Limit(1, GRADIENT, n / 10, n, 99999) for n in numbers}
    limits = (await it.mqtt.call("d", "read_limits"))["result"]["limits"]
    found = [(one["number"], one["label"], one["value"], one["delay"]) for one in limits]
    assert found == [(n, "gradient", n / 10, 99999) for n in numbers]
    assert it.requests[-1] == END_READ_OUT


async def test_a_limit_without_a_number_in_it_is_null(it):
    it.simulator.limits.active = {1: Limit(1, UPPER, float("nan"))}
    assert (await it.mqtt.call("d", "read_limits"))["result"]["limits"][0]["value"] is None


async def test_a_failed_read_of_a_limit_is_not_tried_again(it):
    it.wire.next_faults += [faultless, faultless, faults.exception(6)]
    result = await it.mqtt.call("d", "read_limits")
    assert failure_of(result) == ("failed", "exception", "read limits")
    assert it.requests[3:] == [END_READ_OUT]
    assert it.simulator.limits.cursor is None


@pytest.mark.parametrize("heads", [["3D01"], ["0301", "0201"], ["0101", "0000"]])
async def test_limits_out_of_turn_are_a_bad_reply(it, heads):
    it.wire.next_faults += [faultless, *(reply_with(head + "00" * 14) for head in heads)]
    result = await it.mqtt.call("d", "read_limits")
    assert failure_of(result) == ("failed", "bad_reply", "read limits")
    assert it.requests[-1] == END_READ_OUT


async def test_each_batch_shows_in_its_own_tag(it):
    for batch in range(1, 5):
        await it.mqtt.call("d", "start_batch", batch=batch)
        states = [(await it.mqtt.get("d", f"batch_{n}_active"))["value"] for n in range(1, 5)]
        assert states == [n == batch for n in range(1, 5)]
        await it.mqtt.call("d", "stop_batch", batch=batch)


async def test_each_refusal_of_a_batch_is_put_in_words(it):
    it.simulator.batches.users = {"op1": "Operator"}
    user = {"user_id": "op1", "user_name": "Operator"}
    for batch, arguments, words in [
        (Batch(mandatory=frozenset({"name"})), user, "mandatory is missing (status 1)"),
        (Batch(), {}, "logged in (status 2)"),
        (Batch(running=True), user, "already running (status 3)"),
        (Batch(configured=False), user, "not set up in the recorder (status 4)"),
        (Batch(controlled_by_input=True), user, "by an input (status 5)"),
    ]:
        it.simulator.batches.batch[1] = batch
        result = await it.mqtt.call("d", "start_batch", batch=1, **arguments)
        assert failure_of(result) == ("failed", "device_refused", "start")
        assert words in result["message"]
    assert (await it.mqtt.get("d", "batch_status"))["label"] == "controlled_by_input"


async def test_a_status_that_the_manual_lacks_is_a_refusal_too(it):
    it.wire.next_faults += [faultless, reply_with("000600000000")]
    result = await it.mqtt.call("d", "stop_batch", batch=1)
    assert failure_of(result) == ("failed", "device_refused", "stop")
    assert "status 6" in result["message"]


async def test_a_start_whose_status_cannot_be_read_is_unknown(it):
    it.wire.next_faults += [faultless, lost]
    assert (await it.mqtt.call("d", "start_batch", batch=1))["status"] == "unknown"
    assert it.simulator.batches.batch[1].running


async def test_configuring_stops_at_the_entry_that_is_refused(it):
    batch = it.simulator.batches.batch[3] = Batch(automatic_number=True)
    result = await it.mqtt.call("d", "configure_batch", batch=3, name="a;b", number="7", preset=1)
    assert failure_of(result) == ("failed", "device_refused", "number")
    assert batch.texts == {"name": "a;b"}


async def test_a_preset_takes_an_exponent_when_it_would_not_fit_without(it):
    for preset, text in [(500, "500"), (2.5e9, "2.5E9"), (1e-9, "1E-9"), ("1.23E-2", "1.23E-2")]:
        await it.mqtt.call("d", "configure_batch", batch=1, preset=preset)
        assert it.simulator.batches.batch[1].texts == {"preset": text}
