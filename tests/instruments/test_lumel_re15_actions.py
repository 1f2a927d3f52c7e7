import pytest
import pytest_asyncio

from gateway.simulator import faults
from gateway.simulator.instruments import simulator_for
from gateway.simulator.wire import Burst, faultless
from tests.support.bench import bench
from tests.support.brokers import Broker
from tests.support.gateways import load_device

pytestmark = pytest.mark.asyncio(loop_scope="module")

KEYS = "profile: lumel-re15, unit_id: 17, poll: [], allow_write: ['*_program']"
PROGRAM = {
    "program": 2,
    "cycles": 3,
    "blocking_band": 2.5,
    "resume": True,
    "segments": [
        {"rate": 0.5, "setpoint": -12.5, "outputs": [1, 4], "blocking": True},
        {"rate": 0, "hold_time": 90, "outputs": [2], "blocking": False},
    ],
}


@pytest.fixture(scope="module")
def device(tmp_path_factory):
    return load_device(tmp_path_factory.mktemp("device"), KEYS)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def gateway(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gateway")
    async with Broker(folder) as broker, bench(folder, broker, KEYS, "ascii") as running:
        yield running


@pytest.fixture
def it(gateway, device):
    """A new simulated controller for each test. They share a gateway, which is slow to start."""
    gateway.simulator = simulator_for(device)
    gateway.wire.devices = [gateway.simulator]
    gateway.wire.fault = faultless
    gateway.wire.heard.clear()
    gateway.wire.next_faults.clear()
    return gateway


def program_2(it):
    return [it.simulator.memory["holding"][at] for at in range(4102, 4150)]


def after_the_write(it, registers, then=faultless):
    """Change these registers after the first write, and apply the fault `then` to later writes."""

    def fault(turn):
        if turn.request.pdu[0] == 16:
            if len(it.writes) > 1:
                return then(turn)
            it.simulator.memory["holding"] |= registers
        return faultless(turn)

    it.wire.fault = fault


async def test_identify_is_the_manuals_example(it):
    seen = []

    def play(turn):
        seen.extend([turn.request_frame, turn.pdu])
        return [Burst(0, turn.frame(bytes.fromhex("11 04 68 03 02 00")))]

    it.wire.next_faults.append(play)
    result = (await it.mqtt.call("d", "identify"))["result"]
    assert seen == [b":1111DE\r\n", bytes.fromhex("11 04 68 01 00 00")]
    assert result == {
        "device_id": 104,
        "additional_input": 3,
        "analog_outputs": 2,
        "custom_version": 0,
    }


@pytest.mark.parametrize("reply", ["11 02 68 00", "11 04 69 00 00 00"])
async def test_another_instruments_identification_is_a_bad_reply(it, reply):
    it.wire.fault = lambda turn: [Burst(0, turn.frame(bytes.fromhex(reply)))]
    result = await it.mqtt.call("d", "identify")
    assert (result["status"], result["error"]) == ("failed", "bad_reply")


async def test_a_restart_is_ok_though_it_reads_back_as_continue(it):
    for command, reads_as in (("restart", "continue"), ("stop", "stop"), ("continue", "continue")):
        assert (await it.mqtt.call("d", "control_program", command=command))["status"] == "ok"
        assert (await it.mqtt.get("d", "program_control"))["label"] == reads_as
    assert (await it.mqtt.call("d", "control_program", command="go"))["status"] == "rejected"
    assert [pdu.hex() for pdu in it.writes] == ["060fb90002", "060fb90000", "060fb90001"]


async def test_a_program_is_written_in_one_request_and_read_as_it_was_given(it):
    result = await it.mqtt.call("d", "write_program", **PROGRAM)
    assert result["result"] == {"program": 2, "verified": True}
    head = "10 1006 0030 60  0003 0019 0001  0005 FF83 0019  0000 005A 0002"
    assert it.writes == [bytes.fromhex(head) + bytes(13 * 6)]

    read = (await it.mqtt.call("d", "read_program", program=2))["result"]
    unused = {"rate": 0, "hold_time": 0, "outputs": [], "blocking": False}
    assert read == PROGRAM | {"segments": PROGRAM["segments"] + [unused] * 13}
    await it.mqtt.call("d", "write_program", **read)
    assert it.writes[1] == it.writes[0]


async def test_a_faulty_program_is_rejected_with_nothing_written(it):
    for change, error in [
        ({"program": 16}, "out_of_range"),
        ({"segments": [{"hold_time": 1}] * 16}, "out_of_range"),
        ({"segments": [{"hold_time": 1, "outputs": [5]}]}, "out_of_range"),
        ({"segments": [{"rate": 1, "setpoint": 1000}]}, "out_of_range"),  # five digits
        ({"segments": [{"rate": 0.04, "setpoint": 10}]}, "invalid_payload"),
        ({"segments": [{"rate": 1, "hold_time": 10}]}, "invalid_payload"),
        ({"segments": [{"setpoint": 10}]}, "invalid_payload"),
    ]:
        result = await it.mqtt.call("d", "write_program", **PROGRAM | change)
        assert (result["status"], result["error"]) == ("rejected", error), change
    assert it.writes == []


async def test_a_program_that_the_controller_refuses_fails_at_that_step(it):
    too_hot = {"segments": [{"rate": 1, "setpoint": 900}]}
    result = await it.mqtt.call("d", "write_program", **PROGRAM | too_hot)
    assert (result["status"], result["code"], result["step"]) == ("failed", 3, "write the program")
    assert len(it.writes) == 1


async def test_what_a_refused_write_left_behind_is_undone(it):
    old = program_2(it)
    after_the_write(it, {4108: 10})  # the hold's rate, but not its set point
    too_hot = {"segments": [{"hold_time": 1}, {"rate": 1, "setpoint": 900}]}
    result = await it.mqtt.call("d", "write_program", **PROGRAM | too_hot)
    assert (result["status"], result["code"], program_2(it)) == ("failed", 3, old)
    assert "the old program was put back" in result["message"]


async def test_a_refusal_that_cannot_be_looked_into_says_so(it):
    it.wire.next_faults.extend([faultless] * 2 + [faults.exception(3), faults.exception(4)])
    result = await it.mqtt.call("d", "write_program", **PROGRAM)
    assert (result["status"], result["code"], len(it.writes)) == ("failed", 3, 1)
    assert "a part may have been written" in result["message"]


async def test_no_program_is_read_or_written_without_a_decimal_point(it):
    it.simulator.memory["holding"][4774] = 0xC000
    assert (await it.mqtt.call("d", "read_program", program=1))["error"] == "bad_reply"
    assert (await it.mqtt.call("d", "write_program", **PROGRAM))["error"] == "bad_reply"
    assert it.writes == []


@pytest.mark.parametrize("change", [{4774: 0x0000}, {4106: 7}])
async def test_the_old_program_is_put_back_if_the_new_one_is_not_as_meant(it, change):
    old = program_2(it)
    after_the_write(it, change)
    result = await it.mqtt.call("d", "write_program", **PROGRAM)
    assert (result["status"], result["error"]) == ("failed", "verify_mismatch")
    assert program_2(it) == old


async def test_a_wrong_read_back_counts_though_the_decimal_point_can_no_longer_be_read(it):
    def spoil(turn):
        it.simulator.memory["holding"][4106] = 7
        del it.simulator.memory["holding"][4774]
        return faultless(turn)

    it.wire.next_faults.extend([faultless, faultless, spoil])
    assert (await it.mqtt.call("d", "write_program", **PROGRAM))["error"] == "verify_mismatch"


async def test_a_failure_to_put_it_back_does_not_hide_the_first_one(it):
    after_the_write(it, {4774: 0x0000}, then=faults.exception(3))
    result = await it.mqtt.call("d", "write_program", **PROGRAM)
    assert result["error"] == "verify_mismatch"
    assert "decimal_point changed" in result["message"]
    assert "failed too" in result["message"]


async def test_a_confirmed_program_that_cannot_be_read_back_is_ok_but_unverified(it):
    it.wire.next_faults.extend([faultless] * 3 + [faults.exception(4)])
    result = await it.mqtt.call("d", "write_program", **PROGRAM)
    assert result["result"] == {"program": 2, "verified": False}
