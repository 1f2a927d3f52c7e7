import contextlib
import json

import pytest

from gateway.config import load_config
from gateway.modbus.framing import Frame
from gateway.simulator.random_faults import KINDS, FaultSpec, inject_faults
from gateway.simulator.simulated_plant import simulate_plant
from gateway.simulator.wire import Burst
from tests.support.gateways import tagbridge, write_config
from tests.support.waiting import free_port

READ = bytes.fromhex("03 00 00 00 04")


@contextlib.asynccontextmanager
async def wire_with(folder, *faults, bus="serial: tty"):
    text = f"""
        buses: {{b: {{{bus}, timeout: 2s}}}}
        devices:
          pump: {{bus: b, unit_id: 1, tags: &tags {{t: {{address: 0, type: int64, access: rw}}}}}}
          fan:  {{bus: b, unit_id: 2, tags: *tags}}
        """
    devices = load_config(write_config(folder, text)).devices
    async with simulate_plant(devices) as plant:
        inject_faults([*map(FaultSpec.parse, faults)], plant, devices, seed=1)
        yield plant.buses[devices["pump"].bus].wire


@pytest.mark.parametrize("kind", sorted({*KINDS} - {"sensor"}))
async def test_a_fault_strikes_only_the_device_that_is_named(tmp_path, kind):
    async with wire_with(tmp_path) as sound, wire_with(tmp_path, f"{kind}@pump") as spoilt:
        assert spoilt.answer(Frame(1, READ)) != sound.answer(Frame(1, READ))
        assert spoilt.answer(Frame(2, READ)) == sound.answer(Frame(2, READ))


async def test_a_share_of_the_replies_is_struck_and_the_seed_says_which(tmp_path):
    runs = []
    for _ in range(2):
        async with wire_with(tmp_path, "late:0.05") as wire:
            runs.append([wire.answer(Frame(1, READ))[0].delay for _ in range(1000)])
    assert runs[0] == runs[1]
    assert set(runs[0]) == {0, 3}
    assert 30 < runs[0].count(3) < 70


async def test_the_adapter_echoes_even_if_the_device_is_silent(tmp_path):
    async with wire_with(tmp_path, "silence", bus="serial: tty, echo: true") as wire:
        assert wire.answer(Frame(1, READ)) == [Burst(0, bytes.fromhex("01 03 00 00 00 04 44 09"))]


async def test_no_bit_is_flipped_where_there_is_no_checksum(tmp_path):
    async with wire_with(tmp_path, "flip", bus=f"tcp: '127.0.0.1:{free_port()}'") as wire:
        reply = bytes.fromhex("00 00 00 00 00 0B 01 03 08") + bytes(8)
        assert wire.answer(Frame(1, READ)) == [Burst(0, reply)]


async def test_a_sensor_fails_in_the_instrument_that_is_named(tmp_path):
    text = """
        buses: {b: {serial: tty, baud: 115200, timeout: 20s}}
        devices:
          old: {bus: b, unit_id: 1, profile: linax-dr3000, poll: universal_1}
          new: {bus: b, unit_id: 2, profile: linax-dr3000, poll: universal_1}
        """
    path = write_config(tmp_path, text)
    devices = load_config(path).devices
    async with simulate_plant(devices) as plant:
        inject_faults([FaultSpec.parse("sensor@old")], plant, devices, seed=None)
        values = json.loads((await tagbridge("read", path, "--json")).stdout)
    assert values["old"]["universal_1"]["reason"] == "sensor_failure"
    assert values["new"]["universal_1"]["quality"] == "good"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("silent", "did you mean 'silence'"),
        ("late:5%", "from 0 to 1"),
        ("late:2", "from 0 to 1"),
        ("late:nan", "from 0 to 1"),
        ("sensor:0.5", "takes no share"),
    ],
)
def test_a_wrong_fault_is_explained(text, message):
    with pytest.raises(ValueError, match=message):
        FaultSpec.parse(text)
