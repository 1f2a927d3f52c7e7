import pytest

from gateway.config import load_config

TAGS = "tags: {t: {address: 0}}"


@pytest.fixture
def warnings(tmp_path):
    def load(*devices, bus="serial: /dev/ttyUSB0"):
        lines = [f"  d{n}: {{bus: b, {keys}}}\n" for n, keys in enumerate(devices)]
        (tmp_path / "c.yaml").write_text(f"buses: {{b: {{{bus}}}}}\ndevices:\n{''.join(lines)}")
        return [f"{it.path}: {it.message}" for it in load_config(tmp_path / "c.yaml").warnings]

    return load


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (f"interval: 1000, {TAGS}", "d0.interval: a bare number is seconds; did you mean 1000ms?"),
        (f"Heartbeat: 60000, {TAGS}", "did you mean 60000ms? If not, write 60000s"),
        (f"timeout: 300, {TAGS}", "did you mean 300ms?"),
        (f"Unit_ID: , {TAGS}", "d0.unit_id: is blank, so the default is used"),
        ("tags: {a: {address: 0, interval: 250}, b: {address: 1, interval: 250}}", "a.interval"),
        (
            "tags: {a: {address: 1000, type: float32}, b: {address: 1001, type: float32}}",
            "tags.b: starts inside 'a', a float32 that takes 2 registers",
        ),
        ("tags: {b: {address: 4}, a: {address: 0, type: string, length: 10}}", "inside 'a'"),
        ("profile: eastron-sdm120, tags: {own: {table: input, address: 1}}", "own: starts inside"),
    ],
)
def test_a_likely_slip_in_a_device_gets_one_warning(warnings, keys, message):
    [warning] = warnings(keys)
    assert message in warning


@pytest.mark.parametrize(
    "keys",
    [
        *(f"interval: {it}, {TAGS}" for it in ("60", "300", "3600", "1000s", "1000ms")),
        "tags: {a: {address: 0, type: float32}, b: {address: 2, type: float32}}",
        "tags: {a: {address: 0, type: float32}, b: {address: 1, table: input}}",
        "tags: {a: {address: 0, type: uint32}, b: {address: 1, bit: 3}, c: {address: 0}}",
    ],
)
def test_what_is_usual_gets_none(warnings, keys):
    assert warnings(keys) == []


def test_two_devices_with_one_unit_id_on_a_line(warnings):
    other = "tags: {t: {address: 9}}"
    assert warnings(f"unit_id: 1, {TAGS}", f"unit_id: 2, {TAGS}", other) == [
        "devices.d2.unit_id: 'd0' on this bus is unit 1 too, which is the default; "
        "unless they are one instrument, give each its own `unit_id`"
    ]
    assert len(warnings(TAGS, other, bus="tcp: converter, framing: rtu")) == 1
    assert len(warnings(TAGS, TAGS, bus="tcp: converter")) == 1
    assert warnings(TAGS, other, bus="tcp: plc") == []


@pytest.mark.parametrize(
    ("given", "cure"),
    [
        ("rfc2217://host:1", 'RFC 2217 is not supported, write `tcp: "host:1"`'),
        ("socket://host:4001", 'write `tcp: "host:4001"`'),
        ("192.0.2.1:502", 'write `tcp: "192.0.2.1:502"`'),
        ("COM3", "give one such as /dev/ttyUSB0"),
    ],
)
def test_a_serial_port_that_is_no_path(warnings, given, cure):
    [warning] = warnings(TAGS, bus=f"serial: '{given}'")
    assert cure in warning


def test_a_path_with_colons_is_a_path(warnings):
    assert warnings(TAGS, bus="serial: '/dev/serial/by-path/pci-0000:00:14.0-usb-0:1:1'") == []
