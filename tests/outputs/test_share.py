"""Other programs on a bus that the gateway holds. The frames follow the TCP guide, 3.1.3."""

import asyncio
import contextlib
import itertools
import re
import subprocess
from typing import NamedTuple

import pytest
from pymodbus.client import AsyncModbusTcpClient

from gateway.commands import shared
from gateway.commands.command import Command
from gateway.config import load_config
from gateway.outputs.share import conversation
from gateway.service import Service
from gateway.simulator import faults
from gateway.simulator.ports import PtyPort, TcpPort
from gateway.simulator.wire import Wire
from tests.support.brokers import needs
from tests.support.gateways import running, tagbridge, write_config
from tests.support.rig import AB, AB_VALUES, unit, values
from tests.support.waiting import free_port, listening, until


class Site(NamedTuple):
    service: Service
    wire: Wire
    port: int
    reports: list

    @contextlib.asynccontextmanager
    async def client(self):
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
        with contextlib.closing(writer):
            yield Client(reader, writer)

    async def polls(self, count):
        wanted = len(self.reports) + count
        await until(lambda: len(self.reports) >= wanted, "more polls")

    @property
    def writes(self):
        return [it.request.pdu.hex() for it in self.wire.heard if it.request.pdu[0] in (6, 16)]


class Client(NamedTuple):
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    def send(self, text):
        body = bytes.fromhex(text)
        self.writer.write(b"\x12\x34\0\0" + len(body).to_bytes(2) + body)

    async def reply(self):
        head = await self.reader.readexactly(6)
        assert head[:4] == b"\x12\x34\0\0"
        return (await self.reader.readexactly(head[5])).hex()

    async def ask(self, text):
        self.send(text)
        return await self.reply()


@contextlib.asynccontextmanager
async def site(folder, *, writes=False, serial=True, timeout="20s", interval=0):
    """Unit 1 is polled, and unit 2 is not in the configuration."""
    first = unit(1, coil=dict.fromkeys(range(9), 1))
    first.memory["holding"][1000] = 200
    wire, listen = Wire("rtu" if serial else "tcp", [first, unit(2)]), free_port()
    async with (
        PtyPort(wire, folder / "tty") if serial else TcpPort(wire, max_connections=1) as port
    ):
        place = "serial: tty, baud: 115200" if serial else f"tcp: '{port.address}'"
        share = f"{{listen: {listen}, writes: true}}" if writes else listen
        text = f"buses: {{b: {{{place}, timeout: {timeout}, share: {share}}}}}\n"
        text += f"devices: {{d: {{bus: b, interval: {interval}, {AB}}}}}"
        async with running(write_config(folder, text)) as service:
            made = Site(service, wire, listen, [])
            service._outputs["share"].output.report = made.reports.append
            await until(lambda: listening(listen))
            async with made.client() as client:  # so that the server has seen both come and go
                await client.ask("01 7f")
            await until(lambda: not service.stats()["share"]["b"]["clients"])
            yield made


@needs("mbpoll")
@pytest.mark.parametrize("serial", [True, False], ids=["a line", "a device with one client"])
async def test_mbpoll_and_pymodbus_read_at_once_and_every_value_stays_right(tmp_path, serial):
    async def with_pymodbus(unit_id, address):
        async with AsyncModbusTcpClient("127.0.0.1", port=s.port, timeout=30) as client:
            for _ in range(15):
                reply = await client.read_holding_registers(address, count=1, device_id=unit_id)
                assert reply.registers == [100 + address]

    def with_mbpoll():
        command = ["mbpoll", "-1", "-0", "-o", "10", "-p", str(s.port), "-r", "7", "127.0.0.1"]
        for _ in range(3):
            output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            assert re.search(r"\[7\]:\s+107\n", output)

    async with site(tmp_path, serial=serial) as s:
        await s.polls(1)
        await asyncio.gather(
            with_pymodbus(1, 5), with_pymodbus(2, 9), asyncio.to_thread(with_mbpoll)
        )
        await s.polls(2)
    assert all(values(it) == AB_VALUES for it in s.reports)


async def test_only_reading_functions_pass(tmp_path):
    exchanges = {
        "01 01 0000 0009": "01 01 02 ff01",
        "01 11": "01 11 02 01ff",
        "01 08 0000 a537": "01 08 0000 a537",
        "01 03 0500 0001": "01 83 02",  # the device's own refusal
        "01 03 0000 007e": "01 83 03",
        "01 06 0000 0001": "01 86 01",
        "01 05 0000 ff00": "01 85 01",
        "01 10 0000 0001 02 0001": "01 90 01",
        "01 17 0000 0001 0000 0001 02 0001": "01 97 01",
        "01 08 0001 0000": "01 88 01",  # a restart
        "01 16 0000 00f2 0025": "01 96 01",
    }
    async with site(tmp_path, serial=False, interval="1h") as s, s.client() as client:
        for request, reply in exchanges.items():
            assert await client.ask(request) == reply.replace(" ", "")
    assert {it.request.pdu[0] for it in s.wire.heard} == {1, 3, 8, 17}


