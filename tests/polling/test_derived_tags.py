"""Formulas, counters, ranges and rounding, from a configuration through to a report."""

import json

import pytest

from gateway.codec.counters import Counters, Period
from gateway.config import ConfigError, load_config
from gateway.outputs.home_assistant.entities import entities
from gateway.outputs.sparkplug.metrics import declare
from gateway.outputs.topics.meta import describe
from gateway.polling.planner import Planner
from gateway.simulator import faults
from tests.support.consumer import Consumer
from tests.support.gateways import load_device, running, tagbridge
from tests.support.rig import rig, unit, values
from tests.support.tags import make_tag
from tests.support.waiting import until

HALVES = "high: {address: 0, internal: true}, low: {address: 40, internal: true}"
TOTAL = "total: {formula: high * 65536 + low}"
BAD = {"value": None, "quality": "bad"}


async def first_report(folder, tags, holding, **options):
    units = [unit(holding=dict.fromkeys(range(300), 0) | holding)]
    async with rig(folder, "rtu", f"interval: 1h, tags: {{{tags}}}", units=units, **options) as r:
        await until(lambda: r.reports)
    return r.reports[0].samples, r.requests


async def test_two_halves_are_read_in_one_request_and_only_the_result_is_published(tmp_path):
    samples, requests = await first_report(tmp_path, f"{HALVES}, {TOTAL}", {0: 2, 40: 5})
    assert samples == {"total": {"value": 131077, "quality": "good"}}
    assert requests == [bytes.fromhex("03 0000 0029")]


async def test_a_device_that_refuses_the_gap_is_read_in_two_requests(tmp_path, caplog):
    fault = faults.for_address(20, faults.exception(2))
    samples, _ = await first_report(tmp_path, f"{HALVES}, {TOTAL}", {0: 2, 40: 5}, fault=fault)
    assert samples["total"]["value"] == 131077
    assert "does not take the tags of the formula total in one request" in caplog.text


@pytest.mark.parametrize("dead_neighbour", [False, True])
async def test_narrowing_does_not_part_halves_that_the_device_takes_together(
    tmp_path, dead_neighbour
):
    def refuse_once_and_roll_over(turn):
        memory[10], memory[11] = 1 - memory[10], 0xFFFF - memory[11]
        return next(refusals, faults.faultless)(turn)

    memory, refusals = {9: 0, 10: 1, 11: 0}, iter([faults.exception(2)])
    tags = f"high: {{address: 10}}, low: {{address: 11}}, {TOTAL}, x: {{address: 9}}"
    tags += ", y: {address: 12}, z: {formula: total + x + y}" * dead_neighbour
    keys, units = f"interval: 0, tags: {{{tags}}}", [unit(holding=memory)]
    async with rig(tmp_path, "tcp", keys, units=units, fault=refuse_once_and_roll_over) as r:
        await until(lambda: sum(values(it)["total"] is not None for it in r.reports) > 5)
    assert {values(it)["total"] for it in r.reports} <= {65535, 65536, None}


def test_a_counter_has_one_course_for_all_polls_even_when_they_overtake_each_other():
    def check(value, began, ended):
        sample = {"value": value, "quality": "good"}
        return counters.check(tag, sample, Period(began, ended))["value"]

    counters, tag = Counters(), make_tag("counter: true")
    assert [check(100, 0, 1), check(200, 3, 4), check(150, 2, 5)] == [100, 200, 150]
    assert [check(99, 2, 6), check(150, 6, 7)] == [None, None]


async def test_check_says_which_formulas_take_several_requests(tmp_path):
    load_device(
        tmp_path, f"tags: {{{HALVES}, {TOTAL}, far: {{address: 900}}, f: {{formula: total+far}}}}"
    )
    done = await tagbridge("check", tmp_path / "gateway.yaml")
    assert "the formula f do not fit in one request" in " ".join(done.stdout.split())


def test_the_halves_stay_together_in_a_chain_that_takes_several_requests(tmp_path):
    addresses = {"a": 0, "other": 41, "high": 50, "low": 51, "z": 100}
    plain = ", ".join(f"{name}: {{address: {at}}}" for name, at in addresses.items())
    chain = "part: {formula: a + z + high * 65536}, total: {formula: part + low}"
    device = load_device(tmp_path, f"max_read: 10, tags: {{{plain}, {chain}}}")
    planner = Planner(device, [device.tags[it] for it in device.polled])
    assert ["high", "low"] in [[tag.name for tag in it.tags] for it in planner.plan.blocks]


