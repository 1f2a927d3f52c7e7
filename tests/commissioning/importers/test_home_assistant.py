import re

import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.commissioning.importers.home_assistant import import_home_assistant
from gateway.config import ConfigError
from tests.support.foreign import HOME_ASSISTANT, load_text, values_of

HUB = "name: hub\ntype: tcp\nhost: 192.0.2.1\nport: 502\n"


@pytest.fixture
def imported(tmp_path):
    def run(text, **options):
        (tmp_path / "ha.yaml").write_text(text)
        return import_home_assistant(tmp_path / "ha.yaml", **options)

    return run


@pytest.fixture
def device(imported, tmp_path):
    def run(platform, keys, more="", **options):
        text = f"{HUB}{platform}: [{{name: x, address: 0, {keys}}}]\n{more}"
        return load_text(imported(text, **options).text(), tmp_path)["hub"]

    return run


@pytest.mark.parametrize(
    ("keys", "words", "expected"),
    [
        ("", [0xFFFE], [-2]),
        ("swap: byte", [0x0100], [1]),
        ("data_type: uint32, swap: word", [2, 1], [0x10002]),
        ("data_type: uint32, swap: word_byte", [0x0200, 0x0100], [0x10002]),
        ("data_type: uint, count: 2", [1, 2], [0x10002]),
        ("data_type: float32", [0x4049, 0x0FDB], [3.14]),
        ("data_type: float16, scale: 2, virtual_count: 2", [0xC100, 0x7C00, 1], [-5, None, 0]),
        ("data_type: string, count: 2, swap: byte", [0x4241, 0x4443], ["ABCD"]),
        ("scale: 0.1, offset: -1, precision: 1", [226], [21.6]),
        ("scale: 0.1, slave_count: 3", [226, 225, 235, 0xFFE7], [23, 22, 24, -2]),
        ("min_value: 2, max_value: 5, slave_count: 2", [1, 3, 9], [2, 3, 5]),
        ("zero_suppress: 3, slave_count: 1", [0xFFFD, 4], [0, 4]),
        ("nan_value: '0x8000'", [0x8000], [None]),
        ("nan_value: 0xFFFF", [0xFFFF], [-1]),
        ("data_type: custom, structure: '>bB2xh', count: 3", [0xFF02, 9, 3], [-1, 2, 3]),
        ("data_type: custom, structure: '<I', count: 2", [0x0100, 0], [1]),
    ],
)
def test_a_sensor_reads_as_in_home_assistant(device, keys, words, expected):
    found = values_of(device("sensors", keys), holding=words)
    assert [found[it] for it in sorted(found)] == expected


def test_decimals_that_only_a_default_dropped_can_be_kept(device):
    kept = device("sensors", "scale: 0.1", keep_decimals=True)
    assert values_of(kept, holding=[226]) == {"x": 22.6}


def test_a_binary_sensor_is_a_coil_or_the_lowest_bit(device):
    assert values_of(device("binary_sensors", ""), coil=[1]) == {"x": True}
    registers = device("binary_sensors", "input_type: input, slave_count: 1")
    assert values_of(registers, input=[2, 3]) == {"x": False, "x_1": True}


def test_nothing_is_writable_until_the_list_is_uncommented(imported, tmp_path):
    text = imported(HOME_ASSISTANT).text()
    assert not load_text(text, tmp_path)["heat_pump_unit1"].writable
    pump = load_text(re.sub(r"# (allow_write|  )", r"\1", text), tmp_path)["heat_pump_unit1"]
    thermostat = {"room_target_temperature", "room_hvac_mode"}
    assert pump.writable == {"boost", "flap", "holding_30", *thermostat}
    boost, target = pump.tags["boost"], pump.tags["room_target_temperature"]
    assert (boost.field.address, boost.write_field.address) == (10, 9)
    assert boost.enum == {0: "off", 0xAA: "on"}
    assert (target.field.address, target.min, target.max) == (21, 5, 35)
    assert pump.tags["room_hvac_mode"].enum == {0: "off", 1: "heat", 2: "heat"}
    assert pump.tags["flap"].write.allowed == ((0, 0), (1, 1))


def test_a_switch_whose_state_has_other_values_gets_two_tags(device):
    found = device("switches", "write_type: holdings, verify: {state_on: [4, 5], state_off: 6}")
    assert values_of(found, holding=[5]) == {"x": "on"}
    assert (found.tags["x"].access, found.tags["x_command"].access) == ("r", "w")
    assert found.dialect.write_function == 16


