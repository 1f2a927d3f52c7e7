import textwrap
from fractions import Fraction

import pytest

from gateway.config import ConfigError, load_config
from tests.support.gateways import load_device

BUSES = "buses: {b: {tcp: '127.0.0.1:1'}}\n"
PLANT = BUSES + "devices: {d: {bus: b, tags: {t: {address: 0}}}}\n"


@pytest.fixture
def load(tmp_path):
    def loader(text, purpose="check", **environ):
        (tmp_path / "c.yaml").write_text(textwrap.dedent(text))
        return load_config(tmp_path / "c.yaml", purpose, environ)

    return loader


@pytest.fixture
def problems(load, tmp_path):
    def lister(text, purpose="check", **environ):
        with pytest.raises(ConfigError) as raised:
            load(text, purpose, **environ)
        return str(raised.value).replace(f"{tmp_path}/", "").splitlines()

    return lister


def test_every_mistake_is_listed_with_its_line(problems):
    assert problems("""\
        gateway: {id: a b}
        mqt: {}
        buses:
          line: {serial: /dev/ttyS0, parity: evn}
        devices:
          pump:
            bus: lin
            interval: soon
            tags:
              flow: {adress: 1}
              mode: {address: 2, table: input, access: rw}
              flow: {address: 3, type: flaot32}
        """) == [
        "c.yaml:1: gateway.id: a name is 1 to 128 letters, digits, '_', '-' and '.'",
        "c.yaml:2: mqt: unknown key; did you mean 'mqtt'?",
        "c.yaml:4: buses.line.parity: must be one of none, even, odd; did you mean 'even'?",
        "c.yaml:7: devices.pump.bus: there is no bus 'lin'; did you mean 'line'?",
        "c.yaml:8: devices.pump.interval: must be a duration such as 200ms, 1.5s, 5min or 1h",
        "c.yaml:11: devices.pump.tags.mode.access: the input table cannot be written",
        "c.yaml:12: devices.pump.tags.flow: appears twice; first on line 10",
        "c.yaml:12: devices.pump.tags.flow.type: must be one of uint16, int16, uint32, int32, "
        "uint64, int64, float32, float64, bool, string, bcd16, bcd32, mantissa_exponent; "
        "did you mean 'float32'?",
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("tags: {t: {}}", "t.address: is required"),
        ("tags: {t: {address: 0, scale:0.1}}", "stray entry 'scale:0.1'; put a space"),
        ("tags: {t: {address: 0, scale: 1,5}}", "stray entry '5'"),
        ("tags: {t: {address: 0, scael: }}", "did you mean 'scale'"),
        ("tags: {t: {address: 0, type: int}}", "differ on the width of int; did you mean 'int16'"),
        ("slave_id: 1, tags: {t: {address: 0}}", "did you mean 'unit_id'"),
        ("tags: {t: 5}", "t: must be a mapping"),
        ("tags: {a/b: {address: 0}}", "a name is"),
        ("tags: {t: {address: true}}", "must be a number"),
        ("tags: {t: {address: 1.5}}", "must be a whole number"),
        ("tags: {t: {address: 65535, type: int32}}", "runs past address 65535"),
        ("tags: {t: {address: 400001}}", "addressing: modicon"),
        ("tags: {t: {address: 0, scale: 0}}", "must not be 0"),
        ("tags: {t: {address: 0, scale: .nan}}", "must be a number"),
        ("tags: {t: {address: 0, scale: '0,1'}}", "with a point"),
        ("tags: {t: {address: 0, bit: 16}}", "uint16 has bits 0 to 15"),
        ("tags: {t: {address: 0, bits: [3, 1]}}", "must be [low, high]"),
        ("tags: {t: {address: 0, bit: 1, scale: 2}}", "does not apply to a boolean"),
        ("tags: {t: {address: 0, bit: 1, access: w}}", "so need rw"),
        ("tags: {t: {address: 0, table: coil, type: int16}}", "holds only bool"),
        ("tags: {t: {address: 0, type: string}}", "length: is required"),
        ("tags: {t: {address: 0, min: 2, max: 1}}", "is above the maximum"),
        ("tags: {t: {address: 0, invalid: 70000}}", "does not fit uint16"),
        ("tags: {t: {address: 0, status: {frm: s}}}", "did you mean 'from'"),
        ("tags: {t: {address: 0, decimals_from: pont}, point: {address: 1}}", "mean 'point'"),
        ("tags: {t: {address: 0, decimals_from: t}}", "itself depends"),
        (
            "tags: {t: {address: 0, decimals_from: s}, u: {address: 2}, "
            "s: {address: 1, valid_when: {from: u, is: 1}}}",
            "itself depends",
        ),
        ("max_read: 1, tags: {t: {address: 0, type: int32}}", "more than max_read"),
        ("write_function: 6, tags: {t: {address: 0, type: int32, access: rw}}", "write_function"),
        ("addressing: one-based, tags: {t: {address: 0}}", "start at 1"),
        ("addressing: modicon, tags: {t: {address: 20001}}", "is no reference"),
        ("addressing: modicon, tags: {t: {address: 100}}", "for a coil write 00100"),
        ("addressing: modicon, tags: {t: {address: 40001, table: input}}", "the holding table"),
        ("poll: [x*], tags: {t: {address: 0}}", "matches no tag"),
        ("poll: t, tags: {t: {address: 0, access: w}}", "is write-only"),
        ("allow_write: t, tags: {t: {address: 0}}", "is read-only"),
        ("broadcast: true, unit_id: 3, tags: {t: {address: 0}}", "goes to unit 0"),
        ("unit_id: 256, tags: {t: {address: 0}}", "255"),
        ("options: {a: 1}, tags: {t: {address: 0}}", "needs a `profile`"),
        ("profile: missing.yaml", "cannot read"),
        ("profile: lumel-re51", "did you mean 'lumel-re15'"),
        ("interval: 1", "has no tags"),
    ],
)
def test_a_wrong_device_is_refused_in_words(tmp_path, keys, message):
    with pytest.raises(ConfigError) as raised:
        load_device(tmp_path, keys)
    assert message in str(raised.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "buses: is required"),
        ("- a", "must be a mapping"),
        ("a: 1\n---\nb: 2", "a second YAML document"),
        ("buses:\n\tb: 1", "c.yaml:2: not valid YAML: a tab"),
        ("a: 1\nb: \x07", "c.yaml:2: not valid YAML: a control character"),
        ("mqtt: {password: ${SECRET}}", "needs quotes"),
        ("a: !!python/object:os.system x", "tags are not supported"),
        ("a: 1\nb:\xa02", "c.yaml:2: a no-break space"),
        ("```yaml\na: 1", "a Markdown fence"),
        ("a: &a [*a]", "no earlier anchor"),
        ("a: " + "[" * 40 + "]" * 40, "deeper than the limit of 32"),
        ("a: " + "[" * 100_000, "nest"),
        ("tags: {t: {address: 0}}", "this is a profile"),
        ("mqtt: {host: x}", "did you mean 'url'"),
        ("buses: {b: {}}", "either `serial` or `tcp`"),
        ("buses: {b: {tcp: 'host:0'}}", "host:port"),
        ("buses: {b: {tcp: host, baud: 9600}}", "baud: does not apply"),
        ("buses: {b: {serial: x, framing: tcp}}", "rtu or ascii"),
        ("buses: {b: {serial: x, data_bits: 7}}", "RTU needs 8"),
        ("buses: {b: {serial: x, timeout: 0}}", "at least 1ms"),
        ("buses: {a: {serial: x}, b: {serial: x}}", "'a' is on this port already"),
        ("buses: {b: {serial: x}}\ndevices: {d: {bus: b, unit_id: 0}}", "`broadcast: true`"),
        ("mqtt: {url: 'http://x'}", "must be mqtt://"),
        ("mqtt: {base_topic: a/#}", "must be a topic"),
        ("mqtt: {password: x}", "username: is required"),
        ("mqtt: {tls: {}}", "has no effect"),
        ("mqtt: {url: 'mqtts://x', tls: {ca_file: c.yaml}}", "not PEM"),
        (
            "mqtt:\n  password: ${NOT_SET}",
            "c.yaml:2: mqtt.password: the environment variable NOT_SET",
        ),
        ("spool: {max_size: lots}", "a size such as"),
        ("sparkplug:", "sparkplug.group: is required"),
    ],
    ids=lambda it: it[:40],
)
def test_a_wrong_file_is_refused_in_words(problems, text, message):
    assert message in "\n".join(problems(text))


