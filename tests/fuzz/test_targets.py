import pytest

from gateway.config import load_config
from tests.fuzz.targets import CONFIGURATION, TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_each_target_holds_on_its_seeds_and_their_halves(name):
    target, seeds = TARGETS[name]
    for seed in seeds:
        target(seed)
        target(seed[: len(seed) // 2])


def test_the_seed_configuration_is_valid_so_that_fuzzing_starts_deep(tmp_path):
    (tmp_path / "c.yaml").write_bytes(CONFIGURATION)
    assert load_config(tmp_path / "c.yaml", environ={}).devices["d"].polled == tuple("abced")


def test_a_second_reply_that_comes_after_the_outcome_is_no_finding():
    """An exception and then a value, for the first request, in pieces of four bytes."""
    target, _ = TARGETS["rtu"]
    target(b"\0\3" + bytes.fromhex("018302c0f1 0001 0103020064b9af"))
