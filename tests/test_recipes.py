"""Each recipe's YAML, taken from the page, does what the page says against a simulated device."""

import asyncio
import contextlib
import json
import re

import pytest
import yaml

from gateway.buses import Buses
from gateway.commands.command import Command
from gateway.commands.messages import parse_command
from gateway.config import load_config
from gateway.outputs.home_assistant.units import quantity
from gateway.outputs.share import ShareServers
from gateway.simulator import faults
from gateway.simulator.device import SimulatedDevice
from gateway.simulator.ports import PtyPort, TcpPort, UdpPort
from gateway.simulator.wire import Wire
from tests.support.generated_docs import ROOT
from tests.support.waiting import free_port, listening, until

PAGE = (ROOT / "docs/guides/recipes.md").read_text()
RECIPES = dict(re.findall(r"^### ([^\n]*)\n\n```yaml\n(.*?)^```", PAGE, re.S | re.M))
TRIED = []


def recipe(words):
    """Gives a test the recipe whose heading has these words, as `site`."""
    [heading] = [it for it in RECIPES if words in it]
    TRIED.append(heading)
    return pytest.mark.parametrize("site", [heading], indirect=True, ids=[""])


class Site:
    """A recipe's one device, on its running bus."""

    def __init__(self, device, port):
        self.device, self.port, self.wire = device, port, port.wire
        self.simulator = self.wire.devices[0]
        self.registers = self.simulator.memory["holding"]
        self.reports = []
        self.buses = Buses(self.reports.append)

    @property
    def writes(self):
        pdus = [it.request.pdu for it in self.wire.heard]
        return [it.hex() for it in pdus if it[0] in (5, 6, 15, 16)]

    async def poll(self, registers):
        """With these in the device: each tag's value, or the reason why it has none."""
        self.registers.update(registers)
        seen = len(self.reports) + 1  # one may be under way
        await until(lambda: self.reports[seen:], "a poll")
        return {
            name: it.get("reason", it["value"]) for name, it in self.reports[-1].samples.items()
        }

    async def set(self, tags, value):
        command = Command(self.device.name, "set", tags)
        return await self.buses.submit(parse_command(command, json.dumps(value).encode()))

    async def ask(self, port, pdu):
        """As another Modbus TCP client. Both PDUs are in hex."""
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        with contextlib.closing(writer):
            writer.write(bytes.fromhex(f"0001 0000 0006 01 {pdu}"))
            header = await reader.readexactly(7)
            return (await reader.readexactly(header[5] - 1)).hex()


@pytest.fixture
async def site(request, tmp_path):
    """Only the addresses and the pace differ from the page."""
    parsed = yaml.safe_load(RECIPES[request.param])
    [bus] = parsed.setdefault("buses", {"line1": {"tcp": ""}}).values()
    [kind] = bus.keys() & {"serial", "tcp", "udp"}
    simulator = SimulatedDevice(1)
    simulator.memory.update(holding=dict.fromkeys(range(30), 0), coil={0: 0})
    wire = Wire("rtu" if kind == "serial" else "tcp", [simulator])
    port = {
        "serial": PtyPort(wire, tmp_path / "tty"),
        "tcp": TcpPort(wire, max_connections=1),
        "udp": UdpPort(wire),
    }[kind]
    async with port, asyncio.TaskGroup() as tasks:
        bus[kind] = str(port.path) if kind == "serial" else port.address
        if "share" in bus:
            bus["share"] = free_port()
        [keys] = parsed["devices"].values()
        keys.setdefault("interval", "10ms")
        (tmp_path / "recipe.yaml").write_text(yaml.safe_dump(parsed, sort_keys=False))
        config = load_config(tmp_path / "recipe.yaml", "buses")
        assert not config.warnings
        made = Site(*config.devices.values(), port)
        shares = ShareServers(config.shares, made.buses)
        made.buses.start(config.devices, config.command_timeout, tasks)
        tasks.create_task(shares.run())
        if "share" in bus:
            await until(lambda: listening(bus["share"]), "the share")
        yield made
        shares.stop()
        await made.buses.stop()


def test_every_recipe_has_a_test():
    assert sorted(TRIED) == sorted(re.findall(r"^### (.*)", PAGE, re.M))


@recipe("drops to zero")
async def test_a_counter_never_falls_until_it_has_risen_twice(site):
    readings = [(await site.poll({1: it}))["energy"] for it in (0, 5000, 0, 5001, 10, 20, 30)]
    absent, fallen = "not_available", "invalid_value"
    assert readings == [absent, 500.0, absent, 500.1, fallen, fallen, 3.0]