def test_aliases_cannot_expand_without_limit(problems):
    levels = [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 12)]
    assert "with aliases expanded" in problems("\n".join(["a0: &a0 x", *levels]))[0]


def test_a_huge_file_is_refused(problems):
    assert "larger than the limit of 16 MiB" in problems("#" * (2**24 + 1))[0]


@pytest.mark.parametrize(
    "text",
    [
        "mqtt: {password: [hunter2]}",
        "mqtt: {pasword: hunter2}",
        "mqtt: {password: 'hunter2}",
        "mqtt: {password: *hunter2}",
        "mqtt: {password: !hunter2 }",
        "mqtt: {url: 'mqt://me:hunter2@host'}",
        "mqtt: {url: 'mqtt://me:hunter2/@host'}",
        "mqtt: {qos: '${SECRET}', keepalive: '${SECRET}'}",
        "mqtt: hunter2",
        "mqtt: {username: u, password:hunter2}",
        "mqtt: {username: u, password: x,hunter2}",
    ],
)
def test_no_message_shows_a_secret(problems, text):
    assert "hunter2" not in "\n".join(problems(f"{text}\n{PLANT}", SECRET="hunter2"))


def test_yaml_gives_no_surprises(load):
    config = load("""
        mqtt: {username: no, password: 0123, version: 3.1.1}
        definitions: {common: &common {scale: 1e-3, unit: on}}
        buses: {b: {tcp: "[::1]"}}
        devices:
          010:
            Bus: b
            tags:
              on: {<<: *common, address: 010, unit: V, enum: {0: off, 1: on}, Type: INT16}
        """)
    tag = config.devices["010"].tags["on"]
    assert (tag.field.address, tag.field.type) == (10, "int16")
    assert (tag.scale, tag.unit, tag.enum) == (Fraction(1, 1000), "V", {0: "off", 1: "on"})
    assert (config.mqtt.username, config.mqtt.password.get_secret_value()) == ("no", "0123")
    assert str(config.devices["010"].bus.port) == "[::1]:502"
    assert "0123" not in repr(config)


