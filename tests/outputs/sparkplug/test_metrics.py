import pytest

from gateway.outputs.sparkplug.metrics import Metric, declare
from gateway.outputs.sparkplug.schema import DataType
from tests.support.gateways import load_device


def declared(folder, keys):
    return declare({"d": load_device(folder, keys)})["d"]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("type: int16", DataType.INT32),
        ("type: uint16, scale: 10, offset: -5", DataType.INT32),
        ("type: int32, scale: -1", DataType.INT64),
        ("type: uint32", DataType.INT64),
        ("type: uint64", DataType.UINT64),
        ("type: int64, scale: 10", DataType.DOUBLE),
        ("scale: 0.1", DataType.DOUBLE),
        ("type: float32", DataType.DOUBLE),
        ("bit: 3", DataType.BOOLEAN),
        ("type: string, length: 4", DataType.STRING),
    ],
)
def test_the_data_type_holds_every_value_of_the_tag(tmp_path, keys, expected):
    assert declared(tmp_path, f"tags: {{t: {{address: 0, {keys}}}}}")["t"].datatype is expected


def test_a_tag_is_declared_if_it_is_polled_or_writable(tmp_path):
    keys = "poll: [a], tags: {a: {address: 0}, b: {address: 1, access: rw}, c: {address: 2}}"
    assert list(declared(tmp_path, keys)) == ["a", "b"]


def test_names_with_the_same_checksum_get_different_aliases(tmp_path):
    metrics = declared(tmp_path, "tags: {plumless: {address: 0}, buckeroo: {address: 1}}")
    assert metrics["buckeroo"].alias == metrics["plumless"].alias + 1


@pytest.mark.parametrize(
    ("datatype", "value"),
    [
        (DataType.INT32, 1.5),
        (DataType.INT32, 2**31),
        (DataType.UINT64, -1),
        (DataType.INT32, True),
        (DataType.BOOLEAN, 1),
        (DataType.DOUBLE, "1"),
    ],
)
def test_a_value_from_another_configuration_is_not_bent_to_fit(datatype, value):
    assert not Metric("t", 1, datatype).holds(value)
