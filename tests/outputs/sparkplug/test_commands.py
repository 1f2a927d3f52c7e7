"""The bytes are worked out from the wire format, as in test_payloads.py."""

import contextlib
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.outputs.sparkplug.commands import wants_rebirth, writes
from gateway.outputs.sparkplug.ignored import Ignored
from gateway.outputs.sparkplug.metrics import declare
from tests.support.gateways import load_device

TAGS = """tags: {
    n: {address: 0, type: int32, access: rw},
    w: {address: 2, type: int64, access: rw},
    f: {address: 6, type: float32, access: rw},
    b: {table: coil, address: 0, access: rw},
    s: {address: 8, type: string, length: 4, access: rw},
    r: {address: 10}}"""
N, W, F, B, S, R = (f"0a 01 {ord(it):x}" for it in "nwfbsr")
REBIRTH = f"0a 14 {b'Node Control/Rebirth'.hex()}"


def payload(*metrics):
    bodies = map(bytes.fromhex, metrics)
    return b"\x08\x01" + b"".join(bytes([0x12, len(it)]) + it for it in bodies)


@pytest.fixture(scope="module")
def parse(tmp_path_factory):
    device = load_device(tmp_path_factory.mktemp("config"), TAGS)
    metrics = declare({"d": device})["d"]
    return lambda data: {it.name: it.value for it in writes(data, device, metrics)}


@pytest.mark.parametrize(
    ("metric", "expected"),
    [
        (f"{N} 50 05", {"n": 5}),
        (f"{N} 50 fe ff ff ff 0f", {"n": -2}),
        (f"{N} 10 00 20 00 50 05", {"n": 5}),
        (f"{N} 20 01 50 fe 01", {"n": -2}),
        (f"{N} 20 02 50 fe ff 03", {"n": -2}),
        (f"{N} 20 02 50 fe ff ff ff 0f", {"n": -2}),
        (f"{N} 20 06 50 fe ff 03", {"n": 65534}),
        (f"{W} 58 fe ff ff ff ff ff ff ff ff 01", {"w": -2}),
        (f"{W} 58 ff ff ff ff 0f", {"w": 2**32 - 1}),
        (f"{W} 20 07 50 ff ff ff ff 0f", {"w": 2**32 - 1}),
        (f"{W} 20 07 58 ff ff ff ff 0f", {"w": 2**32 - 1}),
        (f"{F} 69 00 00 00 00 00 80 35 40", {"f": 21.5}),
        (f"{F} 20 09 65 9a 19 66 43", {"f": 230.1}),
        (f"{B} 70 00", {"b": False}),
        (f"{S} 7a 02 6f 6b", {"s": "ok"}),
    ],
)
def test_a_value_is_read_by_its_own_data_type_or_else_by_the_births(parse, metric, expected):
    assert parse(payload(metric)) == expected


def test_an_alias_stands_for_its_tag(parse):
    alias = zlib.crc32(b"d/n") % 2**31
    varint = bytes(alias >> 7 * n & 0x7F | (0x80 if n < 4 else 0) for n in range(5))
    assert parse(payload(f"10 {varint.hex()} 50 05")) == {"n": 5}


@pytest.mark.parametrize(
    ("data", "why"),
    [
        (b"", "no metrics"),
        (b'{"n": 5}', "not a Sparkplug B payload"),
        (payload(f"{N} 50 05")[:-1], "not a Sparkplug B payload"),
        (bytes(70_000), "larger than the limit"),
        (payload("50 05"), "neither name nor alias"),
        (payload("0a 02 78 0a 50 05"), r"no metric 'x\\n'"),
        (payload("10 01 50 05"), "no metric with the alias 1"),
        (payload(f"{N} 10 01 50 05"), "1 is not the alias of n"),
        (payload(f"{N} 50 05", f"{N} 50 06"), "n twice"),
        (payload(f"{N} 20 03"), "no value"),
        (payload(f"{N} 38 01 50 00"), "no value"),
        (payload(f"{N} 28 01 50 05"), "historical"),
        (payload(f"{N} 4a 0f 0a 07 {b'Quality'.hex()} 12 04 08 03 18 00 50 05"), "not good"),
        (payload(f"{N} 20 0d 58 05"), "data type 13"),
        (payload(f"{N} 20 0a 50 05"), "does not go with DOUBLE"),
        (payload(f"{W} 50 fe ff ff ff 0f"), "does not go with INT64"),
        (payload(f"{N} 20 02 50 80 80 04"), "does not fit INT16"),
        (payload(f"{N} 20 0b 70 01"), "not a finite number"),
        (payload(f"{F} 20 09 65 00 00 c0 7f"), "not a finite number"),
        (payload(f"{S} 7a 01 ff"), "not UTF-8|not a Sparkplug B payload"),
        (payload(f"{N} 50 05", f"{R} 50 05"), "r is read-only"),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_a_flawed_command_is_refused_with_its_cause(parse, data, why):
    with pytest.raises(Ignored, match=why):
        parse(data)


@given(name=st.sampled_from([N, W, F, B, S, R, ""]), rest=st.binary(max_size=12))
def test_any_bytes_give_writes_to_writable_tags_or_a_refusal(parse, name, rest):
    with contextlib.suppress(Ignored):
        assert set(parse(payload(name + rest.hex()))) <= set("nwfbs")


def test_only_a_true_rebirth_metric_asks_for_a_rebirth():
    assert wants_rebirth(payload(f"{REBIRTH} 20 0b 70 01"))
    assert wants_rebirth(payload(f"{REBIRTH} 70 01"))
    assert not wants_rebirth(payload(f"{REBIRTH} 70 00"))
    with pytest.raises(Ignored, match="takes a Boolean"):
        wants_rebirth(payload(f"{REBIRTH} 20 03 50 01"))
    with pytest.raises(Ignored, match="takes only Node Control/Rebirth"):
        wants_rebirth(payload(f"{N} 70 01"))
