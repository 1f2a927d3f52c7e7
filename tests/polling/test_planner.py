import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.modbus.errors import BadReply, ExceptionReply, NoReply
from gateway.modbus.server import parse_query
from gateway.plant import Dialect, Station
from gateway.polling.health import Health
from gateway.polling.load import expected_load
from gateway.polling.planner import Planner
from gateway.polling.reading import Reading
from tests.support.tags import SERIAL, TCP, make_device


def planner_for(tags, **options):
    device = replace(make_device(tags, **options), station=Station(1, retries=0))
    return Planner(device, [device.tags[name] for name in device.polled])


def at(*addresses):
    return {f"t{it}": f"address: {it}" for it in addresses}


def asked(request):
    query = parse_query(request.pdu)
    return query.address, query.count


def requests_of(planner):
    return [asked(block.request) for block in planner.plan.blocks]


def poll(planner, answer, now=0.0, pause=0.0):
    """Run one poll against `answer(addresses)`, and return its samples and its requests."""
    health = Health("d", [planner])
    health.state = "online"
    reading, sent = Reading(planner, health, lambda: now, math.inf, lambda cost: pause), []
    while reading.request:
        sent.append(asked(reading.request))
        reply = answer(range(sent[-1][0], sum(sent[-1])))
        if isinstance(reply, list):
            reply = b"".join(it.to_bytes(2, signed=True) for it in reply)
        reading.take(reply)
    return reading.outcome.decode(), sent


def holes(*missing, code=2):
    """Each register holds its own address."""
    return lambda span: ExceptionReply(code) if set(span) & set(missing) else list(span)


def values(samples):
    return {name: it["value"] for name, it in samples.items()}


KINDS = {"": 1, ", type: float32": 2, ", type: uint64": 4, ", bit: 3": 1, ", table: input": 1}
KINDS[", table: coil"] = 1
layouts = st.lists(st.tuples(st.integers(0, 300), st.sampled_from(list(KINDS))), min_size=1)


@given(layouts, st.integers(4, 125), st.none() | st.integers(0, 20), st.sampled_from([SERIAL, TCP]))
def test_every_tag_is_read_whole_once_and_within_the_limits(layout, max_read, max_gap, bus):
    tags = {f"t{n}": f"address: {address}{kind}" for n, (address, kind) in enumerate(layout)}
    dialect = Dialect(max_read=max_read, max_read_bits=max_read, max_gap=max_gap)
    covered = []
    for block in planner_for(tags, bus=bus, dialect=dialect).plan.blocks:
        address, count = asked(block.request)
        used = sorted({n for it in block.tags for n in range(it.field.address, it.field.end)})
        assert count <= max_read
        assert (used[0], used[-1]) == (address, address + count - 1)
        if max_gap is not None:
            assert all(used[n + 1] - used[n] - 1 <= max_gap for n in range(len(used) - 1))
        functions = {{"holding": 3, "input": 4, "coil": 1}[it.field.table] for it in block.tags}
        assert functions == {block.request.pdu[0]}
        covered += [it.name for it in block.tags]
    assert sorted(covered) == sorted(tags)


@given(st.sets(st.integers(0, 60), min_size=1), st.integers(1, 20))
def test_no_plan_has_fewer_requests(addresses, max_read):
    ordered = sorted(addresses)
    fewest = [0]  # for each leading part of the addresses, by trying every last request
    for last in ordered:
        fewest.append(
            1 + min(n for n, it in zip(fewest, ordered, strict=False) if last - it < max_read)
        )
    assert (
        len(planner_for(at(*ordered), dialect=Dialect(max_read=max_read)).plan.blocks) == fewest[-1]
    )


def test_a_gap_is_spanned_when_that_is_cheaper_than_another_request():
    # At 9600 baud, a request costs 13 characters, 7 of silence and about 5 of turnaround.
    assert requests_of(planner_for(at(0, 13), bus=SERIAL)) == [(0, 14)]
    assert requests_of(planner_for(at(0, 14), bus=SERIAL)) == [(0, 1), (14, 1)]
    assert requests_of(planner_for(at(0, 124, 125))) == [(0, 125), (125, 1)]


