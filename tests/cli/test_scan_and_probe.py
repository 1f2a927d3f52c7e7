import asyncio
import json
import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest
import serial
from click.testing import CliRunner

from gateway.cli import main
from gateway.config import load_config
from gateway.simulator.device import SimulatedDevice, TagSimulator
from gateway.simulator.ports import PtyPort, TcpPort
from gateway.simulator.wire import Wire
from tests.support.gateways import TAGBRIDGE, tagbridge

ROOT = Path(__file__).parents[2]


@pytest.fixture
def wire():
    meter = SimulatedDevice(3)
    meter.memory["input"] = {0: 0x199A, 1: 0x4366, 2: 0x1B5B}  # 230.1, and an escape sequence
    return Wire("rtu", [meter])


@pytest.fixture
async def line(wire, tmp_path):
    async with PtyPort(wire, tmp_path / "tty") as port:
        yield port.path


async def test_what_scan_prints_is_a_configuration_that_reads(line, tmp_path):
    scan = await tagbridge("scan", "./tty", "--units", "3-4", "--parity", "E", cwd=tmp_path)
    assert scan.stdout.startswith(f"# Found unit 3 on {line} 9600 8E1.\n")
    assert scan.stderr == ""
    (tmp_path / "pasted.yaml").write_text(scan.stdout)
    read = await tagbridge("read", tmp_path / "pasted.yaml", "--json")
    assert json.loads(read.stdout) == {"unit3": {"input_0": {"value": 0x199A, "quality": "good"}}}


async def test_scan_gives_json_and_traces_through_a_converter(wire):
    async with TcpPort(wire) as port:
        options = "--framing", "rtu", "--units", "3", "--timeout", "30s", "--json", "--trace"
        scan = await tagbridge("scan", port.address, *options)
    [device] = json.loads(scan.stdout)["devices"]
    assert (device["unit_id"], device["bus"]) == (3, {"tcp": port.address, "framing": "rtu"})
    assert "> 03 03 00 00 00 01 85 E8" in scan.stderr


async def test_on_a_terminal_scan_shows_its_progress_and_says_when_nobody_answers(line):
    screen, terminal = os.openpty()
    command = [*TAGBRIDGE, "scan", line, "--units", "9", "--timeout", "10ms"]
    env = {**os.environ, "TERM": "xterm", "COLUMNS": "300"}
    done = await asyncio.to_thread(subprocess.run, command, stderr=terminal, env=env)
    os.close(terminal)
    shown = b""
    while b"No device answered" not in shown:
        shown += os.read(screen, 4096)
    os.close(screen)
    assert b"unit   9, 0 found" in shown
    assert done.returncode == 1


async def test_a_port_that_is_in_use_is_named_as_such(line, wire):
    with serial.Serial(str(line), exclusive=True):
        scan = await tagbridge("scan", line)
    assert (scan.returncode, len(wire.heard)) == (1, 0)
    assert scan.stderr == (
        f"Error: cannot open {line} 9600 8N1: "
        "it is in use by another program, such as a running tagbridge; "
        "with `share: 5020` on its bus, that one lets you in at 127.0.0.1:5020\n"
    )


async def test_probe_shows_every_decoding_and_what_it_could_not_read(line):
    probe = await tagbridge("probe", line, "--unit", 3, "--table", "input", "--count", 5)
    assert re.search(r"float32 +ABCD +CDAB +BADC +DCBA *\n.*\n0 +\S+ +230\.1 ", probe.stdout)
    assert re.search(r"2 +1B5B +7003 +0001_1011_0101_1011 +\.\[", probe.stdout)
    assert "not read: 3-4: exception 2 (illegal data address)" in probe.stdout


