import socket
import struct

import pytest

from gateway.modbus.errors import ModbusError
from gateway.modbus.requests import read_registers, write_register
from gateway.simulator import faults
from gateway.simulator.wire import Burst
from tests.support.replies import Asking
from tests.support.rig import rig, unit
from tests.support.waiting import until

ON_DEMAND = "poll: [], tags: {a: {address: 0, access: rw}, b: {address: 200}}"
POLLED = "interval: 20ms, tags: {a: {address: 0}}"
HASTY = "timeout: 400ms, retries: 0"
WRONG_IDS = [lambda number: 0, lambda number: int.from_bytes(number.to_bytes(2), "little")]
over_tcp = pytest.mark.parametrize("link", ["tcp", "rtu-over-tcp"])


async def test_a_late_reply_in_the_next_ones_segment_is_discarded(tmp_path, caplog):
    held = []
    async with rig(tmp_path, "tcp", ON_DEMAND, bus=HASTY) as r:
        r.wire.next_faults.append(lambda turn: held.append(turn.reply_frame) or [])
        r.wire.next_faults.append(lambda turn: [Burst(0, held[0] + turn.reply_frame)])
        assert [(await r.get(tag))["value"] for tag in "ab"] == [None, 300]
    assert r.port.accepted == 1
    assert "check_transaction_id" not in caplog.text


@pytest.mark.parametrize("change", WRONG_IDS)
async def test_the_log_names_the_key_for_ids_that_are_not_echoed(tmp_path, change, caplog):
    async with rig(tmp_path, "tcp", ON_DEMAND, bus=HASTY, fault=faults.transaction_id(change)) as r:
        assert [(await r.get("a"))["value"] for _ in range(2)] == [None, None]
    assert caplog.text.count("`check_transaction_id: false`") == 1


@pytest.mark.parametrize("change", WRONG_IDS)
async def test_unchecked_ids_give_values_and_a_new_socket_after_a_timeout(tmp_path, change):
    bus = f"{HASTY}, check_transaction_id: false"
    async with rig(tmp_path, "tcp", ON_DEMAND, bus=bus, fault=faults.transaction_id(change)) as r:
        assert (await r.get("a"))["value"] == 100
        r.wire.next_faults.extend([faults.late(0.45), faults.late(0.1)])
        assert [(await r.get(tag))["value"] for tag in "ab"] in ([None, 300], [100, 300])
        r.wire.next_faults.append(faults.silence)
        before = r.port.accepted
        assert [(await r.get(tag))["value"] for tag in "ab"] == [None, 300]
        assert r.port.accepted == before + 1


@over_tcp
async def test_a_half_open_socket_is_replaced_within_three_timeouts(tmp_path, link):
    async with rig(tmp_path, link, POLLED, bus="timeout: 300ms") as r:
        await r.report(lambda it: it.online)
        r.port.go_half_open()
        await until(lambda: r.port.accepted == 2)
        assert r.master.stats()["errors"]["timeout"] <= 3
        await r.report(lambda it: it.online)


@over_tcp
async def test_a_device_that_closes_idle_sockets_costs_nothing(tmp_path, link, caplog):
    keys = POLLED.replace("20ms", "400ms")
    async with rig(tmp_path, link, keys, bus="timeout: 5s, retries: 0", idle_timeout=0.2) as r:
        await until(lambda: r.port.accepted >= 3)
    assert {it.samples["a"]["value"] for it in r.reports} == {100}
    assert not caplog.records


async def test_a_close_that_crosses_a_read_is_retried_but_one_that_crosses_a_write_is_not(tmp_path):
    async with rig(tmp_path, "tcp", ON_DEMAND, bus="timeout: 20s, retries: 0") as r:
        await r.get("a")
        r.wire.next_faults.append(faults.hang_up)
        assert (await r.get("a"))["value"] == 100
        r.wire.next_faults.append(faults.hang_up)
        result = await r.set("a", 7)
    assert (result["status"], result["error"], len(r.writes)) == ("unknown", "disconnected", 1)


