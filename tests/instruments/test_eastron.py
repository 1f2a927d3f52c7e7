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
# The other values, by the references that Eastron's protocol sheets print: 30001 is address 0.
SHARED = {
    30077: "import_reactive_energy kvarh, export_reactive_energy kvarh",
    30085: "power_demand W, max_power_demand W",
    30345: "total_reactive_energy kvarh",
}
MORE = {
    "sdm120": {
        30037: "phase_angle °",
        30089: "import_power_demand W, max_import_power_demand W",
        30093: "export_power_demand W, max_export_power_demand W",
        30259: "current_demand A",
        30265: "max_current_demand A",
    },
    "sdm630": {
        30037: "phase_angle_l# °, average_voltage V",
        30047: "average_current A",
        30067: "phase_angle °",
        30081: "apparent_energy kVAh, ampere_hours Ah",
        30101: "apparent_power_demand VA, max_apparent_power_demand VA",
        30105: "neutral_current_demand A, max_neutral_current_demand A",
        30201: "line_voltage_l1_l2 V, line_voltage_l2_l3 V, line_voltage_l3_l1 V",
        30207: "average_line_voltage V",
        30225: "neutral_current A",
        30235: "voltage_thd_l# %, current_thd_l# %",
        30249: "average_voltage_thd %, average_current_thd %",
        30255: "negated_power_factor",
        30259: "current_demand_l# A, max_current_demand_l# A",
        30335: "line_voltage_thd_l1_l2 %, line_voltage_thd_l2_l3 %, line_voltage_thd_l3_l1 %",
        30341: "average_line_voltage_thd %",
        30365: "import_reactive_energy_l# kvarh, export_reactive_energy_l# kvarh",
        30377: "total_reactive_energy_l# kvarh",
    },
}
METERS = pytest.mark.parametrize(("model", "tags"), [("sdm120", SDM120), ("sdm630", SDM630)])


@METERS
def test_the_tags_are_those_of_the_register_table_and_read_only(tmp_path, model, tags):
    device = load_device(tmp_path, f"profile: eastron-{model}")
    assert {name: (it.unit, it.field.address) for name, it in device.tags.items()} == tags | _more(
        model
    )
    assert set(device.polled) == tags.keys()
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
async def test_the_everyday_set_is_polled_and_no_request_spans_a_gap(tmp_path, broker, model, tags):
    async with bench(tmp_path, broker, f"profile: eastron-{model}, interval: 50ms") as b:
        values = (await b.mqtt.next("d/data"))["values"]
    assert type(b.simulator) is TagSimulator
    assert {name: it["quality"] for name, it in values.items()} == dict.fromkeys(tags, "good")
    asked = {at for pdu in b.requests for at in _registers(pdu)}
    assert asked <= {at + half for _, at in (tags | _more(model)).values() for half in (0, 1)}
    assert {pdu[0] for pdu in b.requests} == {4}


@pytest.mark.parametrize("model", ["sdm120", "sdm630"])
async def test_a_meter_that_answers_for_its_gaps_takes_two_requests(tmp_path, broker, model):
    keys = f"profile: eastron-{model}, read_unlisted: true, max_gap: 40, interval: 50ms"
    async with bench(tmp_path, broker, keys) as b:
        await b.mqtt.next("d/data")
    assert len(set(b.requests)) == 2
    assert max(len(_registers(pdu)) for pdu in b.requests) <= 80


@METERS
async def test_every_value_can_be_polled(tmp_path, broker, model, tags):
    keys = f"profile: eastron-{model}, poll: ['*'], interval: 50ms"
    async with bench(tmp_path, broker, keys, "tcp") as b:
        values = (await b.mqtt.next("d/data"))["values"]
    qualities = {name: it["quality"] for name, it in values.items()}
    assert qualities == dict.fromkeys(tags | _more(model), "good")
    assert max(len(_registers(pdu)) for pdu in b.requests) <= 80


async def test_on_three_wires_the_voltages_are_those_between_the_phases(tmp_path, broker):
    async with bench(tmp_path, broker, "profile: eastron-sdm630, poll: []", "tcp") as b:
        b.simulator.memory["input"] |= dict.fromkeys(range(6), 0) | {0xC8: 0x43C8, 0xC9: 0}
        assert (await b.mqtt.get("d", "voltage_l1"))["value"] == 0
        assert (await b.mqtt.get("d", "line_voltage_l1_l2"))["value"] == 400


def test_a_tag_that_a_file_added_before_the_profile_had_it_is_still_polled(tmp_path):
    tags = "{total_reactive_energy: {table: input, address: 344, type: float32}}"
    device = load_device(tmp_path, f"profile: eastron-sdm120, tags: {tags}")
    assert "total_reactive_energy" in device.polled


def _more(model):
    """A row's values follow each other, and `#` stands for the three phases."""
    tags = {}
    for reference, row in (SHARED | MORE[model]).items():
        at = reference - 30001
        for name, _, unit in (it.partition(" ") for it in row.split(", ")):
            for phase in "123" if "#" in name else "1":
                tags[name.replace("#", phase)] = unit or None, at
                at += 2
    return tags


def _registers(pdu):
    start = int.from_bytes(pdu[1:3])
    return range(start, start + int.from_bytes(pdu[3:5]))