def test_variables_work_in_any_value_and_stay_text(load):
    text = """
        gateway:
          id: ${SITE:-plant1}
          command_timeout: ${WAIT}s
        mqtt:
          username: $${USER}
          password: ${SECRET}
        """
    config = load(textwrap.dedent(text) + PLANT, WAIT="3", SECRET="a: {b} ${WAIT}")
    assert (config.id, config.command_timeout, config.mqtt.username) == ("plant1", 3, "${USER}")
    assert config.mqtt.password.get_secret_value() == "a: {b} ${WAIT}"


def test_the_defaults_are_those_of_the_manual(load):
    config = load("gateway: {id: p}\n" + PLANT, STATE_DIRECTORY="/state")
    mqtt, device = config.mqtt, config.devices["d"]
    assert (str(*mqtt.urls), mqtt.qos, mqtt.keepalive) == ("mqtt://localhost:1883", 1, 15)
    assert (mqtt.base_topic, mqtt.client_id) == ("tagbridge/p", "tagbridge-p")
    assert (str(config.state_dir), config.spool.max_size) == ("/state", 256_000_000)
    assert (device.station.unit_id, device.station.timeout, device.station.retries) == (1, 1, 1)
    assert (device.interval, device.heartbeat, device.writable) == (1, 60, frozenset())
    assert config.web is config.home_assistant is config.sparkplug is None


