import asyncio
import json
import os
import socket
import subprocess
from pathlib import Path

import pytest

from gateway.config import load_config
from gateway.plant import TcpAddress
from gateway.simulator.simulated_plant import simulate_plant
from tests.support.brokers import needs
from tests.support.gateways import load_device, tagbridge, write_config
from tests.support.waiting import free_port, listening, until

TAGS = "tags: {level: {address: 1, type: float32}, speed: {address: 10, access: rw}}"


def serving(folder, bus, keys=TAGS):
    return simulate_plant({"d": load_device(folder, keys, bus)})


def only_bus(plant):
    (served,) = plant.buses.values()
    return served


async def test_a_free_path_leads_to_a_pty_for_as_long_as_it_is_served(tmp_path):
    async with serving(tmp_path, "{serial: tty}") as plant:
        assert only_bus(plant).moved_because is None
        assert (tmp_path / "tty").is_char_device()
    assert not os.path.lexists(tmp_path / "tty")
    assert not plant.folder.exists()


async def test_a_path_under_dev_is_never_made(tmp_path):
    async with serving(tmp_path, "{serial: /dev/ttyABSENT0}") as plant:
        assert not os.path.lexists("/dev/ttyABSENT0")
        assert Path(only_bus(plant).port.path).parent == plant.folder


@pytest.mark.parametrize(
    "make",
    [Path.touch, Path.mkdir, lambda path: path.symlink_to("an-unplugged-adapter")],
    ids=["file", "folder", "dangling link"],
)
async def test_whatever_is_at_the_path_stays(tmp_path, make):
    make(tmp_path / "tty")
    before = (tmp_path / "tty").lstat()
    async with serving(tmp_path, "{serial: tty}") as plant:
        assert "exists already" in only_bus(plant).moved_because
    assert (tmp_path / "tty").lstat()[:2] == before[:2]


async def test_the_link_of_a_living_simulator_stays(tmp_path):
    async with serving(tmp_path, "{serial: tty}") as first:
        async with serving(tmp_path, "{serial: tty}") as second:
            assert only_bus(second).moved_because
        assert (tmp_path / "tty").readlink().parent == first.folder


async def test_a_path_in_a_missing_folder_is_moved_with_the_cause(tmp_path):
    async with serving(tmp_path, "{serial: absent/tty}") as plant:
        assert "no such file or directory" in only_bus(plant).moved_because


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
async def test_a_loopback_address_is_listened_on(tmp_path, host):
    port = free_port()
    async with serving(tmp_path, f"{{tcp: '{host}:{port}'}}") as plant:
        assert only_bus(plant).port == TcpAddress(host, port)
        assert listening(port)
    assert not listening(port)


@pytest.mark.parametrize("host", ["192.0.2.10", "plc.example"])
async def test_any_other_address_is_moved_to_loopback(tmp_path, host):
    async with serving(tmp_path, f"{{tcp: '{host}:502'}}") as plant:
        served = only_bus(plant)
        assert served.moved_because == f"{host}:502 is not a loopback address"
        assert served.port.host == "127.0.0.1"
        assert listening(served.port.port)


async def test_a_port_in_use_is_moved(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        async with serving(tmp_path, f"{{tcp: '{address}'}}") as plant:
            assert "already in use" in only_bus(plant).moved_because


async def test_values_move(tmp_path):
    async with serving(tmp_path, "{serial: tty}") as plant:
        registers = plant.simulators["d"].memory["holding"]
        at_first = dict(registers)
        await until(lambda: registers != at_first)


async def test_a_reply_takes_its_time_on_the_line_and_follows_the_echo(tmp_path):
    request = bytes.fromhex("01 03 00 0A 00 01 A4 08")
    reply = bytes.fromhex("01 03 02 00 00 B8 44")
    loop, heard = asyncio.get_running_loop(), bytearray()
    async with serving(tmp_path, "{serial: tty, baud: 1200, echo: true}"):
        with open(os.open(tmp_path / "tty", os.O_RDWR | os.O_NOCTTY), "r+b", buffering=0) as tty:
            loop.add_reader(tty, lambda: heard.extend(tty.read(100)))
            sent_at = loop.time()
            tty.write(request)
            await until(lambda: len(heard) >= len(request + reply))
            loop.remove_reader(tty)
    assert heard == request + reply
    assert loop.time() - sent_at >= len(request + reply) * 10 / 1200


async def test_devices_with_one_unit_id_are_one_and_a_broadcast_reaches_it(tmp_path):
    path = write_config(
        tmp_path,
        """
        buses: {b: {serial: tty, baud: 115200, timeout: 20s}}
        devices:
          all:  {bus: b, broadcast: true, tags: {speed: {address: 10, access: w}}}
          pump: {bus: b, tags: {speed: {address: 10, access: rw}}}
          fan:  {bus: b, tags: {speed: {address: 500, access: rw}}}
        """,
    )
    async with simulate_plant(load_config(path).devices):
        await tagbridge("write", path, "all", "speed", "7")
        values = json.loads((await tagbridge("read", path, "--json")).stdout)
    assert values["pump"]["speed"] == {"value": 7, "quality": "good"}
    assert values["fan"]["speed"] == {"value": 0, "quality": "good"}


@needs("mbpoll")
@pytest.mark.parametrize("mode", ["tcp", "rtu"])
async def test_mbpoll_reads_and_writes(tmp_path, mode):
    port = free_port()
    bus, link = {
        "tcp": (f"{{tcp: '127.0.0.1:{port}'}}", ["-p", str(port), "127.0.0.1"]),
        "rtu": ("{serial: tty, baud: 19200}", ["-b", "19200", "-P", "none", f"{tmp_path}/tty"]),
    }[mode]

    async def mbpoll(options, *values):
        command = [
            "mbpoll",
            "-m",
            mode,
            "-a7",
            "-0",
            "-1",
            "-o10",
            *options.split(),
            *link,
            *values,
        ]
        done = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)
        return " ".join((done.stdout + done.stderr).split())

    tags = "{gain: {address: 4, type: float32, access: rw}, on: {table: coil, address: 3}}"
    async with serving(tmp_path, bus, f"unit_id: 7, tags: {tags}") as plant:
        memory = plant.simulators["d"].memory
        memory["holding"].update({4: 0x4305, 5: 0x8000})
        assert "[4]: 133.5" in await mbpoll("-t 4:float -B -r 4")
        assert "Written 1 references" in await mbpoll("-t 4:float -B -r 4", "230.1")
        assert "Written 1 references" in await mbpoll("-t 0 -r 3", "1")
        assert "Illegal data address" in await mbpoll("-t 4 -r 900")
    assert (memory["holding"], memory["coil"]) == ({4: 0x4366, 5: 0x199A}, {3: 1})
