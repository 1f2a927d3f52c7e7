"""The process as systemd sees it: its notifications (sd_notify(3)) and its log."""

import asyncio
import contextlib
import json
import os
import re
import signal
import socket
import uuid

import pytest

from gateway.cli import run, systemd
from gateway.config import load_config
from tests.support.gateways import TAGBRIDGE, GatewayProcess, write_config
from tests.support.waiting import free_port, until

PLANT = "buses: {b: {serial: absent}}\ndevices: {d: {bus: b, tags: {t: {address: 0}}}}\n"


@pytest.fixture
def path(tmp_path):
    """Neither its broker nor its serial port is there."""
    return write_config(tmp_path, PLANT, f"mqtt://127.0.0.1:{free_port()}")


@contextlib.contextmanager
def notifications(address):
    """Yields the list of what has been sent to the socket."""
    heard, loop = [], asyncio.get_running_loop()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.bind(re.sub("^@", "\0", address))
        loop.add_reader(sock, lambda: heard.extend(sock.recv(4096).decode().split("\n")))
        try:
            yield heard
        finally:
            loop.remove_reader(sock)


def states(heard):
    return [it for it in heard if it in ("READY=1", "RELOADING=1", "STOPPING=1")]


async def test_it_is_ready_with_no_broker_and_no_device_then_reloads_and_stops(path, tmp_path):
    env = {"NOTIFY_SOCKET": str(tmp_path / "n"), "WATCHDOG_USEC": "150000"}
    with notifications(env["NOTIFY_SOCKET"]) as heard:
        async with GatewayProcess(path, env=env) as gateway:
            await until(lambda: heard.count("WATCHDOG=1") >= 6)
            assert states(heard) == ["READY=1"]

            gateway.process.send_signal(signal.SIGHUP)
            await gateway.logged("reloaded")
            path.write_text("busses: {}")
            gateway.process.send_signal(signal.SIGHUP)
            await gateway.logged("not reloaded")

            assert await gateway.stop() == 0
            await until(lambda: "STOPPING=1" in heard)
    assert states(heard) == ["READY=1", *["RELOADING=1", "READY=1"] * 2, "STOPPING=1"]


async def test_a_bus_that_hangs_starves_the_watchdog_and_the_heartbeat(path, monkeypatch, caplog):
    address = f"@tagbridge-test-{uuid.uuid4()}"
    monkeypatch.setenv("NOTIFY_SOCKET", address)
    monkeypatch.setenv("WATCHDOG_USEC", "30000")
    # No device can hang a bus. A driver can, by never returning from open().
    monkeypatch.setattr(
        "gateway.bus.serial_port.SerialOpener.open", lambda *_: asyncio.Event().wait()
    )
    monkeypatch.setattr("gateway.master._STALL_MARGIN", 0.1)
    path.write_text(path.read_text().replace("absent", "absent, timeout: 1ms"))
    heartbeat = path.with_name("heartbeat")
    with notifications(address) as heard:
        serving = asyncio.create_task(run._serve(load_config(path, "run"), heartbeat))
        await until(lambda: "bus b has stopped making progress" in caplog.text)
        systemd.notify("STATUS=stalled")
        heartbeat.unlink()
        await asyncio.sleep(0.1)  # ten chances to feed it
        systemd.notify("STATUS=later")
        await until(lambda: "STATUS=later" in heard)
        serving.cancel()
        await asyncio.wait([serving])
    assert heard[-2:] == ["STATUS=stalled", "STATUS=later"]
    assert not heartbeat.exists()


@pytest.mark.parametrize(
    ("microseconds", "pid", "seconds"),
    [("60000000", os.getpid(), 60), ("60000000", 0, None), ("0", os.getpid(), None)],
    ids=["ours", "another process's", "off"],
)
def test_the_watchdog_period_comes_from_the_environment(monkeypatch, microseconds, pid, seconds):
    monkeypatch.setenv("WATCHDOG_USEC", microseconds)
    monkeypatch.setenv("WATCHDOG_PID", str(pid))
    assert systemd.watchdog_period() == seconds


async def line_about_the_port(path, *options, journal_is_stderr):
    ours, theirs = socket.socketpair()
    stream = os.fstat((theirs if journal_is_stderr else ours).fileno())
    env = {**os.environ, "JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
    with theirs:
        process = await asyncio.create_subprocess_exec(
            *TAGBRIDGE, "run", path, *options, stderr=theirs, env=env
        )
    reader, writer = await asyncio.open_connection(sock=ours)
    try:
        return await anext(line.decode() async for line in reader if b"cannot open" in line)
    finally:
        process.kill()
        await process.wait()
        writer.close()


async def test_the_journal_gets_a_priority_and_no_time(path):
    line = await line_about_the_port(path, journal_is_stderr=True)
    assert line.startswith("<3>bus b: cannot open")


async def test_a_stream_that_is_not_the_journal_gets_a_time_and_a_level(path):
    line = await line_about_the_port(path, journal_is_stderr=False)
    assert re.match(r"\d{4}-\d\d-\d\dT[\d:.]+Z ERROR +bus b: cannot open", line)


@pytest.mark.parametrize(("journal", "prefix"), [(False, ""), (True, "<3>")])
async def test_json_is_one_object_to_a_line(path, journal, prefix):
    line = await line_about_the_port(path, "--log-format", "json", journal_is_stderr=journal)
    assert line.startswith(prefix + "{")
    entry = json.loads(line.removeprefix(prefix))
    assert list(entry) == ["time", "level", "logger", "message"]
    assert entry["level"] == "error"