def test_paths_are_relative_to_the_file(load, tmp_path):
    (tmp_path / "secret").write_text("s3cret \r\n")
    config = load("gateway: {state_dir: s}\nmqtt: {username: u, password_file: secret}\n" + PLANT)
    assert config.state_dir == tmp_path / "s"
    assert config.mqtt.password.get_secret_value() == "s3cret "


def test_each_command_needs_only_what_it_uses(load, problems):
    assert "gateway.id: is required" in problems(PLANT, "run")[0]
    assert load("mqtt:\n  password: ${NOT_SET}\n" + PLANT, "buses").devices


@pytest.mark.parametrize(
    ("addressing", "address", "expected"),
    [
        ("one-based", "1", ("holding", 0)),
        ("modicon", "40001", ("holding", 0)),
        ("modicon", "465536", ("holding", 65535)),
        ("modicon", "30010", ("input", 9)),
        ("modicon", "10001", ("discrete", 0)),
        ("modicon", "00005", ("coil", 4)),
        ("modicon", "010001", ("coil", 10000)),
        ("zero-based", "40001", ("holding", 40001)),
    ],
)
def test_addressing_gives_the_wire_address(tmp_path, addressing, address, expected):
    field = (
        load_device(tmp_path, f"addressing: {addressing}, tags: {{t: {{address: {address}}}}}")
        .tags["t"]
        .field
    )
    assert (field.table, field.address) == expected


def test_what_looks_like_a_reference_is_not_guessed_but_mentioned(load):
    config = load(PLANT.replace("address: 0", "address: 40001"))
    assert config.devices["d"].tags["t"].field.address == 40001
    assert "look like references" in str(config.warnings[0])


def test_a_devices_word_order_does_not_scramble_its_text(tmp_path):
    tags = "n: {address: 0, type: int32}, s: {address: 2, type: string, length: 4}"
    keys = f"order: CDAB, tags: {{{tags}}}"
    assert [it.field.order for it in load_device(tmp_path, keys).tags.values()] == ["CDAB", "ABCD"]


def test_two_names_for_one_tcp_address_share_a_bus(load):
    config = load("""
        buses: {a: {tcp: "host:502"}, b: {tcp: HOST, timeout: 3s}}
        devices: {x: {bus: a, tags: &t {t: {address: 0}}}, y: {bus: b, tags: *t}}
        """)
    assert config.devices["x"].bus is config.devices["y"].bus
    assert config.devices["y"].station.timeout == 3


def test_a_timeout_that_looks_like_milliseconds_is_mentioned(load):
    [warning] = load(PLANT.replace("bus: b,", "bus: b, timeout: 500,")).warnings
    assert "did you mean 500ms?" in warning.message


def test_yaml_takes_the_words_that_a_tag_table_takes(tmp_path):
    def tag(keys):
        return load_device(tmp_path, f"tags: {{t: {{address: 0, {keys}}}}}").tags["t"]

    assert tag("type: float, table: holding register, order: word swap, access: R/W") == tag(
        "type: float32, table: holding, order: CDAB, access: rw"
    )


@pytest.mark.parametrize(
    ("given", "cure"), [("tcp://plc:502", "not a URL"), ("/dev/ttyS0", "goes under `serial`")]
)
def test_a_tcp_address_of_the_wrong_kind_is_explained(tmp_path, given, cure):
    with pytest.raises(ConfigError, match=cure):
        load_device(tmp_path, "tags: {t: {address: 0}}", f"{{tcp: '{given}'}}")
