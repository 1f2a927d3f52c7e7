"""Replies that would pass for another request's, on real ptys and sockets."""

import asyncio
import os
import subprocess
import time

import pytest

from gateway.bus.port import StreamPort
from gateway.config import load_config
from gateway.simulator import faults
from gateway.simulator.ports import PtyPort, TcpPort
from gateway.simulator.wire import Burst, Wire, faultless
from tests.support.brokers import needs
from tests.support.consumer import Consumer
from tests.support.gateways import GatewayProcess, running, write_config
from tests.support.rig import AB, AB_VALUES, LINES, ab_unit, good_values, rig, unit, values
from tests.support.waiting import until

h = bytes.fromhex
FLAT_OUT = f"interval: 0, {AB}"
ON_DEMAND = f"poll: [], {AB}"
PATIENT = "timeout: 20s, retries: 0"
RIGHT = set(AB_VALUES.items())


def queueing(r, turnaround=0.02):
    r.wire.queues, r.wire.turnaround = True, turnaround


async def polls_are_right_again(r):
    for _ in range(4):
        await r.report(lambda it: values(it) == AB_VALUES)


@pytest.mark.parametrize("before_the_write", [True, False])
async def test_a_pause_of_the_process_round_a_write_swaps_nothing(
    tmp_path, monkeypatch, before_the_write
):
    write, pauses = StreamPort.write, [0.3, 0, 0, 0.3]

    def pausing(port, frame):
        seconds = pauses.pop() if pauses else 0
        time.sleep(seconds * before_the_write)
        write(port, frame)
        time.sleep(seconds * (not before_the_write))

    async with rig(tmp_path, "rtu", FLAT_OUT, bus="timeout: 100ms", units=[ab_unit()]) as r:
        queueing(r)
        await r.report()
        monkeypatch.setattr(StreamPort, "write", pausing)
        await until(lambda: not pauses)
        await polls_are_right_again(r)
    assert good_values(r.reports) == RIGHT


@pytest.mark.parametrize("link", ["rtu", "ascii-over-tcp"])
@pytest.mark.parametrize("retries", [0, 1])
@pytest.mark.parametrize("timeouts", [2.5, 4.6])
async def test_a_device_that_stalls_and_then_catches_up_swaps_nothing(
    tmp_path, link, retries, timeouts
):
    bus = f"timeout: 200ms, retries: {retries}"
    options = {"holds_bytes": True} if "tcp" in link else {}
    async with rig(tmp_path, link, FLAT_OUT, bus=bus, units=[ab_unit()], **options) as r:
        queueing(r)
        await r.report()
        r.wire.next_faults.append(faults.late(0.2 * timeouts))
        await until(lambda: r.master.link.errors)
        await polls_are_right_again(r)
    assert good_values(r.reports) == RIGHT


async def test_a_reply_sent_twice_does_not_answer_the_next_request(tmp_path):
    async with rig(tmp_path, "rtu", ON_DEMAND, bus=PATIENT, units=[ab_unit()]) as r:
        r.wire.next_faults.append(faults.late(0.5))  # so it listens for long enough on any machine
        assert (await r.get("a"))["value"] == 100
        again = h("01 03 02 00 64 B9 AF")
        r.wire.next_faults.append(lambda turn: [Burst(0, again), Burst(0.02, turn.reply_frame)])
        assert (await r.get("b"))["value"] == 200


async def test_a_converter_that_holds_late_replies_over_a_reconnect_swaps_nothing(tmp_path):
    options = {"bus": "timeout: 200ms", "units": [ab_unit()], "holds_bytes": True}
    async with rig(tmp_path, "rtu-over-tcp", FLAT_OUT, **options) as r:
        queueing(r)
        await r.report()
        r.wire.next_faults.extend([faults.late(0.3)] * 2)
        await until(lambda: r.port.accepted > 1)
        await polls_are_right_again(r)
    assert good_values(r.reports) == RIGHT


