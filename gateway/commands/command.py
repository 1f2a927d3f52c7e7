"""Commands and their results: what is allowed, and how each outcome is told."""

import logging
import reprlib
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import orjson
from pydantic import ValidationError

from gateway.action import Action, Arguments, DeviceRefused, Mismatch, Rejected
from gateway.codec.encoding import Unwritable, encode, interpret
from gateway.codec.sample import Quality
from gateway.codec.tag import Tag
from gateway.commands.access import DeviceAccess
from gateway.commands.writing import Wanted, Writing
from gateway.modbus.errors import ExceptionReply, ModbusError
from gateway.plant import Device
from gateway.suggestions import nearest_hint
from gateway.timestamps import rfc3339

log = logging.getLogger(__name__)

Kind = Literal["set", "get", "call"]
#: Exactly the result message.
Result = dict[str, Any]
#: A command that has passed every check that needs no bus. It returns its part of the result.
Work = Callable[[DeviceAccess], Awaitable[Result]]

_RANGE_ERRORS = ("greater_than", "less_than", "too_long", "too_short", "string_too_long")


@dataclass(frozen=True, slots=True)
class Command:
    device: str
    kind: Kind
    #: The tag or the action.
    name: str
    #: The value to set, or the action's arguments as they come out of JSON.
    value: Any = None
    quality: Quality | None = None
    id: str | int | None = None
    #: In seconds since the epoch.
    expires: float | None = None

    @property
    def tags(self) -> list[str]:
        """A `set` may name several, and its value is then a list."""
        return self.name.split(",")

    def result(self, outcome: Result) -> Result:
        subject = "action" if self.kind == "call" else "tag"
        return {"id": self.id, subject: self.name, **outcome, "timestamp": rfc3339(time.time())}

    def rejected(self, error: str, message: str) -> Result:
        return self.result({"status": "rejected", "error": error, "message": message})


def prepare(device: Device, command: Command) -> Work:
    """Raises `Rejected` for what is wrong without asking the device."""
    if command.kind == "call":
        return _prepare_call(device, command)
    if command.kind == "set":
        return _prepare_set(device, command)
    tag = _tag(device, command.name)
    if not tag.readable or device.station.broadcast:
        raise Rejected("not_allowed", f"{tag.name} cannot be read")

    async def get(access: DeviceAccess) -> Result:
        samples, failures = await access.poll(tag.name)
        outcome = _failed(failures[0][1]) if failures else {"status": "ok"}
        return {**outcome, **samples[tag.name]}

    return get


async def carry_out(work: Work, access: DeviceAccess) -> Result:
    """The outcome, whatever happens."""
    try:
        return await work(access)
    except Exception as error:
        return _outcome(error, access)


def _outcome(error: Exception, access: DeviceAccess) -> Result:
    outcome = _failed(error)
    if outcome["status"] == "rejected" and access.wrote:
        outcome["status"] = "failed"
    if access.in_doubt:
        outcome["status"] = "unknown"
    if steps := getattr(error, "__notes__", None):
        outcome["step"] = steps[0]
        outcome["message"] = f"{steps[0]}: {outcome['message']}"
    return outcome


def _failed(error: Exception) -> Result:
    outcome: Result = {"status": "failed", "error": "bad_reply", "message": str(error)}
    if isinstance(error, Rejected | Unwritable):
        outcome |= {"status": "rejected", "error": error.error}
    elif isinstance(error, ModbusError):
        outcome["error"] = error.reason
        if isinstance(error, ExceptionReply):
            outcome["code"] = error.code
    elif isinstance(error, Mismatch):
        outcome["error"] = "verify_mismatch"
    elif isinstance(error, DeviceRefused):
        outcome["error"] = "device_refused"
    else:
        log.error("a command met an unexpected error", exc_info=error)
        outcome["message"] = f"unexpected error: {error!r}"
    return outcome


def _tag(device: Device, name: str) -> Tag:
    if name not in device.tags:
        message = f"{device.name} has no tag {reprlib.repr(name)}"
        raise Rejected("unknown_tag", message + nearest_hint(name, device.tags))
    return device.tags[name]