async def test_probe_names_the_tag_that_gives_an_expected_value(line):
    options = "--unit", 3, "--table", "input", "--count", 3, "--expect", "230,1", "--json"
    found = json.loads((await tagbridge("probe", line, *options)).stdout)
    tag = {"table": "input", "address": 0, "type": "float32", "order": "CDAB"}
    assert found["fits"][0] == {"tag": tag, "value": 230.1, "exact": True}
    assert found["registers"][1]["uint16"] == {"ABCD": 0x4366, "BADC": 0x6643}


async def test_probe_fails_with_the_cause_if_it_reads_nothing(line):
    probe = await tagbridge("probe", line, "--unit", 3, "--count", 1)
    assert probe.returncode == 1
    assert "gave nothing: exception 2 (illegal data address); try another --table" in probe.stderr


async def test_scan_leaves_out_a_unit_that_refuses_and_probe_finds_its_registers():
    meter = SimulatedDevice(3)
    meter.memory["holding"] = dict.fromkeys(range(1234, 1240), 0)

    async def run(*arguments):
        options = [port.address, "--timeout", "30s", *map(str, arguments[1:])]
        return (await asyncio.to_thread(CliRunner().invoke, main, [arguments[0], *options])).stdout

    async with TcpPort(Wire("tcp", [meter])) as port:
        scan = await run("scan", "--units", 3)
        probe = await run("probe", "--unit", 3, "--search", "--address", 1200, "--count", 50)
    assert "`--unit 3 --search`" in scan
    assert "tags" not in scan
    assert re.search(r"1234-1239 +6 +--table holding --address 1234 --count 6", probe)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("scan ./none --units 5-1", "low-high"),
        ("scan ./none --units 0-3", "broadcast"),
        ("scan ./none --units 1-300", "from 0 to 255"),
        ("scan ./none --baud 9600,fast", "must be a number"),
        ("scan ./none --parity mark", "none, even or odd"),
        ("scan ./none --data-bits 7", "RTU needs 8 data bits"),
        ("scan 127.0.0.1:1 --baud 9600", "--baud does not apply to a TCP address"),
        ("scan 127.0.0.1:70000", "host:port"),
        ("probe tcp://127.0.0.1:1", "not a URL"),
        ("probe ./none --count 5000", "need --search"),
        ("probe ./none --search --expect 1", "only lists ranges"),
        ("probe ./none --expect 230V", "without its unit"),
        ("probe ./none --expect 0.0", "zero looks the same"),
        ("probe ./none --expect 1,234", "two ways"),
        ("probe ./none --expect 1 --table coil", "holds bits"),
    ],
)
def test_a_wrong_option_is_explained(command, message):
    result = CliRunner().invoke(main, command.split())
    assert result.exit_code == 2
    assert message in result.stderr


async def test_the_walkthrough_works_as_it_is_written(tmp_path):
    page = (ROOT / "docs/getting-started/commissioning.md").read_text(encoding="utf-8")
    page = page.replace("/tmp/ttyWALK", str(tmp_path / "tty"))
    (tmp_path / "config").symlink_to(ROOT / "config")
    (tmp_path / "site.yaml").write_text(re.search(r"```yaml\n(# yaml-.*?)```", page, re.S)[1])
    devices = load_config(ROOT / "config/walkthrough.yaml").devices.values()
    shown = {}
    async with PtyPort(Wire("rtu", map(TagSimulator, devices)), tmp_path / "tty"):
        for line, name in re.findall(r"^tagbridge ((probe|check|read) .*)", page, re.M):
            done = await tagbridge(*shlex.split(line), cwd=tmp_path)
            assert (done.returncode, done.stderr) == (0, ""), line
            shown[name] = shown.get(name, "") + done.stdout
    tags = re.findall(r"first:\n.*\n.*\n\S+ +(\{.*\})", shown["probe"])
    assert tags == re.findall(r"first:\n.*\n.*\n\S+ +(\{.*\})", page) != []
    assert shown["check"].endswith("site.yaml is valid.\n")
    assert re.search(r"meter +voltage +2[23]\d\.\d+ V +good", shown["read"])