@recipe("3276.7")
async def test_a_spike_is_bad(site):
    assert await site.poll({0: 32767}) == {"temperature": "out_of_range"}
    assert await site.poll({0: 1500}) == {"temperature": 150.0}


@recipe("tiny or a huge")
async def test_the_low_word_comes_first(site):
    assert await site.poll({0: 0x0000, 1: 0x4366}) == {"voltage": 230.0}


@recipe("too many decimals")
async def test_a_value_is_rounded(site):
    assert await site.poll({0: 0x4366, 1: 0x2609}) == {"voltage": 230.1}


@recipe("two halves")
async def test_two_halves_are_read_in_one_request(site):
    assert await site.poll({10: 2, 20: 5}) == {"pulses": 131077}
    assert {it.request.pdu.hex() for it in site.wire.heard} == {"03000a000b"}


@recipe("MWh")
async def test_two_units_are_added_and_a_late_carry_is_bad(site):
    assert await site.poll({0: 999, 1: 12}) == {"energy": 12999}
    assert await site.poll({0: 0}) == {"energy": "invalid_value"}
    assert await site.poll({1: 13}) == {"energy": 13000}


@recipe("sign is in another")
async def test_sign_and_size_are_joined(site):
    assert await site.poll({0: 125, 1: 1}) == {"current": -12.5}
    assert await site.poll({1: 0}) == {"current": 12.5}


@recipe("part of a register")
async def test_a_byte_is_signed(site):
    assert await site.poll({0: 0x12FB}) == {"correction": -5}


@recipe("battery level")
async def test_the_classes_replace_those_of_the_unit(site):
    tag = site.device.tags["charge"]
    assert await site.poll({0: 80}) == {"charge": 80}
    assert quantity(tag) == ("%", "battery", "measurement")
    assert quantity(tag._replace(device_class=None)).device_class is None


@recipe("clock")
async def test_a_clock_is_written_whole_or_not_at_all(site):
    assert (await site.set("year,month,day", [26, 13, 21]))["status"] == "rejected"
    assert (await site.set("year,month,day", [26, 12, 21]))["status"] == "ok"
    assert site.writes == ["100000000306001a000c0015"]


@recipe("verify_mismatch")
async def test_a_slow_value_is_waited_for_while_polls_go_on(site):
    site.simulator.write = lambda *_: None
    answer = asyncio.create_task(site.set("setpoint", 21.5))
    await until(lambda: site.writes)
    assert await site.poll({}) == {"setpoint": 0.0}
    site.registers[0] = 215
    assert {"status": "ok", "verified": True}.items() < (await answer).items()


@recipe("EEPROM")
async def test_the_same_value_is_written_once(site):
    assert "written" not in await site.set("setpoint", 21.5)
    assert {"status": "ok", "written": False}.items() < (await site.set("setpoint", 21.5)).items()
    assert site.writes == ["06000000d7"]


@recipe("Writing a coil")
async def test_a_coil_is_written_without_function_5(site):
    site.simulator.functions = {1, 15}
    assert (await site.set("pump", True))["status"] == "ok"
    assert site.simulator.memory["coil"] == {0: 1}


@recipe("watchdog")
async def test_each_command_is_one_write_and_no_more_follow(site):
    for _ in range(2):
        await site.set("power_limit", 16)
    await site.poll({})
    assert site.writes == ["0600000010"] * 2


@recipe("cannot probe")
async def test_a_serial_line_is_read_through_its_share_and_not_written(site):
    share = site.device.bus.share.listen.port
    site.registers[7] = 0x1234
    assert await site.ask(share, "03 0007 0001") == "03021234"
    assert await site.ask(share, "06 0007 0001") == "8601"
    assert await site.poll({0: 230}) == {"voltage": 230}
    assert site.writes == []


@recipe("takes one client")
async def test_two_programs_use_one_connection(site):
    assert await site.poll({0: 0x0500}) == {"power": 0x0500}
    assert await site.ask(site.device.bus.share.listen.port, "03 0000 0001") == "03020500"
    assert site.port.accepted == 1


@recipe("maker's app")
async def test_the_connection_is_free_between_polls(site):
    await until(lambda: site.reports and not site.port.connections, "the connection to close")
    assert await site.ask(site.port.port, "03 0000 0001") == "03020000"


@recipe("UDP")
async def test_a_lost_datagram_is_made_up_for_and_a_repeated_one_is_ignored(site):
    site.wire.fault = faults.twice(0.005)
    site.wire.next_faults.append(faults.silence)
    assert [await site.poll({0: it}) for it in (7, 8)] == [{"level": 7}, {"level": 8}]
    assert all(it.samples["level"]["quality"] == "good" for it in site.reports)