@pytest.mark.parametrize(
    ("keys", "setter", "value", "expected"),
    [
        ("max: 50, state: \"{{ states('sensor.x') }}\"", "set_value", "value", (50, None)),
        ("max: 50, state: \"{{ states('sensor.x') / 10 }}\"", "set_value", "value", (None, None)),
        ("variables: {m: {Eco: 2}}", "select_option", "m[option]", (None, {2: "Eco"})),
    ],
)
def test_a_template_gives_its_limits_if_they_are_the_sensors(
    imported, tmp_path, keys, setter, value, expected
):
    data = f"{{hub: h, address: 0, value: '{{{{ {value} }}}}'}}"
    text = "modbus: {name: h, host: h, sensors: {name: x, address: 0}}\n"
    text += f"template: [{{{keys}, {setter}: {{service: modbus.write_register, data: {data}}}}}]"
    tag = load_text(imported(text).text(), tmp_path)["h"].tags["x"]
    assert (tag.access, tag.max, tag.enum) == ("rw", *expected)


def test_secrets_and_a_blank_host_become_variables(imported, tmp_path):
    result = imported(
        "- {name: a, host: , port: !secret port, sensors: [{name: x, address: 010, "
        "slave: !secret my-unit}]}"
    )
    assert re.findall(r"variable (\w+)", str(result.notes)) == ["A_HOST", "PORT", "MY_UNIT"]
    found = load_text(result.text(), tmp_path, A_HOST="h", PORT="5", MY_UNIT="7")["a"]
    assert (str(found.bus.port), found.station.unit_id) == ("h:5", 7)
    assert found.tags["x"].field.address == 8  # octal, to Home Assistant


def test_a_serial_hub_keeps_its_line_settings(imported, tmp_path):
    line = "type: serial, port: /dev/ttyNONE, baudrate: 2400, parity: E, bytesize: 7, method: ascii"
    text = imported(f"{{name: a, {line}, sensors: {{name: x, address: 0}}}}").text()
    found = load_text(text, tmp_path)["a"]
    assert (str(found.bus.port), found.bus.framing) == ("/dev/ttyNONE 2400 7E1", "ascii")
    assert found.station.request_delay == 0.03


def test_shared_settings_go_on_the_device(imported):
    wide = "data_type: uint32, swap: word, scan_interval: 5"
    text = imported(
        f"{HUB}sensors: [{{name: a, address: 0, {wide}}}, {{name: a, address: 2, {wide}}}, "
        "{name: b, address: 4, data_type: uint16, scale: 1.0}]"
    ).text()
    assert text.endswith(
        "    order: CDAB\n    interval: 5s\n    tags:\n      a: {address: 0, type: uint32}\n"
        "      a_2: {address: 2, type: uint32, description: a}\n"
        "      b: {address: 4, interval: 15s}"
    )


def test_what_is_left_out_is_listed_with_its_line_and_as_a_comment(tmp_path):
    (path := tmp_path / "ha.yaml").write_text(
        f"{HUB}sensors:\n- {{name: far, address: 70000}}\n- {{name: x, address: 0, lazy: 1}}\n"
        "climates:\n- {name: room, address: 1}\nfans: !include absent.yaml"
    )
    result = CliRunner().invoke(main, ["import", "home-assistant", str(path)])
    notes = result.stderr.splitlines()
    assert [it.split(":")[1] for it in notes] == ["6", "7", "9", "10"]
    assert "past the last address" in notes[0]
    assert all(f"# {it}\n" in result.stdout for it in notes)
    assert list(load_text(result.stdout, tmp_path)["hub"].tags) == ["x"]


def test_packages_and_includes_are_followed(imported, tmp_path):
    (tmp_path / "packages").mkdir()
    (tmp_path / "packages/pump.yaml").write_text("modbus: !include ../hub.yaml")
    (tmp_path / "hub.yaml").write_text(f"{HUB}sensors: !include_dir_merge_list sensors")
    (tmp_path / "sensors").mkdir()
    (tmp_path / "sensors/a.yaml").write_text("- {name: x, address: 1, address: 2}")
    result = imported("homeassistant: {packages: !include_dir_named packages}")
    assert load_text(result.text(), tmp_path)["hub"].tags["x"].field.address == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "has no `modbus:` section"),
        ("name,address\nx,1", "has no `modbus:` section"),
        ("modbus: [", "not valid YAML"),
        ("modbus: " + "[" * 40, "nested deeper than the limit"),
        ("!include ha.yaml", "nested deeper than the limit"),
        (f"{HUB}sensors: [{{name: x}}]", "address is missing"),
    ],
)
def test_a_bad_file_is_told_by_its_cause(imported, text, cause):
    with pytest.raises(ConfigError, match=cause):
        imported(text)


