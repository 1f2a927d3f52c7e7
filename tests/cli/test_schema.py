import json
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft7Validator

from gateway import instruments
from gateway.config import ConfigError, load_config
from gateway.config.schema import config_schema
from tests.support.gateways import tagbridge

EXAMPLES = Path(__file__).parents[2] / "config"
SCHEMA = config_schema()
BUS = "buses: {b: {serial: /dev/ttyUSB0}}\n"
DEVICE = "devices: {d: {bus: b, tags: {t: {address: 0}}}}\n"


def device(keys):
    return f"{BUS}devices: {{d: {{bus: b, {keys}}}}}"


def tag(keys):
    return device(f"tags: {{s: {{address: 9}}, t: {{address: 0, {keys}}}}}")


def complaints(text):
    return [it.message for it in Draft7Validator(SCHEMA).iter_errors(yaml.safe_load(text))]


def load(folder, text):
    (folder / "own.yaml").write_text("tags: {t: {address: 5}}")
    (folder / "gateway.yaml").write_text(text)
    return load_config(folder / "gateway.yaml", environ={"N": "8", "WORD": "even"})


def keys_in(node):
    if isinstance(node, dict):
        yield from node.get("properties", {}).items()
    for child in node.values() if isinstance(node, dict) else node:
        if isinstance(child, dict | list):
            yield from keys_in(child)


async def test_the_schema_beside_the_examples_is_what_the_command_prints():
    printed = json.loads((await tagbridge("schema")).stdout)
    saved = json.loads((EXAMPLES / "schema.json").read_text(encoding="utf-8"))
    assert saved == printed, "run: tagbridge schema > config/schema.json"


def test_it_is_a_valid_schema_in_which_every_key_is_described():
    Draft7Validator.check_schema(SCHEMA)
    keys = list(keys_in(SCHEMA))
    assert {"mqtt", "baud", "address", "only_when"} <= {name for name, _ in keys}
    assert [name for name, it in keys if not it.get("description")] == []


def test_it_offers_the_bundled_profiles():
    assert dict(keys_in(SCHEMA))["profile"]["examples"] == list(instruments.bundled())


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.name)
def test_each_example_fits(path):
    assert complaints(path.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    "text",
    [
        device("profile: own.yaml, tags: {t: {interval: 5s}}"),
        device("profile: own.yaml, unit_id: '${N}', poll: t, narrow_on: 4, quirks: unit_zero"),
        "buses: {b: {serial: x, parity: '${WORD}', data_bits: '${N}', echo: '${E:-no}'}}\n"
        + DEVICE,
        BUS + DEVICE + "mqtt:\nspool:\nhome_assistant:\ngateway: {id: 1, state_dir: }",
        BUS + DEVICE + "mqtt: {username: u, password: 1234, version: 5}\ndefinitions: [1]",
        tag("enum: {0: off, 1: 5, 2: auto}"),
        tag("scale: 1e-3, invalid: 0x8000, type: INT16, order: cdab, table: Input"),
        tag("status: {from: s, is: 1..3}, valid_when: {from: s, is: [0, 2]}"),
    ],
)
def test_it_accepts_what_the_loader_accepts(tmp_path, text):
    assert "d" in load(tmp_path, text).devices
    assert complaints(text) == []


@pytest.mark.parametrize(
    "text",
    [
        DEVICE,
        BUS + DEVICE + "mqqt: {}",
        BUS + "devices: {d: {tags: {t: {address: 0}}}}",
        device("profile: own.yaml, unit_id: 256"),
        tag("scael: 2"),
        tag("scale: tenth"),
        tag("type: float16"),
        tag("bits: [1]"),
        tag("status: {is: 1}"),
    ],
)
def test_it_refuses_what_the_loader_refuses(tmp_path, text):
    with pytest.raises(ConfigError):
        load(tmp_path, text)
    assert complaints(text)
