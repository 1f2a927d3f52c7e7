import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.outputs.home_assistant.discovery import announcement, identifier
from gateway.outputs.home_assistant.entities import entities
from gateway.outputs.home_assistant.state import State
from tests.support.gateways import load_device


def announced(folder, keys):
    device = load_device(folder, keys)
    return announcement("g", "B", device, entities(device, "B/d"))


def only_component(folder, keys, name="x", others=""):
    message = announced(
        folder, f"poll: [{name}], tags: {{{name}: {{address: 0, {keys}}}, {others}}}"
    )
    [component] = message["components"].values()
    return component


def shown(folder, keys, value):
    device = load_device(folder, f"tags: {{x: {{address: 0, {keys}}}}}")
    state = State(device, "topic", entities(device, "B/d"))
    state.update({"x": {"value": value, "quality": "good"}})
    return json.loads(state.payload())["x"]


@pytest.mark.parametrize(
    ("keys", "platform"),
    [
        ("", "sensor"),
        ("bit: 3", "binary_sensor"),
        ("bit: 3, access: rw", "switch"),
        ("access: rw", "number"),
        ("enum: {0: a, 1: b}", "sensor"),
        ("enum: {0: a, 1: b}, access: rw", "select"),
        ("enum: {0: off}, access: rw, max: 9", "number"),
        ("type: string, length: 4, access: rw", "sensor"),
        ("access: rw, min: 1, max: 1", "sensor"),
    ],
)
def test_a_tag_becomes_the_entity_that_suits_it(tmp_path, keys, platform):
    assert only_component(tmp_path, keys)["platform"] == platform


def test_a_dangerous_tag_is_only_shown_even_when_allowed(tmp_path):
    keys = "allow_write: [x], tags: {x: {address: 0, access: rw, dangerous: true}}"
    assert list(announced(tmp_path, keys)["components"]) == ["sensor--x"]


def test_only_allowed_actions_that_need_no_arguments_become_buttons(tmp_path):
    def buttons(keys):
        components = announced(tmp_path, f"profile: pma-ks98, {keys}")["components"].values()
        return [it["command_topic"] for it in components if it["platform"] == "button"]

    assert buttons("") == []
    assert buttons("allow_write: ['*']") == ["B/d/call/set_clock"]


@pytest.mark.parametrize(
    ("keys", "span"),
    [
        ("", (0, 65535, 1)),
        ("type: int16, scale: 0.1", (-3276.8, 3276.7, 0.1)),
        ("scale: -0.5, offset: 10, raw_max: 100", (-40, 10, 0.5)),
        ("scale: 5, min: 2, max: 23", (5, 20, 5)),
        ("scale: 0.0003", (0, 19.6605, 0.0012)),
        ("bits: [4, 6]", (0, 7, 1)),
        ("type: bcd16", (0, 9999, 1)),
        ("type: uint64", (0, 2**53, 1)),
        ("type: float32, min: -5", (-5, 3.4028234e38, 0.001)),
        ("type: int16, decimals_from: n", (-32768, 32767, 0.001)),
        ("exponent_from: n, max: 1000000", (0, 1e6, 0.001)),
    ],
)
def test_a_number_has_the_range_and_step_that_can_be_written(tmp_path, keys, span):
    number = only_component(tmp_path, f"access: rw, {keys}", others="n: {address: 9}")
    assert (number["min"], number["max"], number["step"]) == span


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        ("{0: off, 1: '9600'}", ["off", "9600"]),
        ("{0: none, 1: even}", ["0: none", "1: even"]),
        ("{0: spare, 1: spare}", ["0: spare", "1: spare"]),
        ("{0: '1', 1: '2'}", ["0: 1", "1: 2"]),
    ],
)
def test_options_are_numbered_where_a_label_would_be_misread(tmp_path, labels, options):
    assert only_component(tmp_path, f"access: rw, enum: {labels}")["options"] == options


@pytest.mark.parametrize(
    ("keys", "value", "state"),
    [
        ("bit: 0", False, "OFF"),
        ("bit: 0", None, None),
        ("enum: {1: auto}", 1, "auto"),
        ("enum: {1: auto}", 7, 7),
        ("enum: {0: off}, unit: s", 0, 0),
        ("enum: {1: auto}, access: rw", 7, None),
        ("access: rw, max: 50", 50, 50),
        ("access: rw, max: 50", 51, None),
    ],
)
def test_a_state_fits_its_entity_or_is_unknown(tmp_path, keys, value, state):
    assert shown(tmp_path, keys, value) == state


@pytest.mark.parametrize(
    ("name", "keys", "classes"),
    [
        ("import_energy", "unit: kWh", ("kWh", "energy", "total_increasing")),
        ("net_energy", "unit: kWh", ("kWh", "energy", "total")),
        ("x", "unit: kvarh", ("kvarh", None, "total_increasing")),
        ("x", "unit: degC", ("°C", "temperature", "measurement")),
        ("x", "unit: furlong", ("furlong", None, "measurement")),
        ("power_factor_l1", "type: float32", (None, "power_factor", "measurement")),
        ("gas_meter", "unit: m3", ("m³", "gas", "total_increasing")),
        ("water_in_tank", "unit: m3", ("m³", None, None)),
        ("error_code", "", (None, None, None)),
    ],
)
def test_a_unit_gives_the_classes(tmp_path, name, keys, classes):
    sensor = only_component(tmp_path, keys, name)
    assert tuple(map(sensor.get, ("unit_of_measurement", "device_class", "state_class"))) == classes


def test_no_text_of_the_users_reaches_a_template(tmp_path):
    keys = "access: rw, unit: '{{ evil }}', description: evil, enum: {0: '{{ evil }}'}"
    select = only_component(tmp_path, keys)
    assert [it for key, it in select.items() if key.endswith("_template")] == [
        "{{ value_json.get('x') }}",
        "{{ value | tojson }}",
    ]


def test_a_device_with_nothing_polled_is_as_available_as_the_gateway(tmp_path):
    message = announced(tmp_path, "tags: {x: {address: 0, access: w}}")
    assert message["availability"] == [{"topic": "B/status"}]
    assert list(message["components"]) == ["number--x"]


@given(st.lists(st.text("-._2de", min_size=1, max_size=5), min_size=1, max_size=3))
def test_an_id_has_only_allowed_characters_and_tells_which_names_gave_it(names):
    made = identifier(*names)
    assert re.fullmatch(r"[A-Za-z0-9_-]+", made)
    assert [it.replace("-2e", ".").replace("-2d", "-") for it in made.split("--")] == names
