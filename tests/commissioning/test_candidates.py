from decimal import Decimal

import pytest

from gateway.commissioning.candidates import Expectation, find_candidates
from gateway.commissioning.probe import Dump


def candidates(registers, shown):
    values = {at: int(word, 16) for at, word in enumerate(registers.split())}
    dump = Dump("input", range(len(values)), values)
    return find_candidates(dump, Expectation.as_displayed(Decimal(shown)))


# In IEEE 754, 230.1 is 4366199A as a single and 406CC33333333333 as a double.
@pytest.mark.parametrize(
    ("registers", "shown", "keys"),
    [
        ("0000 0000 4366 199A", "230.1", {"address": 2, "type": "float32", "order": "ABCD"}),
        ("199A 4366 199A 4366", "230.1", {"address": 0, "type": "float32", "order": "CDAB"}),
        ("6643 9A19", "230.1", {"address": 0, "type": "float32", "order": "BADC"}),
        ("0000 9A19 6643", "230.1", {"address": 1, "type": "float32", "order": "DCBA"}),
        ("406C C333 3333 3333", "230.1", {"address": 0, "type": "float64", "order": "ABCD"}),
        ("0000 08FD 0000", "230.1", {"address": 1, "type": "uint16", "scale": 0.1}),
        ("FF83 0000", "-12.5", {"address": 0, "type": "int16", "scale": 0.1}),
        ("2301", "230.1", {"address": 0, "type": "bcd16", "scale": 0.1}),
        (
            "E240 0001",
            "1234.56",
            {"address": 0, "type": "uint32", "order": "CDAB", "scale": 0.01},
        ),
    ],
)
def test_the_most_plausible_candidate_is_the_right_one(registers, shown, keys):
    best = candidates(registers, shown)[0]
    assert (best.keys, best.exact) == ({"table": "input", **keys}, True)


@pytest.mark.parametrize(("shown", "exact"), [("230", True), ("230.1", True), ("230.10", False)])
def test_the_digits_given_set_the_tolerance(shown, exact):
    best = candidates(f"{23014:X}", shown)[0]
    assert (best.value, best.exact) == (230.14, exact)


def test_near_misses_are_left_out_beside_a_plain_hit():
    assert {it.value for it in candidates(f"{2301:X} {2310:X}", "230.1")} == {230.1}


def test_a_plain_value_that_has_drifted_beats_an_outlandish_hit():
    best, *others = candidates(f"{2310:X} 0123", "230.1")
    assert (best.value, best.exact) == (231, False)
    assert [it.field.type for it in others if it.exact] == ["bcd16", "bcd32"]


def test_a_chance_hit_across_two_values_does_not_hide_the_right_tag():
    found = candidates("4CCD 4366 199A 40A0", "230.1")  # 230.3 and 5.003, low word first
    assert [(it.field.order, it.value) for it in found[:2]] == [("ABCD", 230.1), ("CDAB", 230.3)]


def test_nothing_fits_a_value_that_is_not_there():
    assert candidates("0000 FFFF 7FC0 0000", "230.1") == []
