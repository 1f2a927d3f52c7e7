"""The deterministic simulation. `make explore` starts a long run; the test suite has a short one.

Each seed gives one plant and one history, the same on every machine.
"""

import argparse
import logging
import multiprocessing
import os
import sys
import time
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.explore.guards import BROKER_GUARDS, GUARDS, without
from tests.explore.outages import Outages
from tests.explore.scenario import Scenario

PARTS = {"buses": Scenario, "outages": Outages}
_LEAST_FAULTED = 0.05


class Outcome(NamedTuple):
    seed: int
    violations: list
    counts: Counter
    faults: Counter


def explore(seed, part="buses", guard=None):
    scenario = PARTS[part](seed)
    with without(guard):
        violations = scenario.run()
    counts = scenario.counts + Counter(seconds=int(scenario.world.now))
    return Outcome(seed, violations, counts, scenario.faults)


def replay(seed, part, guard, lines):
    """Shows the traffic that led to the first violation."""
    scenario = PARTS[part](seed, transcript=lines)
    violate = scenario.audit.violate

    def show(*what):
        if not scenario.audit.violations:
            for when, event in scenario.transcript:
                print(f"{when:11.4f} {event}")
        violate(*what)

    scenario.audit.violate = show
    with without(guard):
        violations = scenario.run()
    print(*scenario.describe(), *violations[:5], f"{len(violations)} violations", sep="\n")
    return bool(violations)


def long_run(first_seed, part, guard, jobs, unit, wanted):
    """Until the count of `unit` is what is `wanted`. Returns whether it has failed."""
    began, counts, faults = time.monotonic(), Counter(), Counter()
    with multiprocessing.Pool(jobs) as pool:
        seeds = range(first_seed, first_seed + wanted // 1000 + 1)
        outcomes = pool.imap(partial(explore, part=part, guard=guard), seeds)
        for done, outcome in enumerate(outcomes, 1):
            counts += outcome.counts
            faults += outcome.faults
            if outcome.violations:
                options = f"--only {part} --replay {outcome.seed}"
                options += f" --without {guard}" if guard else ""
                print(f"seed {outcome.seed}, after {time.monotonic() - began:.0f} s:")
                print(outcome.violations[0])
                print(f'to see it again: make explore ARGS="{options}"')
                return True
            if done % 100 == 0:
                print(f"{counts[unit]:,} {unit}", flush=True)
            if counts[unit] >= wanted:
                break
    minutes = (time.monotonic() - began) / 60
    print(f"{part}: no violation in seeds {first_seed} to {outcome.seed}, in {minutes:.1f} minutes")
    print(dict(sorted(counts.items())))
    print(f"faults: {dict(sorted(faults.items()))}")
    if part == "buses":
        share = faults.total() / counts["transactions"]
        print(f"{share:.1%} faulted" + ", which is too few" * (share < _LEAST_FAULTED))
        return share < _LEAST_FAULTED
    return False


def check_shares(guard):
    """How a line's time is shared shows better in set scenes than in random ones."""
    scenes = Path(__file__).with_name("test_shares.py")
    with without(guard):
        return pytest.main(["-qx", "--tb=line", "-p", "no:cacheprovider", str(scenes)]) != 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--seed", type=int, default=1, help="the first one")
    parser.add_argument("--transactions", type=int, default=10_000_000, help="on the buses")
    parser.add_argument("--days", type=float, default=7, help="of outages")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--without", choices=GUARDS, help="take a guard out; the run should fail")
    parser.add_argument("--replay", type=int, metavar="SEED")
    parser.add_argument("--lines", type=int, default=40, help="of traffic that a replay shows")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    logging.getLogger().addHandler(logging.NullHandler())
    guard, part = given.without, given.only
    if guard:
        part = "outages" if guard in BROKER_GUARDS else "buses"
    if given.replay is not None:
        return replay(given.replay, part or "buses", guard, given.lines)
    lengths = {
        "buses": ("transactions", given.transactions),
        "outages": ("seconds", round(given.days * 86_400)),
    }
    parts = [part] if part else PARTS
    if "buses" in parts and check_shares(guard):
        return True
    return any(long_run(given.seed, it, guard, given.jobs, *lengths[it]) for it in parts)


if __name__ == "__main__":
    sys.exit(main())
