"""From a message on a command topic to a `Command`."""

import json
import math
import reprlib
from dataclasses import replace
from datetime import datetime
from typing import Any, NoReturn, get_args

from gateway.codec.sample import Quality
from gateway.commands.command import Command
from gateway.suggestions import nearest_hint

MAX_COMMAND_SIZE = 65_536
MAX_ID_LENGTH = 128
_MAX_DEPTH = 16
_KEYS = {"set": ("value", "quality", "id", "expires"), "get": ("id", "expires")}


class MalformedCommand(Exception):
    """`command` is as much as could be made out, so that the answer can carry the id."""

    def __init__(self, command: Command, message: str) -> None:
        super().__init__(message)
        self.command = command


def parse_command(command: Command, payload: bytes) -> Command:
    """Fill in from its payload a command that has what its topic says."""
    try:
        body = _body(command, payload)
        command = replace(command, id=_id(body.pop("id", None)))
        command = replace(command, expires=_expires(body.pop("expires", None)))
        return _with_content(command, body)
    except ValueError as error:
        raise MalformedCommand(command, str(error)) from None


def _body(command: Command, payload: bytes) -> dict[str, Any]:
    if len(payload) > MAX_COMMAND_SIZE:
        raise ValueError(f"the payload is larger than the limit of {MAX_COMMAND_SIZE} bytes")
    try:
        text = payload.decode("utf-8-sig").strip()
    except UnicodeDecodeError:
        raise ValueError("the payload is not UTF-8") from None
    if text.startswith("{"):
        body: dict[str, Any] = _json(text)
        return body
    # Clearing a retained topic delivers an empty payload, so that must never act.
    if command.kind == "set" and text:
        if text.startswith("[") and len(command.tags) > 1:
            return {"value": _json(text)}
        if text == "null" or text.startswith("["):
            raise ValueError("the payload is not a value")
        return {"value": _json(text) if text.startswith('"') else text}
    if command.kind == "get" and not text:
        return {}
    expected = "a value or a JSON object" if command.kind == "set" else "a JSON object, such as {}"
    raise ValueError(f"the payload must be {expected}")


def _with_content(command: Command, body: dict[str, Any]) -> Command:
    if command.kind == "call":
        return replace(command, value=body)
    keys = _KEYS[command.kind]
    for key in body:
        if key not in keys:
            raise ValueError(f"unknown key {reprlib.repr(key)}" + nearest_hint(key, keys))
    value = body.get("value")
    values = value if isinstance(value, list) and len(command.tags) > 1 else [value]
    if command.kind == "set" and not all(isinstance(it, str | int | float) for it in values):
        raise ValueError("`value` must be a number, true, false or text")
    if body.get("quality") not in (None, *get_args(Quality)):
        raise ValueError("`quality` must be good, uncertain or bad")
    return replace(command, value=value, quality=body.get("quality"))


def _id(given: Any) -> str | int | None:
    if given is None or (type(given) is int and abs(given) < 2**63):
        return given
    if isinstance(given, str) and 0 < len(given) <= MAX_ID_LENGTH:
        return given
    raise ValueError(f"`id` must be a whole number, or text of 1 to {MAX_ID_LENGTH} characters")


def _expires(given: Any) -> float | None:
    if given is None:
        return None
    try:
        moment = datetime.fromisoformat(given.upper())
        if moment.tzinfo is not None:
            return moment.timestamp()
    except (AttributeError, ValueError, OverflowError):
        pass
    raise ValueError("`expires` must be a time with its zone, such as 2026-03-01T12:00:00Z")


def _json(text: str) -> Any:
    try:
        value = json.loads(text, object_pairs_hook=_object, parse_constant=_not_finite)
    except json.JSONDecodeError as error:
        raise ValueError(f"the payload is not valid JSON: {error}") from None
    except RecursionError:
        raise ValueError(f"the payload is nested deeper than {_MAX_DEPTH} levels") from None
    _check(value, _MAX_DEPTH)
    return value


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("the payload gives a key twice")
    return found


def _not_finite(text: str) -> NoReturn:
    raise ValueError(f"{text} is not a finite number")


def _check(value: Any, depth: int) -> None:
    if isinstance(value, float) and not math.isfinite(value):
        _not_finite("a number in the payload")
    elif isinstance(value, str) and any("\ud800" <= it <= "\udfff" for it in value):
        raise ValueError("the payload holds half of a surrogate pair")
    elif isinstance(value, dict | list):
        if not depth:
            raise ValueError(f"the payload is nested deeper than {_MAX_DEPTH} levels")
        for item in (*value, *value.values()) if isinstance(value, dict) else value:
            _check(item, depth - 1)
