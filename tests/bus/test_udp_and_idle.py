import asyncio
import socket

import pytest
from pymodbus.server import ModbusUdpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from gateway.config import ConfigError
from gateway.simulator import faults
from gateway.simulator.wire import Burst
from tests.support.gateways import load_device, tagbridge
from tests.support.rig import AB, AB_VALUES, ab_unit, good_values, rig, unit, values
from tests.support.waiting import free_port, until


async def test_it_reads_and_writes_pymodbus_over_udp(tmp_path):
    port, data = free_port(), [SimData(0, values=[7, 8], datatype=DataType.REGISTERS)]
    server = ModbusUdpServer(SimDevice(1, simdata=data), address=("127.0.0.1", port))
    await server.serve_forever(background=True)
    try:
        bus = f"{{udp: '127.0.0.1:{port}', timeout: 20s}}"
        load_device(tmp_path, "tags: {a: {address: 1, access: rw}}", bus)
        written = await tagbridge("write", tmp_path / "gateway.yaml", "d", "a", 9)
    finally:
        await server.shutdown()
    assert written.stdout == "ok: a = 9 (read back)\n"


def each_time(*makers):
    return lambda turn: [Burst(0, make(turn.reply_frame)) for make in makers]


def with_the_one_before():
    frames = [b""]

    def fault(turn):
        frames.append(turn.reply_frame)
        return [Burst(0, it) for it in frames[-3:]]

    return fault


@pytest.mark.parametrize(
    "fault",
    [
        faults.twice(0.002),
        with_the_one_before(),
        each_time(lambda it: it[:-1], lambda it: it),
        each_time(lambda it: b"junk" * 3, lambda it: it + b"\0"),
    ],
    ids=["repeated", "late", "cut short", "junk"],
)
async def test_stray_datagrams_cost_no_poll(tmp_path, fault):
    keys, bus = f"interval: 0, {AB}", "timeout: 20s, retries: 0"
    async with rig(tmp_path, "udp", keys, bus=bus, units=[ab_unit()], fault=fault) as r:
        await until(lambda: len(r.reports) > 20)
    assert all(values(it) == AB_VALUES for it in r.reports)


@pytest.mark.parametrize("link", ["udp", "rtu-over-udp"])
async def test_a_lost_or_late_datagram_swaps_nothing_and_repeats_no_write(tmp_path, link):
    async with rig(
        tmp_path, link, f"interval: 0, {AB}", bus="timeout: 0.1", units=[ab_unit()]
    ) as r:
        r.wire.next_faults += [faults.silence, faults.faultless, faults.late(0.15)]
        await until(lambda: len(r.reports) > 10 and values(r.reports[-1]) == AB_VALUES)
        r.wire.fault = lambda turn: [] if turn.request.pdu[0] == 6 else faults.faultless(turn)
        assert (await r.set("a", 100))["status"] == "unknown"
    assert good_values(r.reports) == AB_VALUES.items()
    assert len(r.writes) == 1


async def test_without_ids_a_datagram_that_comes_again_much_later_swaps_nothing(tmp_path):
    def send(data):
        sent.append((data, r.port._asker))
        for datagram in sent[-3:]:
            r.port._transport.sendto(*datagram)

    sent, keys = [], "interval: 0, " + AB.replace("b: {", "c: {address: 500}, b: {")
    units = [unit(holding={0: 100, 500: 300, 1000: 200})]
    async with rig(tmp_path, "rtu-over-udp", keys, bus="timeout: 20s", units=units) as r:
        r.port._responder._send = send
        await until(lambda: len(r.reports) > 10)
    assert all(values(it) == AB_VALUES | {"c": 300} for it in r.reports)


async def test_a_port_on_which_nobody_listens_is_a_device_that_is_offline(tmp_path):
    async with rig(tmp_path, "udp", f"interval: 10ms, {AB}", units=[ab_unit()]) as r:
        await r.report()
        await r.port.stop()
        await r.report(lambda it: not it.online)
        await r.port.start()
        await r.report(lambda it: values(it) == AB_VALUES)


async def test_an_idle_connection_is_left_to_another_client(tmp_path):
    keys, bus = f"interval: 1h, {AB}", "close_when_idle: 20ms, timeout: 20s"
    async with rig(tmp_path, "tcp", keys, bus=bus, units=[ab_unit()], max_connections=1) as r:
        await until(lambda: r.reports and not r.port.connections)
        assert (r.port.accepted, r.master.stats()["connected"]) == (1, True)
        reader, writer = await asyncio.open_connection(
            r.port.host, r.port.port, family=socket.AF_INET
        )
        writer.write(bytes.fromhex("0001 0000 0006 01 03 0000 0001"))
        assert await reader.readexactly(11) == bytes.fromhex("0001 0000 0005 01 03 02 0064")
        writer.close()
        await until(lambda: not r.port.connections)
        assert (await r.set("a", 1))["status"] == "ok"
    assert not any(r.master.stats()["errors"].values())


@pytest.mark.parametrize(
    ("bus", "complaint"),
    [
        ("udp: h, tcp: h", "needs either"),
        ("udp: h, check_transaction_id: false", "does not apply to a UDP bus"),
        ("serial: x, close_when_idle: 1s", "does not apply to a serial bus"),
        ("tcp: h, share: {writes: true}", "listen: is required"),
        ("tcp: '127.0.0.1:5020', share: 5020", "the bus's own address"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, bus, complaint):
    with pytest.raises(ConfigError, match=complaint):
        load_device(tmp_path, AB, f"{{{bus}}}")
