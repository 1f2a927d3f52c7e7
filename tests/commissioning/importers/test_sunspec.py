import asyncio
import contextlib
import sys

import pytest

from gateway.action import Rejected
from gateway.commands.access import DeviceAccess
from gateway.commissioning.contact import opened
from gateway.commissioning.importers.result import ImportFailed
from gateway.commissioning.importers.sunspec import import_sunspec
from gateway.plant import Bus, Station, TcpAddress
from gateway.simulator import faults
from gateway.simulator.device import SimulatedDevice, TagSimulator, to_words
from gateway.simulator.ports import TcpPort
from gateway.simulator.wire import Wire
from tests.support.foreign import load_text
from tests.support.gateways import tagbridge

MARKER, END = [0x5375, 0x6E53], [0xFFFF, 0]


def model(number, length, **at):
    """`_3=7` puts 7 in the register at offset 3 after the header."""
    return [number, length, *(at.get(f"_{n}", 0) for n in range(length))]


COMMON = [1, 66, *to_words(b"Acme\nx: 1".ljust(132, b"\0"))]
INVERTER = model(103, 50, _1=0xFFFF, _12=1234, _13=0xFFFF, _23=5, _24=3, _36=4)
TRACKERS = model(160, 48, _2=1, _19=11, _39=22)
CONTROLS = model(123, 24, _3=1000, _21=0xFFFF)


def lay_out(unit, *models, base=40000, end=END):
    unit.memory["holding"] = dict(enumerate(sum(models, MARKER) + end, base))
    return unit


@contextlib.asynccontextmanager
async def served(*models, **where):
    unit = lay_out(SimulatedDevice(1), *models, **where)
    async with TcpPort(wire := Wire("tcp", [unit])) as port:
        yield unit, wire, Bus("b", TcpAddress(port.host, port.port), "tcp")


async def imported(bus, tmp_path):
    result = await import_sunspec(bus, Station(1, 30))
    return load_text(result.text(), tmp_path)["unit1"], result.notes


async def read(device, *tags):
    async with opened(device.bus) as link:
        samples, _ = await DeviceAccess(link, device).poll(*tags)
    return [samples[it].get("label", samples[it]["value"]) for it in tags]


@pytest.mark.parametrize(("base", "end"), [(40000, END), (0, END[:1]), (50000, END)])
async def test_points_get_their_meaning_from_the_models(tmp_path, base, end):
    async with served(COMMON, model(64999, 3), INVERTER, TRACKERS, base=base, end=end) as it:
        _, wire, bus = it
        device, notes = await imported(bus, tmp_path)
        points = [f"inverter_three_phase_{it}" for it in ("W", "WH", "St", "AphA")]
        points += ["mppt_module_1_DCW", "mppt_module_2_DCW", "mppt_module_2_DCWH"]
        assert await read(device, *points) == [123.4, 5000, "MPPT", None, 110, 220, None]
    assert {it.request.pdu[0] for it in wire.heard} == {3}
    assert notes == [f"model 64999 at {base + 70} is unknown, so its 3 registers are passed over"]
    assert set(points) <= set(device.polled)
    assert not {"common_Mn", "inverter_three_phase_W_SF"} & set(device.polled)
    assert [(device.tags[it].unit, device.tags[it].counter) for it in points[:2]] == [
        ("W", False),
        ("Wh", True),
    ]
    assert (device.tags["common_DA"].access, device.writable) == ("rw", frozenset())


async def test_groups_within_groups_repeat_as_the_device_says(tmp_path):
    curves = model(705, 13 + 2 * (10 + 3 * 2), _3=3, _4=2, _43=105)
    async with served(curves) as (_, _, bus):
        device, notes = await imported(bus, tmp_path)
        assert await read(device, "DERVoltVar_Crv_2_Pt_3_V") == [105]
    assert not notes


