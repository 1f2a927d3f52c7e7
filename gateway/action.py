"""What a profile's actions are written against.

An action is a coroutine that takes an `Instrument` and its checked arguments, and returns what
goes into the result. It has the bus to itself and is never cancelled half-way.
"""

import inspect
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeVar, get_type_hints

from pydantic import BaseModel, ConfigDict

from gateway.codec.sample import Sample, Value
from gateway.codec.tag import Tag
from gateway.modbus.requests import Request

Outcome = dict[str, Any]
Refusal = Literal[
    "unknown_device",
    "unknown_tag",
    "unknown_action",
    "not_allowed",
    "invalid_payload",
    "out_of_range",
    "expired",
    "id_reused",
    "busy",
]


class Arguments(BaseModel):
    """An action's arguments. `id` and `expires` belong to the command, so are not to be used."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class Rejected(Exception):
    """The gateway will not do it. For use before anything has been written."""

    def __init__(self, error: Refusal, message: str) -> None:
        super().__init__(message)
        self.error = error


class DeviceRefused(Exception):
    """The device said no in a way of its own; the message puts it in words."""


class Mismatch(Exception):
    """The device confirmed a write, but holds something else."""


class Limits(Protocol):
    """What the device takes in one request, by its profile and its own keys."""

    @property
    def max_read(self) -> int: ...

    @property
    def max_write(self) -> int: ...

    @property
    def write_function(self) -> int | None: ...


class Instrument(Protocol):
    """One device for the length of one command. A failed request raises `ModbusError`."""

    @property
    def tags(self) -> Mapping[str, Tag]: ...

    @property
    def options(self) -> Mapping[str, Any]: ...

    @property
    def dialect(self) -> Limits: ...

    def step(self, name: str) -> AbstractContextManager[None]:
        """Names what is being done, for the result of an action that fails there."""

    def confirming(self) -> AbstractContextManager[None]:
        """Around the read that tells whether a write took effect: without it, nobody knows."""

    async def request(self, request: Request, *, repeatable: bool = False) -> bytes:
        """Send any request and return the reply's data. Only a `repeatable` one is retried."""

    async def read_registers(self, address: int, count: int, *, repeatable: bool = True) -> bytes:
        """Read holding registers. Reading one that moves a cursor is not `repeatable`."""

    async def write_registers(self, address: int, data: bytes) -> None:
        """One request, with the function that the device takes, and no read-back."""

    async def read(self, *tags: str) -> dict[str, Sample]:
        """Read tags as a poll would. A sample may be bad by the device's own word."""

    async def write(self, tag: str, value: Value) -> None:
        """Write a tag as `set` would, with its limits and its read-back."""


def longest_write(device: Instrument) -> int:
    """The most registers that one request may write."""
    return 1 if device.dialect.write_function == 6 else device.dialect.max_write


def check_fits(device: Instrument, *, write: int = 0, read: int = 0) -> None:
    """Reject an action whose longest requests, in registers, can be neither sent nor split.

    For use before its first write, so that it is not left half done.
    """
    limits = device.dialect
    if write > longest_write(device):
        need = f"write {write}"
        key = (
            "write_function: 6" if limits.write_function == 6 else f"max_write: {limits.max_write}"
        )
    elif read > limits.max_read:
        need, key = f"read {read}", f"max_read: {limits.max_read}"
    else:
        return
    message = f"this must {need} registers in one request, but the device has `{key}`"
    raise Rejected("not_allowed", message)


@dataclass(frozen=True, slots=True)
class Action:
    name: str
    description: str
    arguments: type[Arguments]
    run: Callable[[Instrument, Any], Awaitable[Outcome]]
    #: Whether it changes the instrument's state, and so needs a match in `allow_write`.
    writes: bool
    dangerous: bool

    def schema(self) -> dict[str, Any]:
        return self.arguments.model_json_schema() | {
            "title": self.name,
            "description": self.description,
        }


A = TypeVar("A", bound=Arguments)


def action(
    *, writes: bool, dangerous: bool = False
) -> Callable[[Callable[[Instrument, A], Awaitable[Outcome]]], Action]:
    """Make an action of `async def name(device: Instrument, arguments: SomeArguments)`.

    The first paragraph of its docstring is the description that users see.
    """

    def declare(run: Callable[[Instrument, A], Awaitable[Outcome]]) -> Action:
        _, parameter = inspect.signature(run).parameters
        description = " ".join((inspect.getdoc(run) or "").partition("\n\n")[0].split())
        arguments = get_type_hints(run)[parameter]
        return Action(run.__name__, description, arguments, run, writes, dangerous)

    return declare
