"""A short run of the simulation, and the proof that it repeats itself and can fail."""

import pytest

from tests.explore.guards import GUARDS, without
from tests.explore.outages import Outages
from tests.explore.scenario import Scenario


@pytest.mark.parametrize("seed", range(1, 6))
def test_the_promises_hold(seed):
    scenario = Scenario(seed, transactions=2500)
    assert scenario.run() == []
    assert scenario.faults.total() > 0
    assert scenario.audit.counts["good"] > 500


@pytest.mark.parametrize("seed", range(1, 4))
def test_every_sample_arrives_or_is_counted(seed):
    outages = Outages(seed, seconds=400)
    assert outages.run() == []
    assert outages.counts["samples"] > 100


@pytest.mark.parametrize("make", [lambda it: Scenario(it, 1000), lambda it: Outages(it, 200)])
def test_a_seed_gives_the_same_traffic_at_the_same_times(make):
    def digest(seed):
        scenario = make(seed)
        scenario.run()
        return scenario.digest

    assert digest(11) == digest(11) != digest(12)


@pytest.mark.parametrize("guard", ["sending-again", "redeliveries"])
def test_the_outages_fail_without_a_guard(guard):
    with without(guard):
        assert any(Outages(seed, seconds=300).run() for seed in range(1, 20))


@pytest.mark.parametrize("guard", ["unanswered-requests", "reading-again", "single-write"])
def test_it_fails_without_a_guard(guard):
    with without(guard):
        assert any(Scenario(seed).run() for seed in range(1, 20))


@pytest.mark.parametrize("guard", GUARDS)
def test_each_guard_is_still_where_the_simulation_looks_for_it(guard):
    for owner, name, _ in GUARDS[guard]:
        assert hasattr(owner, name)
