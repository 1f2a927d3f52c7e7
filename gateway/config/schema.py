"""The JSON Schema of a configuration, for editors.

The loader reads every scalar as text, and its key decides what it means. An editor does not: it
takes `5` for a number and `"5"` for a string before it checks the schema. So the schema of each
scalar accepts every type that an editor may see there.
"""

import re
from typing import Any

from pydantic.json_schema import GenerateJsonSchema
from pydantic_core import core_schema

from gateway import instruments
from gateway.config.settings import ConfigFile
from gateway.config.values import listed

Schema = dict[str, Any]

_SPELT_OUT = {
    "Variable": {"type": "string", "pattern": r"\$\{[A-Za-z_]\w*(:-[^}]*)?\}"},
    "NumberAsText": {
        "type": "string",
        "pattern": r"^[+-]?(0[xX][0-9A-Fa-f]+|0[bB][01]+|(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)$",
    },
    "BooleanAsText": {"type": "string", "pattern": r"^([Yy]es|[Nn]o|[Oo](n|ff)|true|false)$"},
}
_BOUNDS = {"ge": "minimum", "le": "maximum"}


class _Generator(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def nullable_schema(self, schema: core_schema.NullableSchema) -> Schema:
        return self.generate_inner(schema["schema"])  # every key may be left empty anyway

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> Schema:
        inner = super().function_before_schema(schema)
        if schema["function"]["function"] is listed and "items" in inner:
            return {"anyOf": [inner, inner["items"]]}
        return inner


def config_schema() -> Schema:
    generated = ConfigFile.model_json_schema(schema_generator=_Generator)
    schema = _inlined(generated, generated.pop("$defs"))
    device = schema["properties"]["devices"]["additionalProperties"]["properties"]
    # Examples, unlike an enum, leave room for the path of a user's own profile.
    device["profile"]["examples"] = list(instruments.bundled())
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "tagbridge configuration",
        **_model(schema),
        "definitions": _SPELT_OUT,
    }


def _inlined(node: Any, models: Schema) -> Any:
    """A copy without references, which pydantic makes for some models and not for others."""
    if isinstance(node, list):
        return [_inlined(item, models) for item in node]
    if not isinstance(node, dict):
        return node
    model = models[node["$ref"].rpartition("/")[2]] if "$ref" in node else {}
    return {key: _inlined(it, models) for key, it in (model | node).items() if key != "$ref"}


def _model(model: Schema) -> Schema:
    required = model.get("required", [])
    keys = {name: _key(it, name in required) for name, it in model["properties"].items()}
    schema = {"type": "object", "properties": keys, "additionalProperties": False}
    return schema | ({"required": required} if required else {})


def _key(schema: Schema, required: bool) -> Schema:
    names = ("description", "default", "examples")
    notes = {name: schema[name] for name in names if schema.get(name) not in (None, [], {})}
    forms = _forms(schema)
    return notes | _any_of(forms if required or not forms else [*forms, {"type": "null"}])


def _forms(schema: Schema) -> list[Schema]:
    """A schema for each way in which a value may be written. Empty if any value is allowed."""
    if "properties" in schema:
        return [_model(schema)]
    if "anyOf" in schema:
        return [form for choice in schema["anyOf"] for form in _forms(choice)]
    if "enum" in schema:
        words = "|".join(dict.fromkeys(_in_any_case(str(word)) for word in schema["enum"]))
        spelt = {"type": "string", "pattern": f"^({words})$"}
        return [{"enum": schema["enum"]}, spelt, _reference("Variable")]
    kinds = schema.get("type", [])
    kinds = [kinds] if isinstance(kinds, str) else kinds
    return [form for kind in kinds for form in _forms_of_type(kind, schema)]


def _forms_of_type(kind: str, schema: Schema) -> list[Schema]:
    def kept(*names: str) -> Schema:
        return {"type": kind} | {_BOUNDS.get(it, it): schema[it] for it in names if it in schema}

    match kind:
        case "object":
            values = schema.get("additionalProperties")
            forms = _forms(values) if isinstance(values, dict) else []
            return [kept() | {"additionalProperties": _any_of(forms)}]
        case "array":
            items = _any_of(_forms(schema.get("items", {})))
            return [kept("minItems", "maxItems") | {"items": items}]
        case "string":
            variable = [_reference("Variable")] if "pattern" in schema else []
            return [kept("pattern"), {"type": ["number", "boolean"]}, *variable]
        case "boolean":
            return [kept(), _reference("BooleanAsText"), _reference("Variable")]
    number = kept("minimum", "maximum", *_BOUNDS)
    return [number, _reference("NumberAsText"), _reference("Variable")]


def _any_of(forms: list[Schema]) -> Schema:
    forms = [form for at, form in enumerate(forms) if form not in forms[:at]]
    return {"anyOf": forms} if len(forms) > 1 else next(iter(forms), {})


def _reference(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def _in_any_case(word: str) -> str:
    """A pattern such as [oO][nN], since JSON Schema's patterns have no flag to ignore case."""
    return re.sub(r"[A-Za-z]", lambda it: f"[{it[0]}{it[0].swapcase()}]", word.replace(".", "[.]"))