@pytest.mark.parametrize(
    ("keys", "words", "expected"),
    [
        ("data_type: custom, structure: 'H', count: 1", [0x0100], 1),
        ("data_type: custom, structure: '=i', count: 2", [0xFEFF, 0xFFFF], -2),
        ("nan_value: '7FFF'", [0x7FFF], None),
        ("state_class: Measurement", [3], 3),
        ("state_class: measurement_angle", [3], 3),
    ],
)
def test_a_sensor_may_use_the_rarer_spellings(device, keys, words, expected):
    assert values_of(device("sensors", keys), holding=words) == {"x": expected}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("data_type: string, count: 2, slave_count: 1", "do not go with data_type string"),
        ("data_type: custom, structure: 'bi'", "its size depends on the machine"),
        ("scale: 1e-400", "scale"),
    ],
)
def test_a_sensor_whose_meaning_is_in_doubt_is_left_out(device, keys, cause):
    with pytest.raises(ConfigError, match=f"(?s)nothing in it.*left out: .*{cause}"):
        device("sensors", keys)


def test_a_thermostat_rounds_and_labels_as_in_home_assistant(device):
    modes = "hvac_mode_register: {address: 2, values: {state_heat: 1, state_auto: 1}}"
    found = device("climates", f"scale: 0.1, target_temp_register: 1, {modes}")
    assert values_of(found, holding=[225, 210, 1]) == {
        "x_current_temperature": 22,
        "x_target_temperature": 21,
        "x_hvac_mode": "heat",
    }


def test_a_light_has_no_brightness_at_address_0_or_while_it_reads_all_ones(device):
    found = device("lights", "brightness_address: 0, color_temp_address: 1")
    assert values_of(found, holding=[1, 0xFFFF]) == {"x": True, "x_color_temp": None}


@pytest.mark.parametrize(
    ("keys", "notes"),
    [("", ["without `verify`"]), ("verify: ", []), ("verify: {delay: 90}", ["shortened to 60"])],
)
def test_a_switch_that_works_differently_gets_a_note(imported, keys, notes):
    found = imported(f"{HUB}switches: [{{name: x, address: 0, {keys}}}]").notes
    assert all(part in it for part, it in zip(notes, found, strict=True))


@pytest.mark.parametrize(("scale", "takes"), [(1, "the raw value"), (10, "a scaled value")])
def test_the_note_on_a_call_says_which_value_its_tag_takes(imported, scale, takes):
    result = imported(
        f"modbus: {{host: h, sensors: {{name: x, address: 0, scale: {scale}}}}}\n"
        "script: {action: modbus.write_register, data: {address: 0, value: 1}}"
    )
    assert f"write the tag x instead; it takes {takes}" in result.notes[-1]


def test_a_mapping_may_merge_several_times_and_the_last_wins(device):
    found = device("sensors", "<<: {data_type: uint16, scale: 2}, <<: {scale: 3}")
    assert values_of(found, holding=[0x8000]) == {"x": 3 * 0x8000}


@pytest.mark.parametrize(
    "text",
    [
        "pump: {modbus: !include hub.yaml}",
        "homeassistant: !include core.yaml",
        "{modbus pump: !include hub.yaml, sensors: []}",
    ],
)
def test_a_hub_is_found_however_its_package_is_included(imported, tmp_path, text):
    (tmp_path / "core.yaml").write_text("packages: {pump: {modbus: !include hub.yaml}}")
    (tmp_path / "hub.yaml").write_text(f"{HUB}sensors: {{name: x, address: 0}}")
    assert list(load_text(imported(text).text(), tmp_path)["hub"].tags) == ["x"]


def test_included_scripts_are_searched_for_calls_and_may_be_broken(imported, tmp_path):
    (tmp_path / "scripts.yaml").write_text(
        "reset: {sequence: {action: modbus.write_coil, data: {address: 4, state: true}}}"
    )
    (tmp_path / "broken.yaml").write_text("[")
    result = imported(
        "modbus: {host: h, sensors: {name: x, address: 0}}\n"
        "script: !include scripts.yaml\nautomation: !include broken.yaml"
    )
    assert list(load_text(result.text(), tmp_path)["modbus_hub"].tags) == ["x", "coil_4"]
    assert any("broken.yaml" in it and "not valid YAML" in it for it in result.notes)