def test_a_write_only_address_is_never_read_in_passing():
    assert requests_of(planner_for({**at(0, 2), "w": "address: 1, access: w"})) == [(0, 1), (2, 1)]


def test_only_listed_addresses_are_spanned_where_others_are_not_promised():
    options = {"dialect": Dialect(read_unlisted=False), "polled": ["t0", "t2", "t4"]}
    assert requests_of(planner_for(at(0, 1, 2, 4), **options)) == [(0, 3), (4, 1)]


def test_a_hole_is_found_once_and_costs_no_tag():
    planner = planner_for(at(74, 76, 77))
    assert values(poll(planner, holes(75))[0]) == {"t74": 74, "t76": 76, "t77": 77}
    assert poll(planner, holes(75), now=1)[1] == [(74, 1), (76, 2)]
    assert poll(planner, holes(), now=4000)[1] == [(74, 4)]


def test_a_guilty_tag_rests_and_is_merged_again_when_it_returns():
    planner = planner_for(at(*range(10)))
    samples, _ = poll(planner, holes(6))
    assert samples.pop("t6") == {"value": None, "quality": "bad", "reason": "exception", "code": 2}
    assert values(samples) == {f"t{n}": n for n in range(10) if n != 6}
    tries = [now for now in range(1, 300) if (6, 1) in poll(planner, holes(6), now)[1]]
    assert tries == [2, 6, 14, 30, 62, 122, 182, 242]
    assert poll(planner, holes(), now=400)[0]["t6"]["value"] == 6
    assert poll(planner, holes(), now=401)[1] == [(0, 10)]


@given(st.sets(st.integers(0, 40), min_size=1), st.sets(st.integers(0, 40)), st.integers(1, 50))
def test_only_the_guilty_are_bad_whatever_the_device_refuses(addresses, missing, buffer):
    def answer(span):
        return ExceptionReply(4) if len(span) > buffer else holes(*missing)(span)

    planner = planner_for(at(*addresses), dialect=Dialect(narrow_on=frozenset({2, 3, 4})))
    expected = {f"t{n}": None if n in missing else n for n in addresses}
    assert values(poll(planner, answer)[0]) == expected
    samples, sent = poll(planner, answer, now=1)
    assert values(samples) == expected
    refused = [it for it in sent if not isinstance(answer(range(it[0], sum(it))), list)]
    assert len(refused) == (addresses <= missing)


def test_other_failures_narrow_nothing():
    planner = planner_for(at(0, 1))
    samples, sent = poll(planner, holes(0, code=4))
    assert (sent, {it["code"] for it in samples.values()}) == ([(0, 2)], {4})


SCALED = {"power": "address: 0, type: int16, exponent_from: sf", "sf": "address: 40, type: int16"}


def test_a_value_and_its_scale_share_a_request_even_across_a_costly_gap():
    planner = planner_for(SCALED, bus=SERIAL, polled=["power"])
    for value, exponent in [(5000, -1), (500, 0)]:
        samples, sent = poll(planner, lambda span, v=value, e=exponent: [v, *[0] * 39, e])
        assert (values(samples), sent) == ({"power": 500}, [(0, 41)])


@pytest.mark.parametrize(
    ("replies", "expected"),
    [
        ([[-1], [5000], [-1]], {"value": 500, "quality": "good"}),
        ([[-1], [500], [0]], {"value": None, "quality": "bad", "reason": "invalid_value"}),
        ([[0], [500], BadReply("")], {"value": None, "quality": "bad", "reason": "bad_reply"}),
    ],
)
@pytest.mark.parametrize("polled", [["power"], ["power", "sf"]])
def test_a_distant_scale_is_read_before_and_after(replies, expected, polled):
    planner = planner_for(SCALED, dialect=Dialect(max_gap=0), polled=polled)
    answers = iter(replies)
    samples, sent = poll(planner, lambda span: next(answers))
    assert sent == [(40, 1), (0, 1), (40, 1)]
    assert (samples["power"], sorted(samples)) == (expected, polled)


