"""The bytes are worked out from the protobuf wire format and the specification's field numbers.

A field starts with its number x 8 + its wire type: 0 a varint, 1 eight bytes, 2 a length and as
many bytes. The time 1000 is the varint e8 07.
"""

import pytest

from gateway.outputs.sparkplug import payloads
from gateway.outputs.sparkplug.metrics import Metric, Stamped
from gateway.outputs.sparkplug.schema import DataType

QUALITY = f"0a 07 {b'Quality'.hex()}"
GOOD = f"4a 10 {QUALITY} 12 05 08 03 18 c0 01"
STALE = f"4a 10 {QUALITY} 12 05 08 03 18 f4 03"
BAD = f"4a 0f {QUALITY} 12 04 08 03 18 00"


def test_a_node_birth_has_seq_0_bdseq_and_the_rebirth_metric_without_an_alias():
    assert payloads.node_birth(1000, 5) == bytes.fromhex(
        "08 e8 07"
        f"12 0e  0a 05 {b'bdSeq'.hex()}  18 e8 07  20 04  58 05"
        f"12 1d  0a 14 {b'Node Control/Rebirth'.hex()}  18 e8 07  20 0b  70 00"
        "18 00"
    )


def test_a_node_death_has_only_bdseq():
    assert payloads.node_death(255) == bytes.fromhex(
        f"12 0c  0a 05 {b'bdSeq'.hex()}  20 04  58 ff 01"
    )


def test_a_device_death_has_a_time_and_a_seq():
    assert payloads.device_death(1000, 0) == bytes.fromhex("08 e8 07 18 00")


def test_a_device_birth_has_name_alias_unit_and_description():
    metric = Metric("t", 9, DataType.INT32, unit="°C", description="Oven")
    assert payloads.device_birth(1000, 1, [(metric, Stamped(2, 21, "good"))]) == bytes.fromhex(
        "08 e8 07  12 47  0a 01 74  10 09  18 02  20 03"
        f"42 06 42 04 {b'Oven'.hex()}"
        f"4a 32 {QUALITY}  0a 08 {b'readOnly'.hex()}  0a 07 {b'engUnit'.hex()}"
        "12 05 08 03 18 c0 01  12 04 08 0b 38 01  12 07 08 0c 42 03 c2 b0 43"
        "50 15  18 01"
    )


@pytest.mark.parametrize(
    ("datatype", "value", "quality", "expected"),
    [
        (DataType.INT32, 0, "good", f"20 03 {GOOD} 50 00"),
        (DataType.INT32, -2, "good", f"20 03 {GOOD} 50 fe ff ff ff 0f"),
        (DataType.INT64, -2, "good", f"20 04 {GOOD} 58 fe ff ff ff ff ff ff ff ff 01"),
        (DataType.INT64, 2**32 - 1, "good", f"20 04 {GOOD} 58 ff ff ff ff 0f"),
        (DataType.UINT64, 2**63, "good", f"20 08 {GOOD} 58 80 80 80 80 80 80 80 80 80 01"),
        (DataType.DOUBLE, 21.5, "good", f"20 0a {GOOD} 69 00 00 00 00 00 80 35 40"),
        (DataType.BOOLEAN, False, "good", f"20 0b {GOOD} 70 00"),
        (DataType.STRING, "ok", "good", f"20 0c {GOOD} 7a 02 6f 6b"),
        (DataType.INT32, 1, "uncertain", f"20 03 {STALE} 50 01"),
        (DataType.DOUBLE, None, "bad", f"20 0a 38 01 {BAD}"),
    ],
)
def test_data_has_the_alias_and_no_name(datatype, value, quality, expected):
    metric = bytes.fromhex(f"10 09 18 02 {expected}")
    found = payloads.device_data(1000, 7, [(Metric("t", 9, datatype), Stamped(2, value, quality))])
    assert found == bytes.fromhex(f"08 e8 07  12 {len(metric):02x} {metric.hex()}  18 07")


def test_historical_data_is_marked_on_each_metric():
    values = [(Metric("t", 9, DataType.BOOLEAN), Stamped(2, True, "good"))]
    assert payloads.device_data(1000, 7, values, historical=True) == bytes.fromhex(
        f"08 e8 07  12 1c  10 09  18 02  20 0b  28 01 {GOOD} 70 01  18 07"
    )
