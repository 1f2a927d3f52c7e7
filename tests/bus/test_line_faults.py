"""Faults of serial lines, and of the converters that carry one over TCP.

Timeouts that must run out are short. Where a busy machine could make one run out by mistake, the
test allows for a bad value there, and never for a wrong one.
"""

import os
import resource
import time

import pytest

from gateway.bus import link_for
from gateway.bus.serial_port import configured_port
from gateway.modbus.errors import NoReply
from gateway.modbus.requests import read_registers
from gateway.plant import Bus, SerialLine, Station
from gateway.simulator import faults
from gateway.simulator.wire import Burst
from tests.support.gateways import tagbridge
from tests.support.rig import LINES, LINKS, rig, unit, values
from tests.support.waiting import until

ON_DEMAND = "poll: [], tags: {a: {address: 0, access: rw}, b: {address: 200}}"
POLLED = "interval: 20ms, tags: {a: {address: 0, access: rw}, b: {address: 200}}"
PATIENT = "timeout: 20s, retries: 0"
on_each_line = pytest.mark.parametrize("link", LINES)


def is_good(report):
    return values(report) == {"a": 100, "b": 300}


@on_each_line
async def test_an_adapter_that_hears_itself_gives_values_and_a_hint(tmp_path, link, caplog):
    async with rig(tmp_path, link, ON_DEMAND, bus=PATIENT, fault=faults.echo()) as r:
        assert [(await r.get("a"))["value"] for _ in range(3)] == [100] * 3
        assert (await r.set("a", 5))["verified"]
    assert caplog.text.count("set `echo: true`") == 1


@on_each_line
async def test_a_write_that_gets_only_its_own_echo_is_unknown(tmp_path, link, caplog):
    only_echo = faults.echo(faults.silence)
    async with rig(
        tmp_path, link, ON_DEMAND, bus="echo: true, timeout: 50ms", fault=only_echo
    ) as r:
        assert (await r.set("a", 5))["status"] == "unknown"
    assert "echo: true" not in caplog.text


async def test_a_first_write_that_only_an_unexpected_echo_confirmed_is_unknown(tmp_path):
    only_echo = faults.echo(faults.silence)
    async with rig(
        tmp_path, "rtu", ON_DEMAND, bus="timeout: 300ms, retries: 0", fault=only_echo
    ) as r:
        assert (await r.set("a", 5))["status"] == "unknown"


async def test_an_echo_that_was_heard_once_is_expected_of_writes(tmp_path):
    async with rig(tmp_path, "rtu", ON_DEMAND, bus="timeout: 300ms", fault=faults.echo()) as r:
        await r.get("a")
        r.wire.fault = faults.echo(faults.silence)
        assert (await r.set("a", 5))["status"] == "unknown"


@on_each_line
@pytest.mark.parametrize(
    "fault", [faults.noise(), faults.another_unit(2), faults.in_bursts(2, 0.01)]
)
async def test_what_comes_round_a_reply_costs_no_value(tmp_path, link, fault):
    async with rig(tmp_path, link, ON_DEMAND, bus=PATIENT) as r:
        r.wire.next_faults.append(fault)
        assert [(await r.get(tag))["value"] for tag in "ab"] == [100, 300]


async def test_a_reply_in_usb_bursts_is_one_frame(tmp_path):
    keys = "poll: [], tags: {text: {address: 0, type: string, length: 64}}"
    device = unit(holding=dict.fromkeys(range(32), 0x4142))
    async with rig(tmp_path, "rtu", keys, units=[device], fault=faults.in_bursts(32, 0.035)) as r:
        assert (await r.get("text"))["value"] == "AB" * 32


async def test_a_reply_that_began_in_time_may_end_after_the_timeout(tmp_path):
    slow = faults.in_bursts(3, 0.2)  # ASCII allows a second between characters
    async with rig(tmp_path, "ascii", ON_DEMAND, bus="timeout: 500ms, retries: 0", fault=slow) as r:
        assert (await r.get("a"))["value"] == 100


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("fault", [faults.cut_short(4), faults.flipped_bit(33)])
async def test_a_damaged_frame_fails_that_request_alone(tmp_path, link, fault):
    async with rig(tmp_path, link, ON_DEMAND, bus="timeout: 400ms, retries: 0") as r:
        r.wire.next_faults.append(fault)
        first, second = await r.get("a"), await r.get("b")
    assert (first["value"], first["reason"], second["value"]) == (None, "bad_reply", 300)


async def test_a_read_is_retried(tmp_path):
    async with rig(tmp_path, "rtu", POLLED, bus="timeout: 300ms, retries: 2") as r:
        r.wire.next_faults.extend([faults.flipped_bit(20), faults.exception(6)])
        assert is_good(await r.report())
        assert len(set(r.requests[:3])) == 1


