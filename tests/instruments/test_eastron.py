"""The two Eastron meters, which are YAML and nothing else."""

import pytest

from gateway.simulator.device import TagSimulator
from gateway.simulator.wire import Burst
from tests.support.bench import bench
from tests.support.gateways import load_device

# The unit, then the address on the SDM120, of L1 on the SDM630, and of the SDM630's total
REGISTERS = {
    "voltage": ("V", 0, 0, None),
    "current": ("A", 6, 6, 48),
    "power": ("W", 12, 12, 52),
    "apparent_power": ("VA", 18, 18, 56),
    "reactive_power": ("var", 24, 24, 60),
    "power_factor": (None, 30, 30, 62),
    "frequency": ("Hz", 70, None, 70),
    "import_energy": ("kWh", 72, 346, 72),
    "export_energy": ("kWh", 74, 352, 74),
    "total_energy": ("kWh", 342, 358, 342),
}
SDM120 = {name: (unit, at) for name, (unit, at, _, _) in REGISTERS.items()}
SDM630 = {name: (unit, at) for name, (unit, _, _, at) in REGISTERS.items() if at is not None} | {
    f"{name}_l{phase}": (unit, at + 2 * (phase - 1))
    for name, (unit, _, at, _) in REGISTERS.items()
    for phase in (1, 2, 3)
    if at is not None
}
METERS = pytest.mark.parametrize(("model", "tags"), [("sdm120", SDM120), ("sdm630", SDM630)])


@METERS
def test_the_tags_are_those_of_the_register_table_and_read_only(tmp_path, model, tags):
    device = load_device(tmp_path, f"profile: eastron-{model}")
    assert {name: (it.unit, it.field.address) for name, it in device.tags.items()} == tags
    assert {it.access for it in device.tags.values()} == {"r"}
    assert not device.actions


@pytest.mark.parametrize(("model", "tag"), [("sdm120", "voltage"), ("sdm630", "voltage_l1")])
async def test_eastrons_example_telegram_gives_its_voltage(tmp_path, broker, model, tag):
    sent = []

    def answer(turn):
        sent.append(turn.request_frame)
        return [Burst(0, bytes.fromhex("01 04 04 43 66 33 34 1B 38"))]

    async with bench(tmp_path, broker, f"profile: eastron-{model}, poll: []") as b:
        b.wire.fault = answer
        assert (await b.mqtt.get("d", tag))["value"] == 230.20001
    assert sent == [bytes.fromhex("01 04 00 00 00 02 71 CB")]


@METERS
async def test_every_tag_is_polled_and_no_request_spans_a_gap(tmp_path, broker, model, tags):
    async with bench(tmp_path, broker, f"profile: eastron-{model}, interval: 50ms") as b:
        values = (await b.mqtt.next("d/data"))["values"]
    assert type(b.simulator) is TagSimulator
    assert {name: it["quality"] for name, it in values.items()} == dict.fromkeys(tags, "good")
    asked = {at for pdu in b.requests for at in _registers(pdu)}
    assert asked == {at + half for _, at in tags.values() for half in (0, 1)}
    assert {pdu[0] for pdu in b.requests} == {4}


@pytest.mark.parametrize("model", ["sdm120", "sdm630"])
async def test_a_meter_that_answers_for_its_gaps_takes_two_requests(tmp_path, broker, model):
    keys = f"profile: eastron-{model}, read_unlisted: true, max_gap: 40, interval: 50ms"
    async with bench(tmp_path, broker, keys) as b:
        await b.mqtt.next("d/data")
    assert len(set(b.requests)) == 2
    assert max(len(_registers(pdu)) for pdu in b.requests) <= 80


def _registers(pdu):
    start = int.from_bytes(pdu[1:3])
    return range(start, start + int.from_bytes(pdu[3:5]))