def _prepare_set(device: Device, command: Command) -> Work:
    tags, several = [_tag(device, it) for it in command.tags], len(command.tags) > 1
    values = command.value if several else [command.value]
    if several:
        _check_together(tags, values)
    wanted = []
    for tag, value in zip(tags, values, strict=True):
        try:
            wanted.append((tag, _check_write(device, tag, value, command.quality)))
        except Unwritable as error:
            raise Rejected(error.error, f"{tag.name}: " * several + str(error)) from None

    async def set_(access: DeviceAccess) -> Result:
        writing = Writing(access, wanted, command.quality or "good", wait=access.give_way)
        try:
            verified = await writing.run()
        except Exception as error:
            if not several:
                raise
            outcome = _outcome(error, access)
            outcome["message"] += f"; {writing.progress()}"
            return outcome | {"written": writing.written}
        value = writing.values if several else writing.values[0]
        if device.station.broadcast:
            message = "sent as a broadcast, which no device confirms"
            return {"status": "unknown", "value": value, "message": message}
        unchanged = {} if writing.written else {"written": False}
        return {"status": "ok", "value": value, "verified": verified, **unchanged}

    return set_


def _check_together(tags: Sequence[Tag], values: object) -> None:
    names = {it.name for it in tags}
    if not isinstance(values, list) or len(values) != len(tags):
        raise Rejected("invalid_payload", f"{len(tags)} tags need a list of {len(tags)} values")
    if len(names) < len(tags):
        raise Rejected("invalid_payload", "a tag is named twice")
    for tag in tags:
        for source in names.intersection(tag.write_sources):
            raise Rejected("not_allowed", f"{tag.name} depends on {source}, so write that first")


def _check_write(device: Device, tag: Tag, value: object, quality: Quality | None) -> Wanted:
    if tag.access == "r":
        raise Rejected("not_allowed", f"{tag.name} is read-only")
    if tag.name not in device.writable:
        raise _not_allowed(tag.name, dangerous=tag.dangerous)
    if device.station.broadcast and (tag.write_field.bits or tag.write_sources):
        raise Rejected(
            "not_allowed", f"{tag.name} is written from a fresh read, so not by broadcast"
        )
    if quality and quality not in ((tag.write and tag.write.status_word) or ()):
        raise Rejected("invalid_payload", f"{tag.name} does not take the quality {quality}")
    wanted = interpret(tag, value)
    if not tag.scale_sources:
        encode(tag, wanted)
    return wanted


def _prepare_call(device: Device, command: Command) -> Work:
    action = device.actions.get(command.name)
    if action is None:
        message = f"{device.name} has no action {reprlib.repr(command.name)}"
        raise Rejected("unknown_action", message + nearest_hint(command.name, device.actions))
    if action.name not in device.allowed_actions:
        raise _not_allowed(action.name, dangerous=action.dangerous)
    arguments = _arguments(action, command.value)

    async def call(access: DeviceAccess) -> Result:
        try:
            return {"status": "ok", "result": await action.run(access, arguments)}
        finally:
            # An action that only asks leaves no doubt behind, whichever function it asks with.
            access.in_doubt &= action.writes

    return call


def _arguments(action: Action, given: Any) -> Arguments:
    try:
        return action.arguments.model_validate_json(orjson.dumps(given))
    except orjson.JSONEncodeError as error:
        raise Rejected("invalid_payload", f"the arguments cannot be used: {error}") from None
    except ValidationError as error:
        details = error.errors(include_input=False, include_url=False)
    messages = []
    for detail in details[:5]:
        path = ".".join(map(str, detail["loc"]))[:80]
        message = detail["msg"].removeprefix("Value error, ")
        if detail["type"] == "missing":
            message = "is required"
        elif detail["type"] == "extra_forbidden":
            message = "unknown argument" + nearest_hint(path, action.arguments.model_fields)
        messages.append(f"{path}: {message}" if path else message)
    in_range = not all(detail["type"].startswith(_RANGE_ERRORS) for detail in details)
    raise Rejected("invalid_payload" if in_range else "out_of_range", "; ".join(messages))


def _not_allowed(name: str, *, dangerous: bool) -> Rejected:
    if dangerous:
        return Rejected("not_allowed", f"{name} is dangerous: `allow_write` must name it exactly")
    return Rejected("not_allowed", f"{name} is not in the device's `allow_write`")