@pytest.fixture(params=["serial", "converter"])
async def slow_line(request, tmp_path, broker):
    """Its device answers the first request after 0.8 s."""
    wire = Wire("rtu", [unit()], turnaround=0.02, queues=True)
    wire.next_faults.append(faults.late(0.8))
    serial = request.param == "serial"
    port = PtyPort(wire, tmp_path / "tty") if serial else TcpPort(wire, holds_bytes=True)

    def configure(address):
        place = "serial: tty" if serial else f"tcp: '{port.address}', framing: rtu"
        tags = f"{{t{address}: {{address: {address}}}, u: {{address: 200}}}}"
        text = f"buses: {{b: {{{place}, timeout: 3s}}}}\n"
        text += f"devices: {{d: {{bus: b, interval: 0, tags: {tags}}}}}"
        return write_config(tmp_path, text, broker.url)

    async def check(mqtt):
        await mqtt.sample("d", "t5", quality="good")
        found = [it["values"] for it in mqtt.json("d/data") if "t5" in it["values"]]
        assert (found[0]["t5"]["value"], found[0]["u"]["value"]) == (105, 300)

    async with port, Consumer(broker.port) as mqtt:
        yield wire, configure, lambda: check(mqtt)


async def test_a_reload_during_a_slow_reply_swaps_nothing(slow_line):
    wire, configure, check = slow_line
    async with running(configure(0)) as service:
        await until(lambda: wire.heard)
        service.reload(load_config(configure(5), "run"))
        await check()


async def test_a_kill_and_a_restart_during_a_slow_reply_swap_nothing(slow_line):
    wire, configure, check = slow_line
    wire.next_faults[0] = faults.late(2.5)
    async with GatewayProcess(configure(0)):
        await until(lambda: wire.heard)
    async with GatewayProcess(configure(5)):
        await check()


@pytest.mark.parametrize("link", LINES)
@pytest.mark.parametrize("ours", [faults.silence, faultless], ids=["ignored", "answered"])
async def test_a_reply_that_follows_another_masters_request_is_not_ours(
    tmp_path, caplog, link, ours
):
    async with rig(tmp_path, link, ON_DEMAND, bus="timeout: 300ms", units=[ab_unit()]) as r:
        r.wire.next_faults.append(
            faults.second_master(h("03 0200 0001"), h("03 02 1388"), 0.01, ours)
        )
        assert [(await r.get(tag))["value"] for tag in "ab"] == [100, 200]
    assert "a request to unit 1 that is not ours; is there a second master?" in caplog.text


async def test_a_reply_that_nobody_asked_for_is_logged_and_spoils_its_poll(tmp_path, caplog):
    def then_theirs(turn):
        return [Burst(0, turn.reply_frame + turn.frame(h("03 02 1388")))]

    async with rig(tmp_path, "rtu", FLAT_OUT, bus="timeout: 300ms", units=[ab_unit()]) as r:
        await r.report()
        r.wire.next_faults.append(then_theirs)
        spoilt = await r.report(lambda it: values(it) != AB_VALUES)
        await polls_are_right_again(r)
    assert {it["reason"] for it in spoilt.samples.values()} == {"bad_reply"}
    assert good_values(r.reports) == RIGHT
    assert "a reply from unit 1 that nobody here asked for" in caplog.text


@needs("mbpoll")
async def test_mbpoll_is_kept_off_the_port_until_the_gateway_lets_go(tmp_path):
    def mbpoll():
        command = ["mbpoll", "-m", "rtu", "-b", "9600", "-P", "none", "-0", "-r", "7", "-1", pty]
        user = "nobody" if os.geteuid() == 0 else None  # nothing keeps root out
        return subprocess.run([*command, "-o", "10"], capture_output=True, text=True, user=user)

    async with rig(tmp_path, "rtu", FLAT_OUT.replace("1000", "200"), bus=PATIENT) as r:
        pty = os.path.realpath(r.port.path)
        os.chmod(pty, 0o666)
        await r.report()
        refused = await asyncio.to_thread(mbpoll)
        assert "busy" in refused.stderr + refused.stdout
        await r.master.stop()
        assert "107" in (await asyncio.to_thread(mbpoll)).stdout
    assert good_values(r.reports) == {("a", 100), ("b", 300)}