@pytest.mark.parametrize(
    ("odd", "kept", "gone", "note"),
    [
        (model(103, 13), "inverter_three_phase_A", "inverter_three_phase_W", "ends early"),
        (model(160, 52), "mppt_Evt", "mppt_module_1_DCW", "do not fit"),
        (model(705, 45, _3=0xFFFF, _4=0xFFFF), "DERVoltVar_Ena", "DERVoltVar_Crv_1_Pri", "not fit"),
    ],
)
async def test_the_devices_length_holds(tmp_path, odd, kept, gone, note):
    async with served(odd, CONTROLS) as (_, _, bus):
        device, notes = await imported(bus, tmp_path)
        assert await read(device, "controls_WMaxLimPct") == [100]
    assert kept in device.tags
    assert gone not in device.tags
    assert note in notes[0]


async def test_an_imported_device_can_be_simulated(tmp_path):
    async with served(INVERTER) as (unit, _, bus):
        device, _ = await imported(bus, tmp_path)
        unit.memory = TagSimulator(device).memory
        assert await read(device, "inverter_three_phase_Hz") == [pytest.approx(50, abs=1)]


async def test_a_setting_is_written_with_its_scale_factor(tmp_path):
    async with served(CONTROLS) as (unit, _, bus):
        device, _ = await imported(bus, tmp_path)
        async with opened(device.bus) as link:
            await DeviceAccess(link, device).write("controls_WMaxLimPct", 50)
    assert unit.memory["holding"][40007] == 500


@pytest.mark.parametrize("shift", [-26, -2, 2, 3, 26, 52, 200])
async def test_models_that_move_are_bad_and_are_not_written(tmp_path, shift):
    """26 puts one of the twins where the other was. The filler looks like their id."""

    def filler(length):
        return [64999, length, *[123] * length]

    async with served(filler(30), CONTROLS, CONTROLS, filler(60)) as (unit, wire, bus):
        device, _ = await imported(bus, tmp_path)
        tags = ["controls_WMaxLimPct", "controls_2_WMaxLimPct", "controls_2_WMaxLimPct_SF"]
        assert await read(device, *tags) == [100, 100, -1]
        lay_out(unit, filler(30 + shift), CONTROLS, CONTROLS, filler(60))
        assert await read(device, *tags) == [None] * 3
        async with opened(device.bus) as link:
            for tag in tags[:2]:
                with pytest.raises(Rejected, match="not in use while controls"):
                    await DeviceAccess(link, device).write(tag, 50)
    assert {it.request.pdu[0] for it in wire.heard} == {3}


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ({"base": 100}, "has no SunSpec marker"),
        ({"end": []}, "broken model chain after model 103 at 40002: reading at 40054 gave exc"),
        ({"end": [0, 0]}, "40054 holds 0"),
        ({"end": [1, 60000]}, "runs past the last address"),
    ],
)
async def test_a_broken_chain_is_told_by_its_cause(where, cause):
    async with served(INVERTER, **where) as (_, _, bus):
        with pytest.raises(ImportFailed, match=cause):
            await import_sunspec(bus, Station(1, 30))


async def test_a_device_that_stops_answering_leaves_no_output():
    async with served(INVERTER, TRACKERS) as (_, wire, bus):
        wire.fault = faults.for_address(40054, faults.hang_up)
        result = await tagbridge("import", "sunspec", str(bus.port))
    assert (result.returncode, result.stdout) == (1, "")
    assert "stopped answering after model 103 at 40002" in result.stderr


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sunspec2", None)
    with pytest.raises(ImportFailed, match=r"pip install '.\[sunspec\]'"):
        asyncio.run(import_sunspec(Bus("b", TcpAddress("127.0.0.1", 1), "tcp"), Station(1)))


async def test_a_text_that_no_request_can_hold_is_left_out(tmp_path):
    async with served(model(64411, 1000), CONTROLS) as (_, _, bus):
        device, notes = await imported(bus, tmp_path)
    assert "controls_WMaxLimPct" in device.tags
    assert "VHarA is left out, since it is too long for one request" in notes[0]
