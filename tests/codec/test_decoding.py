import random
import struct
from decimal import Decimal

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.codec.block import BlockDecoder
from gateway.codec.decoding import Dependent, converter, decode
from gateway.codec.float32 import shortest_float32
from gateway.codec.sample import all_in_full, bad, in_full
from tests.support.tags import make_tag

h = bytes.fromhex


def read(keys, data):
    samples = {}
    BlockDecoder(0, [make_tag(keys)], converter).decode(h(data), samples)
    return in_full(samples["t"])


def good(value, **more):
    return {"value": value, "quality": "good", **more}


@pytest.mark.parametrize(
    ("keys", "data", "value"),
    [
        ("", "0000", 0),
        ("", "FFFF", 65535),
        ("type: int16", "FF9C", -100),
        ("type: int16, order: BADC", "9CFF", -100),
        ("type: uint32", "01020304", 0x01020304),
        ("type: uint32, order: CDAB", "03040102", 0x01020304),
        ("type: uint32, order: BADC", "02010403", 0x01020304),
        ("type: uint32, order: DCBA", "04030201", 0x01020304),
        ("type: int32", "80000000", -(2**31)),
        ("type: uint64, order: CDAB", "0708050603040102", 0x0102030405060708),
        ("type: uint64", "FFFFFFFFFFFFFFFF", 2**64 - 1),
        ("type: int64, order: DCBA", "FEFFFFFFFFFFFFFF", -2),
        ("type: float32", "4366199A", 230.1),
        ("type: float32", "43663334", 230.20001),
        ("type: float32, order: CDAB", "80004305", 133.5),
        ("type: float32", "7F7FFFFF", 3.4028235e38),
        ("type: float32, scale: 0.001", "4366199A", 0.2301),
        ("type: float64", "400921FB54442D18", 3.141592653589793),
        ("type: bool", "0100", True),
        ("type: bool", "0000", False),
        ("type: bcd16", "1234", 1234),
        ("type: bcd32, order: CDAB", "56781234", 12345678),
        ("type: mantissa_exponent", "05370003", 133.5),
        ("type: mantissa_exponent", "FAC90000", -0.1335),
        ("type: string, length: 6", "414200FFFFFF", "AB"),
        ("type: string, length: 3", "41424344", "ABC"),
        ("type: string, length: 4", "41422020", "AB"),
        ("type: string, length: 4, order: BADC", "42414443", "ABCD"),
        ("type: string, length: 4, order: CDAB", "43444142", "ABCD"),
        ("bit: 4", "0010", True),
        ("bit: 4", "FFEF", False),
        ("type: int32, bit: 31", "80000000", True),
        ("bits: [14, 15], type: int16", "8001", 2),
        ("scale: 0.01", "5CDD", 237.73),
        ("scale: 0.1", "0003", 0.3),
        ("scale: 0.1, offset: -273.15", "0B74", 20.05),
        ("scale: 10, offset: 1", "0003", 31),
        ("type: uint64, scale: 1000", "FFFFFFFFFFFFFFFF", 1.8446744073709552e22),
        ("table: coil", "01", True),
        ("table: discrete", "FE", False),
    ],
)
def test_registers_give_their_value(keys, data, value):
    sample = read(keys, data)
    assert sample == good(value)
    assert type(sample["value"]) is type(value)
    assert orjson.loads(orjson.dumps(sample)) == sample


@pytest.mark.parametrize(
    ("keys", "data", "reason"),
    [
        ("type: float32", "7FC00000", "not_available"),
        ("type: float32, scale: 2", "FF800000", "not_available"),
        ("type: float64", "7FF0000000000000", "not_available"),
        ("invalid: 0xFFFF, scale: 0.1", "FFFF", "not_available"),
        ("invalid: [-1]", "FFFF", "not_available"),
        ("type: int16, invalid: [0x8000]", "8000", "not_available"),
        ("type: float32, invalid: [-1.5e37]", struct.pack(">f", -1.5e37).hex(), "not_available"),
        ("bits: [14, 15], invalid: 3", "C000", "not_available"),
        ("bit: 0, invalid: -32500", "810C", "not_available"),
        ("type: bcd16, invalid: 0xFFFF", "FFFF", "not_available"),
        ("scale: 1e305", "EA60", "invalid_value"),
        ("type: bcd16", "12A4", "invalid_value"),
        ("type: bcd16", "1E10", "invalid_value"),
        ("type: string, length: 2", "FFFF", "invalid_value"),
        ("type: mantissa_exponent", "00017FFF", "invalid_value"),
        ("type: float64, scale: 1e10", "7FEFFFFFFFFFFFFF", "invalid_value"),
    ],
)
def test_what_is_no_value_is_null_and_bad(keys, data, reason):
    assert read(keys, data) == {"value": None, "quality": "bad", "reason": reason}


def test_a_small_sentinel_of_a_bit_field_is_not_matched_against_the_whole_register():
    assert read("bits: [14, 15], invalid: 3", "0003") == good(0)


def test_a_listed_value_gains_its_label():
    assert read("enum: {0: off, 2: auto}", "0000") == good(0, label="off")
    assert read("enum: {0: off, 2: auto}", "0001") == good(1)