@pytest.mark.parametrize("echoes", [False, True])
async def test_a_reply_that_begins_with_its_request_is_no_echo(tmp_path, caplog, echoes):
    keys = "poll: [], tags: {n: {address: 1024, type: uint32}, a: {address: 0, access: rw}}"
    device = unit(holding={0: 0, 1024: 0, 1025: 709})
    fault = faults.echo() if echoes else None
    async with rig(tmp_path, "rtu", keys, bus="timeout: 500ms", units=[device], fault=fault) as r:
        assert [(await r.get("n"))["value"] for _ in range(3)] == [709] * 3
        assert r.master.link.recent[-1].received.endswith(h("01 03 04 00 00 02 C5 3B 00"))
        assert (await r.set("a", 5))["status"] == "ok"
    assert ("hears its own requests" in caplog.text) == echoes


@pytest.mark.parametrize("stray", ["00", "FF", "00 00", "01", "07 03 F0"])
@pytest.mark.parametrize("unit_id", [1, 3, 16, 17])
async def test_stray_bytes_before_a_reply_cost_no_timeout(tmp_path, stray, unit_id):
    keys = f"unit_id: {unit_id}, {ON_DEMAND}"
    options = {"units": [ab_unit(unit_id)], "fault": faults.noise(h(stray), b"")}
    async with rig(tmp_path, "rtu", keys, bus="timeout: 1h", **options) as r:
        assert (await r.get("b"))["value"] == 200
        assert (await r.set("a", 5))["verified"]


@pytest.mark.parametrize(
    "data", ["0001 0000 0005", "0001 0000 0005 0103 0200", "0001 0000 0003 0183"]
)
async def test_register_data_that_looks_like_an_overdue_header_is_data(tmp_path, data):
    words = [int(it, 16) for it in data.split()]
    tags = ", ".join(f"t{n}: {{address: {n}}}" for n in range(len(words)))
    keys = f"interval: 20ms, tags: {{{tags}}}"
    device = unit(holding=dict(enumerate(words)))
    async with rig(tmp_path, "tcp", keys, bus="timeout: 400ms", units=[device]) as r:
        r.wire.next_faults.append(faults.silence)
        await until(lambda: len(r.reports) > 5)
        assert r.master.link.errors["bad_reply"] == 0
    assert good_values(r.reports) == {(f"t{n}", it) for n, it in enumerate(words)}


async def test_an_echo_with_a_stray_zero_behind_it_is_no_reply(tmp_path):
    def dead(turn):
        return [Burst(0, turn.request_frame + b"\0")]

    keys = "poll: [], tags: {n: {address: 1100, type: uint32}, a: {address: 0, access: w}}"
    device = unit(holding={0: 0, 1100: 0, 1101: 1234})
    async with rig(tmp_path, "rtu", keys, bus="timeout: 200ms", units=[device], fault=dead) as r:
        assert (await r.get("n"))["value"] is None
        assert (await r.set("a", 5))["status"] == "unknown"
        r.wire.fault = lambda turn: dead(turn) + faultless(turn)
        assert (await r.get("n"))["value"] == 1234


async def test_after_a_lost_confirmation_the_next_write_is_proved_by_its_read_back(tmp_path):
    keys = "poll: [], tags: {a: {address: 0, type: uint32, access: rw}}"
    async with rig(tmp_path, "rtu", keys, bus="timeout: 300ms") as r:
        r.wire.next_faults.append(faults.silence)
        assert [(await r.set("a", n))["status"] for n in (1, 2)] == ["unknown", "ok"]
    assert len(r.writes) == 2
