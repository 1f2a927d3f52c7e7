"""A short run of the simulation, and the proof that it repeats itself and can fail."""

import pytest

from tests.explore.guards import GUARDS, without
from tests.explore.scenario import Scenario


@pytest.mark.parametrize("seed", range(1, 9))
def test_the_promises_hold(seed):
    scenario = Scenario(seed, transactions=2500)
    assert scenario.run() == []
    assert scenario.faults.total() > 0
    assert scenario.audit.counts["good"] > 500


def test_a_seed_gives_the_same_traffic_at_the_same_times():
    def digests(seed):
        scenario = Scenario(seed, transactions=1000)
        scenario.run()
        return [it.digest for it in scenario.lines.values()]

    assert digests(11) == digests(11) != digests(12)


@pytest.mark.parametrize("guard", ["unanswered-requests", "reading-again", "single-write"])
def test_it_fails_without_a_guard(guard):
    with without(guard):
        assert any(Scenario(seed).run() for seed in range(1, 20))


@pytest.mark.parametrize("guard", GUARDS)
def test_each_guard_is_still_where_the_simulation_looks_for_it(guard):
    for owner, name, _ in GUARDS[guard]:
        assert hasattr(owner, name)