def test_the_halves_stay_together_where_a_full_request_would_part_them(tmp_path):
    plain = ", ".join(f"t{n}: {{address: {n}}}" for n in range(12))
    device = load_device(tmp_path, f"max_read: 10, tags: {{{plain}, f: {{formula: t9 + t10}}}}")
    planner = Planner(device, [device.tags[it] for it in device.polled])
    assert planner.torn_formulas() == []


@pytest.mark.parametrize(
    ("tags", "sample"),
    [
        ("f: {formula: a + b, scale: 0.1, offset: 1}", {"value": 4.0, "quality": "good"}),
        ("f: {formula: g * 3}, g: {formula: a / 100}", {"value": 0.3, "quality": "good"}),
        (
            "f: {formula: a < b, enum: {1: less}}",
            {"value": True, "quality": "good", "label": "less"},
        ),
        ("f: {formula: g * 3 == a}, g: {formula: a / 3}", {"value": True, "quality": "good"}),
        ("f: {formula: a / (b - 20)}", BAD | {"reason": "invalid_value"}),
        ("f: {formula: a << 62}", BAD | {"reason": "invalid_value"}),
        ("f: {formula: a * 1e300 * 1e20 / 3}", BAD | {"reason": "invalid_value"}),
        ("f: {formula: a + c}, c: {address: 1, invalid: 20}", BAD | {"reason": "not_available"}),
        ("f: {formula: a, valid_when: {from: b, is: 1}}", BAD | {"reason": "not_available"}),
        ("f: {formula: a, valid_range: [11, 12]}", BAD | {"reason": "out_of_range"}),
        (
            "f: {formula: a + c}, c: {address: 1, status: {from: a, quality: uncertain}}",
            {"value": 30, "quality": "uncertain", "reason": "device_uncertain"},
        ),
        ("f: {address: 2, scale: 0.001, round: 2}", {"value": 2.68, "quality": "good"}),
        (
            "f: {formula: c}, c: {address: 2, scale: 0.1, round: 0}",
            {"value": 267.5, "quality": "good"},
        ),
        ("f: {address: 0, scale: 0.03, valid_range: [0, 0.3]}", {"value": 0.3, "quality": "good"}),
        ("f: {address: 1, valid_range: [0, 19.9]}", BAD | {"reason": "out_of_range"}),
        ("f: {address: 3, bits: [4, 11], signed: true}", {"value": -2, "quality": "good"}),
        ("f: {address: 3, bits: [4, 11]}", {"value": 254, "quality": "good"}),
        (
            "f: {address: 3, bits: [4, 11], signed: true, invalid: 0xFE}",
            BAD | {"reason": "not_available"},
        ),
    ],
)
async def test_what_is_published(tmp_path, tags, sample):
    holding = {0: 10, 1: 20, 2: 2675, 3: 0x1FE3}
    samples, _ = await first_report(
        tmp_path, f"a: {{address: 0}}, b: {{address: 1}}, {tags}", holding
    )
    assert json.dumps(samples["f"]) == json.dumps(sample)


@pytest.mark.parametrize(
    ("readings", "published"),
    [
        ([50, 0, 50, 51], [50, None, 50, 51]),
        ([50, 0, 0, 0, 0, 52], [50, None, None, None, None, 52]),
        ([50, 0, 1, 1, 2, 3], [50, None, None, None, 2, 3]),
        ([50, 5, 6, 0, 1, 2], [50, None, None, None, None, 2]),
    ],
    ids=["a glitch", "a night", "a reset", "noise, then a reset"],
)
async def test_a_counter_that_falls_is_bad_until_it_is_back_or_has_risen_twice(
    tmp_path, readings, published
):
    def next_reading(turn):
        r.memory[0] = next(coming, readings[-1])
        return faults.faultless(turn)

    tags = "interval: 1ms, tags: {c: {address: 0, counter: true}, f: {formula: c * 2}}"
    coming, units = iter(readings[1:]), [unit(holding={0: readings[0]})]
    async with rig(tmp_path, "tcp", tags, bus="timeout: 20s", units=units, fault=next_reading) as r:
        await until(lambda: len(r.reports) >= len(readings))
    expected = [{"c": it, "f": it and 2 * it} for it in published]
    assert [values(it) for it in r.reports[: len(readings)]] == expected