@pytest.mark.parametrize("link", ["rtu", "ascii-over-tcp"])
@pytest.mark.parametrize("retries", [0, 1])
@pytest.mark.parametrize("lateness", [1.1, 2.0])
async def test_a_late_reply_never_answers_the_next_request(tmp_path, link, retries, lateness):
    # The device is never quick, so the late reply would be the first that the next request sees.
    bus, slow = f"timeout: 300ms, retries: {retries}", faults.late(0.1)
    async with rig(tmp_path, link, ON_DEMAND, bus=bus, fault=slow) as r:
        r.wire.next_faults.append(faults.late(0.3 * lateness))
        results = [await r.get(tag) for tag in "abab"]
    assert {(it["tag"], it["value"]) for it in results if it["value"]} == {("a", 100), ("b", 300)}


async def test_a_late_reply_that_a_stalled_gateway_has_not_read_yet_is_not_taken_either():
    master, slave = os.openpty()
    link = link_for(Bus("b", SerialLine(os.ttyname(slave)), "rtu"))
    station = Station(1, timeout=0.02)
    with pytest.raises(NoReply):
        await link.transact(station, read_registers(3, 0, 1))
    os.write(master, bytes.fromhex("01 03 02 00 64 B9 AF"))
    time.sleep(0.2)  # the loop is held up until the reply can no longer be expected
    with pytest.raises(NoReply):
        await link.transact(station, read_registers(3, 1, 1))
    link.close()
    os.close(master)
    os.close(slave)


async def test_other_units_are_polled_while_a_late_reply_is_waited_out(tmp_path):
    devices = {"dead": f"unit_id: 9, timeout: 500ms, {POLLED}", "d": POLLED}
    async with rig(tmp_path, "rtu", devices, bus="retries: 1") as r:
        await r.report(device="dead")
    units = [it.request.unit for it in r.wire.heard]
    assert units[:2] == [9, 1]
    assert units.count(9) == 3  # the try, the retry, and the device's other request


async def test_frames_are_at_least_three_and_a_half_characters_apart(tmp_path):
    async with rig(tmp_path, "rtu", POLLED.replace("20ms", "0"), bus=PATIENT) as r:
        for value in range(15):
            assert (await r.set("a", value))["status"] == "ok"
            await r.report()
    assert min(it.silence for it in r.wire.heard) >= 3.5 * 10 / 9600


async def test_a_request_delay_adds_to_the_silence(tmp_path):
    async with rig(tmp_path, "tcp", f"request_delay: 30ms, {POLLED}", bus=PATIENT) as r:
        await until(lambda: len(r.wire.heard) > 5)
    assert min(it.silence for it in r.wire.heard) >= 0.03


async def test_a_line_that_is_never_silent_does_not_hang_the_bus(tmp_path):
    def babble(turn):
        return [Burst(0.002, b"\xaa")] * 30_000

    async with rig(tmp_path, "rtu", ON_DEMAND, bus="baud: 1200, timeout: 50ms, retries: 0") as r:
        r.wire.next_faults.append(babble)
        assert (await r.get("a"))["status"] == "failed"
        second = await r.get("a")  # succeeds only if a busy machine leaves a pause in the babble
        assert second["value"] == 100 or second["reason"] in ("bad_reply", "timeout")


def descriptors():
    return len(os.listdir("/proc/self/fd"))


async def test_an_adapter_may_be_missing_at_the_start_and_unplugged_later(tmp_path, caplog):
    async with rig(tmp_path, "rtu", POLLED, plugged=False) as r:
        unplugged = descriptors()
        assert (await r.report()).samples["a"]["reason"] == "disconnected"
        assert (await r.set("a", 1))["status"] == "failed"
        for _ in range(2):
            await r.port.start()
            await r.report(is_good)
            await r.port.stop()
            gone = await r.report(lambda it: not it.online)
            assert gone.samples["b"]["reason"] == "disconnected"
            await until(lambda: descriptors() <= unplugged, "the descriptors to be closed")
    assert sum(not it.online for it in r.reports) < 20
    assert "there is no such port" in caplog.text
    assert not [it for it in caplog.records if it.exc_info]


async def test_a_second_program_is_told_that_the_port_is_in_use(tmp_path):
    async with rig(tmp_path, "rtu", POLLED, bus=PATIENT) as r:
        await r.report()
        second = await tagbridge("read", tmp_path / "gateway.yaml")
        await r.report()
    assert second.returncode == 1
    assert "in use by another program" in second.stderr
    assert all(map(is_good, r.reports))


async def test_a_port_works_with_a_descriptor_beyond_1024(tmp_path):
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(4096, hard), hard))
    fillers = [os.open(os.devnull, os.O_RDONLY) for _ in range(1024)]
    try:
        async with rig(tmp_path, "rtu", ON_DEMAND, bus=PATIENT) as r:
            assert (await r.get("a"))["value"] == 100
    finally:
        for filler in fillers:
            os.close(filler)


def test_the_line_settings_reach_pyserial():
    port = configured_port(SerialLine("/nowhere/ttyS0", 19200, 7, "even", 2, rs485=True))
    assert (port.baudrate, port.bytesize, port.parity, port.stopbits) == (19200, 7, "E", 2)
    assert port.exclusive
    assert port.rs485_mode is not None