async def test_with_writes_on_each_is_logged_and_sent_once(tmp_path, caplog):
    caplog.set_level("INFO")
    async with site(tmp_path, writes=True, serial=False) as s, s.client() as client:
        assert await client.ask("02 10 0003 0001 02 0009") == "021000030001"
        s.wire.fault = lambda turn: (
            faults.hang_up if turn.request.pdu[0] == 6 else faults.faultless
        )(turn)
        assert await client.ask("01 06 0000 0007") == "01860b"
    assert s.writes == ["1000030001020009", "0600000007"]
    assert re.search(
        r"127.0.0.1:\d+ wrote to unit 2: function 16, address 3, count 1 \(ok\)", caplog.text
    )
    assert "wrote to unit 1: function 6" in caplog.text


@pytest.mark.parametrize("why", ["it has left", "it has waited too long"])
async def test_a_write_that_is_no_longer_wanted_is_not_sent(tmp_path, monkeypatch, why):
    monkeypatch.setattr(conversation, "HALF_CLOSE_WITHIN", 0)
    monkeypatch.setattr(shared, "WRITE_EXPIRY", 60 if why == "it has left" else 0.05)
    async with site(tmp_path, writes=True, serial=False, interval="1h") as s, s.client() as client:
        await until(lambda: s.service.stats()["buses"]["b"]["polls"])
        s.wire.next_faults.append(faults.late(0.3))
        client.send("01 03 0000 0001")
        client.send("01 06 0000 0007")
        if why == "it has left":
            client.writer.close()
        else:
            assert [await client.reply(), await client.reply()] == ["0103020064", "018606"]
        async with s.client() as other:
            await other.ask("01 03 0000 0001")
            assert await other.ask("01 03 0000 0001") == "0103020064"
    assert s.writes == []


async def test_an_adapters_echo_confirms_no_write(tmp_path):
    async with site(tmp_path, writes=True, timeout="0.2s", interval="1h, poll: []") as s:
        s.wire.fault = faults.echo()
        async with s.client() as client:
            assert await client.ask("09 06 0000 0007") == "09860b"


async def test_a_silent_unit_gives_0b_and_scan_finds_the_others(tmp_path):
    async with site(tmp_path, timeout="0.3s", interval=1) as s, s.client() as client:
        assert await client.ask("09 03 0000 0001") == "09830b"
        assert await client.ask("00 03 0000 0001") == "00830a"
        done = await tagbridge("scan", f"127.0.0.1:{s.port}", "--units", "3,1-2")
    assert re.findall(r"unit_id: (\d+)", done.stdout) == ["1", "2"]


async def test_a_client_that_shuts_its_side_after_its_request_gets_the_reply(tmp_path, monkeypatch):
    monkeypatch.setattr(conversation, "HALF_CLOSE_WITHIN", 60)
    async with site(tmp_path, serial=False) as s, s.client() as client:
        client.send("01 03 0000 0001")
        client.writer.write_eof()
        assert (await client.reply(), await client.reader.read()) == ("0103020064", b"")


async def test_garbage_closes_that_client_alone(tmp_path, caplog):
    async with site(tmp_path, serial=False) as s, s.client() as good, s.client() as bad:
        bad.writer.write(b"GET / HTTP/1.1\r\n\r\n")
        assert await bad.reader.read() == b""
        assert await good.ask("01 03 0000 0001") == "0103020064"
    assert "does not speak Modbus TCP" in caplog.text


async def test_clients_their_queues_and_their_idle_time_are_bounded(tmp_path, monkeypatch):
    async with site(tmp_path, serial=False, interval="1h") as s:
        monkeypatch.setattr(conversation, "MAX_CLIENTS", 1)
        async with s.client() as first, s.client() as second:
            assert await second.reader.read() == b""
            for _ in range(40):
                first.send("01 03 0000 0001")
            replies = [await first.reply() for _ in range(40)]
            assert sorted(replies) == ["0103020064"] * 32 + ["018306"] * 8
            monkeypatch.setattr(conversation, "IDLE_TIME", 0.01)
            await first.ask("01 03 0000 0001")
            assert await first.reader.read() == b""


async def test_busy_clients_leave_room_for_polls_and_commands(tmp_path):
    async def hammer():
        async with s.client() as client:
            while True:
                await client.ask("02 03 0000 0001")

    def units():
        return [it.request.unit for it in s.wire.heard]

    async with site(tmp_path, serial=False) as s, asyncio.TaskGroup() as tasks:
        s.wire.turnaround = 0.004
        hammers = [tasks.create_task(hammer()) for _ in range(8)]
        await until(lambda: units().count(2) > 20)
        await s.polls(20)
        assert (await s.service.submit(Command("d", "set", "a", 100)))["status"] == "ok"
        for it in hammers:
            it.cancel()
    # The simulation measures the shares. Here, each side has had turns after the other's.
    assert len([*itertools.groupby(units())]) > 4


async def test_a_reload_moves_the_server_and_a_port_that_is_taken_stops_nothing(tmp_path, caplog):
    async with site(tmp_path, serial=False) as s:
        async with await asyncio.start_server(lambda *_: None, "127.0.0.1", 0) as other:
            port, path = other.sockets[0].getsockname()[1], tmp_path / "gateway.yaml"
            path.write_text(path.read_text().replace(f"share: {s.port}", f"share: {port}"))
            s.service.reload(load_config(path))
            await until(lambda: "cannot be shared" in caplog.text)
            assert not listening(s.port)
        await until(lambda: s.service.stats()["share"]["b"]["fault"] is None)
        async with s._replace(port=port).client() as client:
            assert await client.ask("01 03 0000 0001") == "0103020064"
