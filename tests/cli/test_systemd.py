"""The process as systemd sees it: its notifications (sd_notify(3)) and its log."""

import asyncio
import contextlib
import json
import os
import re
import signal
import socket
import stat
import uuid

import pytest
from click.testing import CliRunner

from gateway.cli import control, main, run, systemd
from gateway.cli.options import load_or_exit
from gateway.config import load_config
from gateway.mqtt.state_lock import StateLock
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


async def test_a_stop_during_a_reload_is_clean_whatever_signals_follow(path, tmp_path):
    table, address = tmp_path / "tags.csv", str(tmp_path / "n")
    os.mkfifo(table)  # writing to it waits for the reload, which then has seconds of work
    rows = "".join(f"f{n},,t * {n}\n" for n in range(20_000))
    with notifications(address) as heard:
        async with GatewayProcess(path, env={"NOTIFY_SOCKET": address}) as gateway:
            process = gateway.process
            await until(lambda: "READY=1" in heard)
            path.write_text(path.read_text().replace("bus: b,", "bus: b, tags_file: tags.csv,"))
            process.send_signal(signal.SIGHUP)
            await asyncio.to_thread(table.write_text, f"name,address,formula\n{rows}")
            await asyncio.sleep(0.3)
            while process.poll() is None:
                process.send_signal(signal.SIGTERM)
                process.send_signal(signal.SIGHUP)
                await asyncio.sleep(0.005)
            assert process.returncode == 0


async def test_systemd_hears_of_no_reload_once_the_stop_has_begun(path, tmp_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "n"))
    with notifications(os.environ["NOTIFY_SOCKET"]) as heard:
        serving = asyncio.create_task(run._serve(load_config(path, "run"), None))
        await until(lambda: "READY=1" in heard)
        signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGHUP)
        await serving
        systemd.notify("STATUS=ended")
        await until(lambda: "STATUS=ended" in heard)
    assert states(heard) == ["READY=1", "STOPPING=1"]


@contextlib.asynccontextmanager
async def in_process(path, control_socket):
    task = asyncio.create_task(run._serve(load_config(path, "run"), None, control_socket))
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


async def reload(control_socket):
    """The exit status of `tagbridge reload`."""
    try:
        await asyncio.to_thread(control.reload.callback, control_socket, quiet=False)
    except SystemExit as ended:
        return ended.code
    return 0


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("address: 0", "address: '${ABSENT}'", "the environment variable ABSENT is not set"),
        ("id: test, ", "", "gateway.id: is required to run"),
        ("id: test", "id: taken", "another gateway with the id taken"),
    ],
    ids=["a variable that it lacks", "no id", "another's state"],
)
async def test_a_reload_fails_when_the_running_gateway_refuses(path, capsys, old, new, problem):
    address, good = path.with_name("c"), path.read_text()
    other = StateLock(path.with_name("state"), "taken")
    assert other.acquire()
    async with in_process(path, address):
        await until(address.exists)
        path.write_text(good.replace(old, new))
        assert await reload(address) == 2
        assert problem in capsys.readouterr().err
        path.write_text(good)
        assert await reload(address) == 0
    other.release()


async def test_a_file_that_cannot_be_read_to_its_end_holds_up_no_later_reload(
    path, monkeypatch, capsys
):
    address, table, good = path.with_name("c"), path.with_name("tags.csv"), path.read_text()
    os.mkfifo(table)  # as on a network drive that has hung
    async with in_process(path, address):
        await until(address.exists)
        path.write_text(good.replace("bus: b,", "bus: b, tags_file: tags.csv,"))
        with monkeypatch.context() as patch:
            patch.setattr(run, "_LONGEST_READ", 0.1)
            assert await reload(address) == 2
        assert "was not read within" in capsys.readouterr().err
        await asyncio.to_thread(table.write_text, "")
        path.write_text(good)
        assert await reload(address) == 0


async def test_a_gateway_that_waits_for_another_is_not_ready_even_after_a_hangup(
    path, monkeypatch, caplog, capsys
):
    address = path.with_name("c")
    monkeypatch.setenv("NOTIFY_SOCKET", str(path.with_name("n")))
    other = StateLock(path.with_name("state"), "test")
    assert other.acquire()
    with notifications(os.environ["NOTIFY_SOCKET"]) as heard:
        async with in_process(path, address):
            await until(lambda: "waiting for it to stop" in caplog.text)
            signal.raise_signal(signal.SIGHUP)
            assert await reload(address) == 1
            assert "cannot reach a gateway" in capsys.readouterr().err
            await asyncio.sleep(0.1)
            assert heard == []
            other.release()
            await until(lambda: "READY=1" in heard)
            assert await reload(address) == 0


async def test_a_request_during_a_reload_is_answered_by_the_next_one(tmp_path):
    reloads, address = control.Reloads(), tmp_path / "c"
    async with reloads.listening(address):
        first = asyncio.create_task(reload(address))
        await reloads.wait()
        second = asyncio.create_task(reload(address))
        await reloads._asked.wait()
        reloads.answer([])
        await reloads.wait()
        reloads.answer(["wrong"])
        assert (await first, await second) == (0, 2)


async def test_the_socket_is_private_and_replaces_only_a_dead_one(tmp_path, caplog):
    address, file = tmp_path / "c", tmp_path / "f"
    for _ in range(2):
        async with control.Reloads().listening(address):
            assert stat.S_IMODE(address.stat().st_mode) == 0o600
    assert not caplog.text

    file.write_text("mine")
    async with (
        control.Reloads().listening(address),
        control.Reloads().listening(address),
        control.Reloads().listening(file),
    ):
        assert caplog.text.count("only SIGHUP reloads") == 2
    assert file.read_text() == "mine"


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("A=b", "b"),
        ("A=", ""),
        ("  A = b c \t\n", "b c"),
        ("A=a\n#A=b\n; A=c\nexport A=d", "a"),
        ("A=a\nA=b", "b"),
        ("A=it's #1 $B", "it's #1 $B"),
        ("A='b \\ \"\nC=d'", 'b \\ "\nC=d'),
        (r'A="\"\$\\\n" ', r'"$\\n'),
        ("A=b\\\nc\\ ", "bc "),
    ],
)
def test_an_environment_file_is_read_as_systemd_reads_it(text, value):
    assert systemd.parse_environment(text) == {"A": value}


def test_check_takes_the_environment_file_and_run_leaves_it_to_systemd(path, capsys):
    path.write_text(path.read_text().replace("address: 0", "address: '${AT}'"))
    path.with_name("environment").write_text("AT=7\n")

    def invoke(*arguments, at=None):  # the runner puts the variable back as it was
        return CliRunner().invoke(main, [*arguments, str(path)], env={"AT": at})

    assert '"address": 7' in invoke("check", "--json").output
    assert '"address": 8' in invoke("check", "--json", at="8").output
    with pytest.raises(SystemExit):
        load_or_exit(path, "run")
    assert "AT is not set" in capsys.readouterr().err


def test_a_bad_start_is_errors_in_the_journal(path, monkeypatch, capsys):
    monkeypatch.setattr("gateway.cli.logs._stderr_is_the_journal", lambda: True)
    path.write_text("busses: {}")
    with pytest.raises(SystemExit):
        load_or_exit(path, "run")
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) > 1
    assert all(it.startswith(f"<3>{path}:1: ") for it in lines)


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