async def test_a_counter_is_judged_across_a_reload_and_in_a_get(tmp_path, broker):
    async with rig(tmp_path, "tcp", "poll: [], tags: {a: {address: 0}}") as r:

        def configured(interval):
            bus = f"{{tcp: '{r.port.address}', timeout: 20s}}"
            load_device(
                tmp_path, f"interval: {interval}, tags: {{c: {{address: 0, counter: true}}}}", bus
            )
            path = tmp_path / "gateway.yaml"
            path.write_text(path.read_text().replace("mqtt://127.0.0.1:1", broker.url))
            return load_config(path)

        async with Consumer(broker.port) as mqtt, running(configured("1h")) as service:
            await until(lambda: mqtt.json("d/data"))
            r.memory[0] = 0
            assert (await mqtt.get("d", "c"))["reason"] == "invalid_value"
            service.reload(configured("30min"))
            await until(lambda: len(mqtt.json("d/data")) > 1)
    assert [it["values"]["c"]["value"] for it in mqtt.json("d/data")] == [100, None]


@pytest.mark.parametrize(
    ("tags", "complaint"),
    [
        (
            "f: {formula: aa + 1}",
            "gateway.yaml:5: devices.d.tags.f.formula: uses 'aa', which is no",
        ),
        ("f: {formula: g}, g: {formula: f + a}", r"in a cycle: (f -> g -> f|g -> f -> g)"),
        ("f: {formula: f}", "in a cycle: f -> f"),
        ("f: {formula: l1-l2}, l1-l2: {address: 1}", "write `l1-l2` with those quotes"),
        ("f: {formula: s}, s: {address: 1, type: string, length: 2}", "not a number"),
        ("f: {formula: 1 + 2}", "uses no tag"),
        ("f: {formula: a, address: 1}", "does not go with a formula"),
        ("f: {formula: a, access: rw}", "read-only"),
        ("f: {formula: a}, g: {address: 1, decimals_from: f}", "itself depends"),
        ("f: {address: 1, signed: true}", "goes with `bits`"),
        ("f: {address: 1, valid_range: [2, 1]}", r"is \[low, high\]"),
        ("f: {address: 1, bit: 0, counter: true}", "does not apply to a boolean"),
        ("f: {address: 1, state_class: sum}", "must be one of"),
        ("f: {unit: V}", "address: is required"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, tags, complaint):
    with pytest.raises(ConfigError, match=complaint):
        load_device(tmp_path, f"tags: {{a: {{address: 0}}, {tags}}}")


def test_the_outputs_know_the_new_keys(tmp_path):
    tags = (
        f"{HALVES}, total: {{formula: high * 65536 + low, counter: true, device_class: water}},"
        "mean: {formula: total / 2, round: 1, unit: V, device_class: none, state_class: none},"
        "door: {formula: low > 0, device_class: door}"
    )
    device = load_device(tmp_path, f"tags: {{{tags}}}")
    meta = describe(device)["tags"]
    assert [it["type"] for it in meta.values()] == ["int64", "float64", "bool"]
    assert (meta["total"]["formula"], meta["total"]["counter"]) == ("high * 65536 + low", True)
    types = [it.datatype.name for it in declare({"d": device})["d"].values()]
    assert types == ["INT64", "DOUBLE", "BOOLEAN"]
    classes = [
        (it.platform, it.keys["device_class"], it.keys.get("state_class"))
        for it in entities(device, "b/d")
    ]
    assert classes == [
        ("sensor", "water", "total_increasing"),
        ("sensor", None, None),
        ("binary_sensor", "door", None),
    ]


async def test_a_profile_repeats_formulas(tmp_path):
    (tmp_path / "p.yaml").write_text(
        "defaults: {type: int16}\nrepeat: {to: 2, stride: 2}\n"
        "tags: {'u{n}': {address: 0}, 'i{n}': {address: 1}, 'p{n}': {formula: 'u{n} * i{n}'}}"
    )
    async with rig(tmp_path, "tcp", "profile: p.yaml, poll: ['p?']") as r:
        assert values(await r.report()) == {"p1": 100 * 101, "p2": 102 * 103}