def test_secrets_with_like_names_get_a_variable_each(imported):
    sensors = "sensors: {name: x, address: 0, slave: !secret a.host }"
    result = imported(f"{{name: a, host: x.x.x.x, port: !secret a_host , {sensors}}}")
    assert sorted(it.removeprefix("set the environment variable ") for it in result.notes) == [
        "A_HOST to the secret a_host",
        "A_HOST_2 to the secret a.host",
        "A_HOST_3 to the host of a, which is 'x.x.x.x' in the file",
    ]


def test_a_name_in_another_alphabet_gives_way_to_the_address(imported, tmp_path):
    text = imported(f"{HUB}sensors: {{name: Ток 1, address: 7}}").text()
    assert load_text(text, tmp_path)["hub"].tags["register_7"].description == "Ток 1"


@pytest.mark.parametrize("seconds", [0, 999_999_999])
def test_a_sensor_that_was_read_only_at_the_start_is_read_daily(device, seconds):
    assert device("sensors", f"scan_interval: {seconds}").interval == 86400


def test_a_hub_that_is_lost_or_changed_gets_a_note(imported):
    sensors = "sensors: {name: x, address: 0}"
    result = imported(
        f"- {{name: a, host: h, delay: 1, {sensors}}}\n"
        f"- {{name: b, host: h, delay: 2, {sensors}}}\n"
        "- {name: c, host: other}"
    )
    assert [it.split(": ", 2)[2] for it in result.notes] == [
        "it shares the bus a, and so that bus's `connect_delay`",
        "left out: it gives no tag",
    ]


@pytest.mark.parametrize(
    ("value", "writable", "function"),
    [
        ("{{ [a // 65536, a % 65536] }}", ["wide"], 16),
        ("{% set a = [1, 2, 3] %}{{ [max(a[0], 1), 0] | map('int') | list }}", ["wide"], 16),
        ("[{{ states('sensor.a') | int(0, 16) }}]", ["narrow"], 16),
        ("{{ [a, 100] | min }}", ["narrow"], None),
        ("{{ [a, b, c] }}", [], None),
    ],
)
def test_a_call_opens_only_a_tag_as_wide_as_what_it_writes(imported, value, writable, function):
    sensors = "[{name: narrow, address: 0}, {name: wide, address: 0, data_type: int32}]"
    [found] = imported(
        f"modbus: {{host: h, sensors: {sensors}}}\n"
        f'script: {{action: modbus.write_register, data: {{address: 0, value: "{value}"}}}}'
    ).devices.values()
    assert (found.writable, found.keys.get("write_function")) == (writable, function)


@pytest.mark.parametrize(
    ("platform", "keys", "noted"),
    [
        ("sensors", "scale: 0.01, precision: 1", True),
        ("sensors", "scale: 0.01, precision: 1, min_value: 0", True),
        ("climates", "scale: 0.5, precision: 0, target_temp_register: 1", True),
        ("sensors", "scale: 0.01, precision: 2", False),
        ("sensors", "scale: 0.01, precision: 0", False),
    ],
)
def test_a_tag_that_may_round_the_other_way_gets_a_note(imported, platform, keys, noted):
    result = imported(f"{HUB}{platform}: {{name: x, address: 0, {keys}}}")
    assert ("the other way" in str(result.notes)) == noted


@pytest.mark.parametrize(("host", "port"), [("IP-Address", "<port>"), ("[your IP]", "[port]")])
def test_placeholders_for_the_host_and_the_port_become_variables(imported, tmp_path, host, port):
    text = imported(f"name: a\nhost: {host}\nport: {port}\nsensors: {{name: x, address: 0}}").text()
    assert str(load_text(text, tmp_path, A_HOST="h", A_PORT="5")["a"].bus.port) == "h:5"


def test_a_serial_port_behind_tcp_becomes_a_network_bus(imported, tmp_path):
    hub = "name: a, type: serial, port: 'socket://h:23', method: rtu"
    found = load_text(imported(f"{{{hub}, sensors: {{name: x, address: 0}}}}").text(), tmp_path)
    assert (str(found["a"].bus.port), found["a"].bus.framing) == ("h:23", "rtu")