def test_a_hole_between_a_value_and_its_scale_parts_them():
    planner = planner_for(SCALED, polled=["power"])
    samples, _ = poll(planner, lambda span: ExceptionReply(2) if 20 in span else [2])
    assert values(samples) == {"power": 200}


@given(st.lists(st.tuples(st.integers(0, 99), st.integers(0, 30)), min_size=1), st.integers(1, 99))
def test_dependent_tags_get_their_own_source_in_any_plan(pairs, max_read):
    tags = {f"s{source}": f"address: {source}" for _, source in pairs}
    tags |= {f"v{n}": f"address: {a}, decimals_from: s{s}" for n, (a, s) in enumerate(pairs)}
    expected = {f"v{n}": float(f"{a}e-{s}") for n, (a, s) in enumerate(pairs)}
    planner = planner_for(tags, dialect=Dialect(max_read=max_read), polled=list(expected))
    samples, sent = poll(planner, holes())
    assert values(samples) == expected
    assert max(count for _, count in sent) <= max_read


def test_the_expected_load_is_the_time_on_the_wire():
    # 8 + 49 characters, twice 3.5 of silence, and 5 ms: 71.7 ms for each second.
    device = make_device(at(*range(10), *range(12, 22)), bus=SERIAL)
    assert expected_load([device]) == pytest.approx(0.0717, abs=1e-4)


def ignoring(*missing):
    return lambda span: NoReply("") if set(span) & set(missing) else list(span)


def test_a_device_that_ignores_reads_over_any_gap_costs_one_timeout_until_all_is_good():
    planner = planner_for(at(*range(0, 40, 2)))
    samples, sent = poll(planner, ignoring(*range(1, 40, 2)), pause=1000)
    assert values(samples) == {f"t{n}": n for n in range(0, 40, 2)}
    assert sum(count > 1 for _, count in sent) <= 2  # and the first try at joining two again


@pytest.mark.parametrize("device", [holes, ignoring])
def test_a_hole_between_a_scale_and_all_its_values_is_found_once(device):
    tags = {"s": "address: 0", "plain": "address: 20"}
    tags |= {f"v{n}": f"address: {n}, decimals_from: s" for n in range(10, 20)}
    planner = planner_for(tags)
    right = {"s": 0, "plain": 20} | {f"v{n}": n for n in range(10, 20)}
    for now in range(0, 300, 10):
        assert values(poll(planner, device(5), now, pause=60)[0]) == right


def test_a_dead_register_beside_a_scale_costs_no_other_tag_of_that_scale():
    tags = {"s": "address: 1", "near": "address: 2, decimals_from: s"}
    planner = planner_for(tags | {"far": "address: 1000, decimals_from: s"})
    assert values(poll(planner, holes(2))[0]) == {"s": 1, "near": None, "far": 100}


@pytest.mark.parametrize("whole_only", [False, True])
@pytest.mark.parametrize("refusals", [3, 60, 1000])
def test_a_device_that_refused_all_while_it_started_is_soon_read_in_one_request(
    refusals, whole_only
):
    planner, left = planner_for(at(*range(100))), iter(range(refusals))

    def starting(span):
        refuses = next(left, None) is not None or (whole_only and len(span) < 100)
        return ExceptionReply(2) if refuses else list(span)

    poll(planner, starting)
    left = iter(())
    poll(planner, starting, now=60)
    assert poll(planner, starting, now=61)[1] == [(0, 100)]


def test_hundreds_of_refused_tags_are_retried_a_few_at_a_time():
    planner = planner_for(at(*range(110)))
    poll(planner, holes(*range(10, 110)))
    samples, sent = poll(planner, holes(*range(10, 110)), now=10, pause=1)
    assert (samples["t9"]["value"], samples["t10"]["code"]) == (9, 2)
    assert len(sent) < 12