def test_one_reply_serves_overlapping_tags_of_any_order():
    keys = {
        "word": "address: 10",
        "bit": "address: 10, bit: 1",
        "low_first": "address: 10, type: uint32, order: CDAB",
        "nan": "address: 13, type: float32",
        "last": "address: 15, type: int16",
    }
    samples = {}
    tags = [make_tag(it, name) for name, it in keys.items()]
    BlockDecoder(10, tags, converter).decode(h("0002 0001 AAAA 7FC00000 FFFF"), samples)
    values = {name: it["value"] for name, it in all_in_full(samples).items()}
    assert values == {"word": 2, "bit": True, "low_first": 0x10002, "nan": None, "last": -1}


decimals = st.decimals(-1000, 1000, places=4)


@given(st.integers(-(2**31), 2**31 - 1), decimals.filter(bool), decimals)
def test_scaling_gives_the_exact_decimal(raw, scale, offset):
    tag = make_tag(f"type: int32, scale: {scale}, offset: {offset}")
    expected = good(float(Decimal(raw) * scale + offset))
    assert in_full(converter(tag)(raw)) == decode(tag, raw) == expected


@given(st.floats(width=32, allow_nan=False, allow_infinity=False))
def test_a_float32_is_printed_so_that_it_reads_back_the_same(number):
    assert struct.pack("f", shortest_float32(number)) == struct.pack("f", number)


def test_a_float32_gets_the_fewest_digits_that_printing_can_find():
    rng = random.Random(1)
    edges = [exponent << 23 | low for exponent in range(1, 255) for low in (0, 1, 2**23 - 1)]
    for bits in edges + [rng.randrange(70 << 23, 160 << 23) for _ in range(20_000)]:
        [number] = struct.unpack(">f", bits.to_bytes(4))
        printed = (float(f"{number:.{digits}g}") for digits in range(6, 10))
        fewest = next(it for it in printed if struct.pack(">f", it) == bits.to_bytes(4))
        assert shortest_float32(number) == -shortest_float32(-number) == fewest


def test_a_dependent_tag_follows_its_sources_from_poll_to_poll():
    dependent = Dependent(make_tag("status: {from: s, quality: uncertain}, enum: {5: five}"))
    qualities = [dependent.decode(5, {"s": good(it)})["quality"] for it in (0, 1, 1, 0)]
    assert qualities == ["good", "uncertain", "uncertain", "good"]


@given(st.integers(-999_999, 999_999), st.integers(-20, 20))
def test_a_float32_of_six_digits_is_printed_with_those(digits, exponent):
    number = float(f"{digits}e{exponent}")
    assert shortest_float32(struct.unpack("f", struct.pack("f", number))[0]) == number


STATUS = """status: [
    {from: s, cases: [{is: 0x80, quality: good}, {is: [1, 7], reason: sensor_failure, code: true},
        {is: 0x42, quality: uncertain, limit: high, code: true},
        {is: 0x81..0xFF, quality: good, code: true}]},
    {from: e, reason: over_range, only_when: {from: mode, is: 2..4}}], invalid: 0xFFFF"""


@pytest.mark.parametrize(
    ("raw", "status", "error", "mode", "expected"),
    [
        (5, 0x80, False, 2, good(5)),
        (5, 0x81, False, 2, good(5, code=0x81)),
        (5, 7, False, 2, {**bad("sensor_failure"), "code": 7}),
        (
            *(5, 0x42, False, 2),
            good(5, quality="uncertain", reason="device_uncertain", code=0x42, limit="high"),
        ),
        (5, 0x42, True, 2, bad("over_range")),
        (5, 0x80, True, 1, good(5)),
        (0xFFFF, 0x42, False, 2, bad("not_available")),
        (0xFFFF, 1, False, 2, {**bad("sensor_failure"), "code": 1}),
    ],
)
def test_the_worst_status_rule_gives_the_quality(raw, status, error, mode, expected):
    sources = {"s": good(status), "e": good(error), "mode": good(mode)}
    assert Dependent(make_tag(STATUS)).decode(raw, sources) == expected


@pytest.mark.parametrize(
    ("keys", "source", "expected"),
    [
        ("decimals_from: s", good(2), good(12.34)),
        ("exponent_from: s", good(-1), good(123.4)),
        ("exponent_from: s, scale: 0.1", good(2), good(12340)),
        ("exponent_from: s", good(-32768), bad("invalid_value")),
        ("exponent_from: s", good(0.5), bad("invalid_value")),
        ("decimals_from: s", bad("not_available"), bad("invalid_value")),
        ("decimals_from: s", bad("timeout"), bad("timeout")),
        ("status: {from: s}", bad("bad_reply"), bad("bad_reply")),
        ("valid_when: {from: s, is: 0}", good(0), good(1234)),
        ("valid_when: {from: s, is: 0}", good(1), bad("not_available")),
        ("valid_when: [{from: s, is: 0..1}, {from: s, is: 1..2}]", good(1), good(1234)),
        ("valid_when: [{from: s, is: 0..1}, {from: s, is: 1..2}]", good(0), bad("not_available")),
    ],
)
def test_a_value_is_only_as_good_as_its_source(keys, source, expected):
    assert Dependent(make_tag(keys)).decode(1234, {"s": source}) == expected


@pytest.mark.parametrize(
    ("keys", "before", "after", "expected"),
    [
        ("decimals_from: s", 1, 1, good(1.0)),
        ("decimals_from: s", 1, 2, bad("invalid_value")),
        ("status: {from: s}", 0, 1, bad("device_failure")),
        ("status: {from: s}", 1, 0, bad("device_failure")),
    ],
)
def test_both_readings_of_a_distant_source_count(keys, before, after, expected):
    dependent = Dependent(make_tag(keys))
    assert dependent.decode_between(10, {"s": good(before)}, {"s": good(after)}) == expected
