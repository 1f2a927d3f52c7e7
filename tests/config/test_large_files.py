"""The optimisations for large files give the same tags as the plain code does."""

from fnmatch import fnmatchcase
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.config import ConfigError
from gateway.config.patterns import Matcher
from gateway.config.problems import Findings, Place
from gateway.config.tags import Draft, TagBuilder, build_tag
from tests.support.gateways import load_device

NAMES = [f"{a}{b}_{n}" for a in "ab" for b in ("", "b", "aaaaaa") for n in (1, 11, 12)]
PIECES = ["a", "b", "aaaa", "_1", "2", "*", "?", "[ab]", "[!a]", "[]a]", "[", "]", "^", "$"]


@settings(max_examples=20, deadline=None)
@given(st.lists(st.lists(st.sampled_from(PIECES), max_size=4).map("".join), max_size=20))
def test_the_index_finds_what_a_pattern_matches(patterns):
    matcher = Matcher(NAMES)
    for pattern in ["*"] * 20 + ["*_1?", "aaaaaaa_*", "?b_1", "*b*2", *patterns]:
        assert matcher.matching(pattern) == [it for it in NAMES if fnmatchcase(it, pattern)]


@pytest.mark.parametrize("addressing", ["zero-based", "one-based", "modicon"])
def test_a_tag_copied_from_a_like_one_is_what_it_would_have_been(addressing):
    kinds = [
        {},
        {"type": "float32", "access": "rw"},
        {"table": "input", "bits": ["1", "3"], "signed": "true"},
        {"table": "input", "bits": ["1", "4"], "signed": "true"},
        {"type": "string", "length": "9", "order": "BADC"},
        {"access": "rw", "write": {"status_word": {"good": "1"}}},
    ]
    addresses = ["40002", "30001", "40001", "00001", "5", "0", "65535", "465536", "x", None]
    builder = TagBuilder()
    for keys in kinds:
        for address in addresses:
            for description in ("text", None, "\0", ["list"]):
                given = {**keys, "address": address, "description": description}
                results = []
                for build in (builder.build, build_tag):
                    place = Place(Findings(), Path())
                    tag = build(f"t{address}", Draft(given, place), "ABCD", addressing)
                    results.append((tag, place.findings.errors))
                assert results[0] == results[1]


def test_every_mistake_is_listed_but_only_the_first_get_a_hint(tmp_path):
    tags = "".join(f"t{n}: {{address: {n}, status: {{from: stauts}}}}, " for n in range(210))
    with pytest.raises(ConfigError) as raised:
        load_device(tmp_path, f"tags: {{{tags} status: {{address: 999}}}}")
    hinted = [it.message.endswith("did you mean 'status'?") for it in raised.value.problems]
    assert hinted == [True] * 200 + [False] * 10
