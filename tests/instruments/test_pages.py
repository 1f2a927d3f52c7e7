"""Each instrument's page warns of what a pattern in `allow_write` allows. Its names are checked."""

import re
from fnmatch import filter as matching

import pytest

from tests.support.gateways import load_device
from tests.support.generated_docs import ROOT


@pytest.mark.parametrize(
    ("profile", "options", "example"),
    [
        ("abb-protronic", "", "l1_setz_man"),
        ("hb-tza401", "", "konst01"),
        ("linax-dr3000", "", "stop_batch"),
        ("lumel-re15", "", "program_control"),
        ("pma-ks98", "programmers: 1, l1write: [1], mbdata: [56]", "controller_1_off"),
    ],
)
def test_the_names_in_the_warning_are_admitted_by_a_pattern(tmp_path, profile, options, example):
    device = load_device(tmp_path, f"profile: {profile}, options: {{{options}}}, allow_write: '*'")
    admitted = device.writable | device.allowed_actions
    page = (ROOT / f"docs/reference/instruments/{profile}.md").read_text()
    table = page.partition("| Name | What a write can do |")[2].partition("\n\n")[0]
    found = {it: matching(admitted, it) for it in re.findall("`(.+?)`", table)}
    assert all(found.values()), found
    assert any(example in names for names in found.values())
