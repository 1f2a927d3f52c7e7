import contextlib
import os
import termios

import pytest

from gateway.commissioning import proposal
from gateway.commissioning.scan import Location, scan_bus
from gateway.config import load_config
from gateway.plant import Bus, SerialLine, TcpAddress
from gateway.simulator import faults
from gateway.simulator.device import SimulatedDevice
from gateway.simulator.ports import PtyPort, TcpPort
from gateway.simulator.wire import Burst, Wire, faultless

TIMEOUT = 0.1
#: Where every unit answers, a long timeout costs nothing.
AMPLE = 30


def device(unit, table="holding", address=0):
    made = SimulatedDevice(unit)
    made.memory[table][address] = 1
    return made


@contextlib.asynccontextmanager
async def bus_to(wire, folder):
    if wire.framing == "tcp":
        async with TcpPort(wire) as port:
            yield Bus("net1", TcpAddress(port.host, port.port), "tcp")
    else:
        async with PtyPort(wire, folder / "tty #1") as port:
            yield Bus("line1", SerialLine(str(port.path), 115200), wire.framing)


async def scan(bus, units, timeout=TIMEOUT):
    return await scan_bus(bus, units, Location(), timeout, lambda *_: None)


@pytest.mark.parametrize("framing", ["rtu", "ascii", "tcp"])
async def test_it_finds_the_units_by_reading_and_proposes_a_valid_configuration(tmp_path, framing):
    wire = Wire(framing, [device(2), device(3, "input"), device(4, address=1000)])
    async with bus_to(wire, tmp_path) as bus:
        found = await scan(bus, range(1, 6))
    assert {it.request.pdu[0] for it in wire.heard} == {3, 4}

    (tmp_path / "pasted.yaml").write_text(proposal.configuration(found, TIMEOUT))
    devices = load_config(tmp_path / "pasted.yaml").devices.values()
    assert [(it.bus, it.station.unit_id, *it.tags) for it in devices] == [
        (bus, 2, "holding_0"),
        (bus, 3, "input_0"),
        (bus, 4, "holding_1000"),
    ]


@pytest.mark.parametrize("code", [0x0A, 0x0B])
async def test_a_converter_that_reaches_nobody_is_no_device(tmp_path, code):
    wire = Wire("tcp", [])
    wire.fault = faults.exception(code)
    async with bus_to(wire, tmp_path) as bus:
        found = await scan(bus, range(1, 4), AMPLE)
    assert found.found == {}
    assert [*proposal.hints([found])] == [
        "A converter answered, but no device behind it. Check its serial side."
    ]


async def test_a_tcp_device_that_answers_to_every_id_is_proposed_once(tmp_path):
    async with bus_to(Wire("tcp", map(device, range(1, 41))), tmp_path) as bus:
        found = await scan(bus, range(1, 41), AMPLE)
    assert [it.unit_id for it in proposal.devices(found)] == [1]


async def test_a_device_that_hangs_up_on_other_ids_is_still_found(tmp_path):
    wire = Wire("tcp", [device(3)])
    wire.fault = faults.for_unit(3, faultless, others=faults.hang_up)
    async with bus_to(wire, tmp_path) as bus:
        assert list((await scan(bus, range(1, 5), AMPLE)).found) == [3]


async def test_garbled_replies_give_a_hint_and_no_device(tmp_path):
    wire = Wire("rtu", [device(2)])
    wire.fault = faults.flipped_bit(3)
    async with bus_to(wire, tmp_path) as bus:
        found = await scan(bus, [2])
    assert found.found == {}
    assert next(proposal.hints([found])).startswith("Garbled replies from unit 2")


async def test_a_unit_that_answers_in_the_next_ones_turn_is_asked_again(tmp_path):
    wire = Wire("rtu", [device(1), device(2)])
    held = []
    wire.next_faults += [
        lambda turn: held.append(Burst(0, turn.reply_frame)) or [],
        lambda turn: held + faultless(turn),
    ]
    async with bus_to(wire, tmp_path) as bus:
        found = await scan(bus, [1, 2], timeout=0.3)
    assert list(found.found) == [1, 2]
    assert found.found[1].slow
    assert "timeout: 1.5s" in proposal.configuration(found, 0.3)


async def test_an_adapters_echo_is_no_device_and_goes_into_the_configuration(tmp_path):
    wire = Wire("rtu", [device(2)])
    wire.fault = faults.echo()
    async with bus_to(wire, tmp_path) as bus:
        found = await scan(bus, [1, 2, 3])
    assert list(found.found) == [2]
    assert "echo: true" in proposal.configuration(found, TIMEOUT)


async def test_the_baud_rate_that_reaches_the_most_devices_is_proposed(tmp_path):
    wire = Wire("rtu", [device(1), device(2), device(3)])
    speeds = {1: termios.B9600, 2: termios.B19200, 3: termios.B19200}
    async with PtyPort(wire, tmp_path / "tty") as port:
        with open(os.open(port.path, os.O_RDONLY | os.O_NOCTTY)) as pty:
            wire.fault = lambda turn: (
                faultless(turn) if termios.tcgetattr(pty)[4] == speeds[turn.request.unit] else []
            )
            buses = [Bus("b", SerialLine(str(port.path), it), "rtu") for it in (9600, 19200)]
            results = [await scan(bus, [1, 2, 3], timeout=0.2) for bus in buses]
    assert proposal.best(results).bus.port.baud == 19200
    assert f"Left out: unit 1, at {port.path} 9600 8N1." in "".join(proposal.hints(results))