@pytest.mark.parametrize("code", [0x0A, 0x0B])
async def test_units_behind_a_converter_share_a_socket_and_fail_alone(tmp_path, code):
    devices = {f"d{n}": f"unit_id: {n}, {POLLED}" for n in range(1, 16)}
    options = {"units": [unit(n) for n in range(1, 16)], "max_connections": 1}
    fault = faults.for_unit(7, faults.exception(code))
    async with rig(tmp_path, "tcp", devices, bus="timeout: 20s", fault=fault, **options) as r:
        await until(lambda: len(r.of("d7")) >= 3)
    assert r.port.accepted == 1
    assert {it.device for it in r.reports if not it.online} == {"d7"}
    assert len({it.device for it in r.reports if it.online}) == 14
    assert r.of("d7")[0].samples["a"]["code"] == code


@pytest.mark.parametrize("length", [0, 4, 71, 65535])
async def test_a_corrupt_length_field_fails_that_request_alone(tmp_path, length):
    async with rig(tmp_path, "tcp", ON_DEMAND, bus=HASTY) as r:
        r.wire.next_faults.append(faults.length_field(length))
        assert (await r.get("a"))["reason"] == "bad_reply"
        assert (await r.get("b"))["value"] == 300


async def test_bytes_behind_a_reply_do_not_spoil_the_next(tmp_path):
    async with rig(tmp_path, "tcp", ON_DEMAND, bus="timeout: 20s", fault=faults.noise(b"")) as r:
        assert [(await r.get(tag))["value"] for tag in "ab"] == [100, 300]
    assert len(r.requests) == 2


async def test_polls_due_during_the_connect_delay_are_skipped_not_bad(tmp_path):
    async with rig(tmp_path, "tcp", POLLED, bus="connect_delay: 300ms, timeout: 20s") as r:
        assert (await r.report()).samples["a"]["value"] == 100
        assert r.master.stats()["missed_polls"] >= 14


@pytest.mark.parametrize("unit_id", [0, 255])
async def test_units_0_and_255_are_ordinary_on_tcp(tmp_path, unit_id):
    async with rig(tmp_path, "tcp", f"unit_id: {unit_id}, {ON_DEMAND}", units=[unit(unit_id)]) as r:
        assert (await r.set("a", 5))["verified"]


@over_tcp
async def test_a_write_that_is_given_up_is_not_left_for_the_kernel_to_deliver(tmp_path, link):
    async with rig(tmp_path, link, ON_DEMAND, bus=HASTY) as r:
        await r.get("a")
        sock = r.master.link._port.stream
        assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_LINGER, 8) == struct.pack("ii", 1, 0)
        r.wire.next_faults.append(faults.silence)
        assert (await r.set("a", 1))["status"] == "unknown"
        assert not r.master.link.connected


@pytest.mark.parametrize(
    ("asked", "reply", "data"),
    [  # the specification's examples, in sections 6.3 and 6.6
        (read_registers(3, 0x6B, 3), "0007 0000 0009 01 03 06 022B 0000 0064", "022B 0000 0064"),
        (write_register(1, b"\0\3"), "0007 0000 0006 01 06 0001 0003", ""),
    ],
)
def test_a_reply_means_the_same_whole_or_in_pieces_whichever_byte_is_wrong(asked, reply, data):
    def outcome(*pieces):
        asking = Asking("tcp", asked)
        try:
            for piece in pieces:
                asking.feed(piece)
            return asking.finish()
        except ModbusError as error:
            return error.reason

    right = bytes.fromhex(reply)
    assert outcome(right) == bytes.fromhex(data)
    variants = [right[:-1], right + b"\0", right * 2]
    for at in range(len(right)):
        variants += [right[:at] + bytes([byte]) + right[at + 1 :] for byte in range(256)]
    for it in variants:
        assert outcome(it) == outcome(it[:1], it[1:]), it.hex(" ")
