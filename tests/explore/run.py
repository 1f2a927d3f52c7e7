"""The deterministic simulation. `make explore` starts a long run; the test suite has a short one.

Each seed gives one plant and one history, the same on every machine.
"""

import argparse
import itertools
import logging
import multiprocessing
import os
import sys
import time
from collections import Counter
from functools import partial
from typing import NamedTuple

from tests.explore.guards import GUARDS, without
from tests.explore.scenario import Scenario


class Outcome(NamedTuple):
    seed: int
    violations: list
    counts: Counter
    faults: Counter


def explore(seed, guard=None):
    scenario = Scenario(seed)
    with without(guard):
        violations = scenario.run()
    world = scenario.world
    counts = scenario.audit.counts + scenario.upsets
    counts.update(transactions=scenario.transactions, pauses=world.pauses, seconds=int(world.now))
    return Outcome(seed, violations, counts, scenario.faults)


def replay(seed, guard, lines):
    """Shows the traffic that led to the first violation."""
    scenario = Scenario(seed, transcript=lines)
    violate = scenario.audit.violate

    def show(*what):
        if not scenario.audit.violations:
            traffic = [it for line in scenario.lines.values() for it in line.transcript]
            for when, bus, event in sorted(traffic, key=lambda it: it[0]):
                print(f"{when:11.4f} {bus} {event}")
        violate(*what)

    scenario.audit.violate = show
    with without(guard):
        violations = scenario.run()
    print(*scenario.describe(), *violations[:5], f"{len(violations)} violations", sep="\n")
    return bool(violations)


def long_run(first_seed, transactions, guard, jobs):
    began, counts, faults = time.monotonic(), Counter(), Counter()
    with multiprocessing.Pool(jobs) as pool:
        seeds = range(first_seed, first_seed + transactions // 1000 + 1)
        for done, outcome in zip(
            itertools.count(1), pool.imap(partial(explore, guard=guard), seeds)
        ):
            counts += outcome.counts
            faults += outcome.faults
            if outcome.violations:
                option = f" --without {guard}" if guard else ""
                print(f"seed {outcome.seed}, after {time.monotonic() - began:.0f} s:")
                print(outcome.violations[0])
                print(f'to see it again: make explore ARGS="--replay {outcome.seed}{option}"')
                return True
            if done % 100 == 0:
                print(f"{counts['transactions']:,} transactions", flush=True)
            if counts["transactions"] >= transactions:
                break
    share = faults.total() / counts["transactions"]
    print(f"seeds {first_seed} to {outcome.seed}, in {(time.monotonic() - began) / 60:.1f} minutes")
    print(dict(sorted(counts.items())))
    print(f"{share:.1%} faulted: {dict(sorted(faults.items()))}")
    print("too few faults" if share < 0.05 else "no violation")
    return share < 0.05


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="the first one")
    parser.add_argument("--transactions", type=int, default=10_000_000)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--without", choices=GUARDS, help="take a guard out; the run should fail")
    parser.add_argument("--replay", type=int, metavar="SEED")
    parser.add_argument("--lines", type=int, default=40, help="of traffic that a replay shows")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    if given.replay is not None:
        sys.exit(replay(given.replay, given.without, given.lines))
    sys.exit(long_run(given.seed, given.transactions, given.without, given.jobs))
