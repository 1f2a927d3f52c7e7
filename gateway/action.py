"""The interface for writing a profile's actions.

An action is a coroutine that takes an `Instrument` and its validated arguments. What it returns is
published under `result` in the command's result. It has the bus to itself and is never cancelled
half-way.
"""

import inspect
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeVar, get_type_hints

from pydantic import BaseModel, ConfigDict

from gateway.codec.field import Table
from gateway.codec.sample import Sample, Value
from gateway.codec.tag import Tag
from gateway.modbus.requests import Request

#: What an action returns. It must be fit for JSON.
Outcome = dict[str, Any]
#: The `error` of a result whose status is `rejected`.
RejectionCode = Literal[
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
    """The base of an action's arguments. Name none `id` or `expires`: the command uses those."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class Rejected(Exception):
    """The gateway refuses the command. Raise it only before anything has been written."""

    def __init__(self, error: RejectionCode, message: str) -> None:
        super().__init__(message)
        self.error = error


class DeviceRefused(Exception):
    """The device refused with a status code of its own, not with a Modbus exception.

    The message says what the code means.
    """


class Mismatch(Exception):
    """The device confirmed a write, but another value was read back."""


class RequestLimits(Protocol):
    """How much the device accepts in one request, as set by its profile and its configuration."""

    @property
    def max_read(self) -> int: ...

    @property
    def max_write(self) -> int: ...

    @property
    def write_function(self) -> int | None: ...

    def longest_write(self, table: Table) -> int:
        """The most addresses that one request may write."""


class Instrument(Protocol):
    """Access to one device while one command runs. A failed request raises `ModbusError`."""

    @property
    def tags(self) -> Mapping[str, Tag]: ...

    @property
    def options(self) -> Mapping[str, Any]: ...

    @property
    def dialect(self) -> RequestLimits: ...

    def step(self, name: str) -> AbstractContextManager[None]:
        """Name a step of the action. If the step fails, the result has this name as its `step`."""

    def confirming(self) -> AbstractContextManager[None]:
        """Wrap the read that shows whether a write took effect.

        If that read fails, the result is `unknown` instead of `failed`.
        """

    async def request(self, request: Request, *, repeatable: bool = False) -> bytes:
        """Send any request and return the reply's data. Only a `repeatable` one is retried."""

    async def read_registers(self, address: int, count: int, *, repeatable: bool = True) -> bytes:
        """Read holding registers.

        Pass `repeatable=False` if the read changes something, such as a cursor in the device.
        """

    async def write_registers(self, address: int, data: bytes) -> None:
        """Write holding registers in one request, with function 6 or 16. Nothing is read back."""

    async def read(self, *tags: str) -> dict[str, Sample]:
        """Read tags as a poll would. A sample is `bad` if the device marks it as invalid."""

    async def write(self, tag: str, value: Value) -> None:
        """Write a tag as `set` would, with its limits and its read-back."""


def check_fits(device: Instrument, *, write: int = 0, read: int = 0) -> None:
    """Reject the action if the device cannot take `write` or `read` registers in one request.

    It is for requests that cannot be split. Call it before the first write, so that the action
    is not left half done.
    """
    limits = device.dialect
    if write > limits.longest_write("holding"):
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
    """Declare an action: `async def name(device: Instrument, arguments: SomeArguments)`.

    The first paragraph of its docstring is the description that users see.
    """

    def declare(run: Callable[[Instrument, A], Awaitable[Outcome]]) -> Action:
        _, parameter = inspect.signature(run).parameters
        description = " ".join((inspect.getdoc(run) or "").partition("\n\n")[0].split())
        arguments = get_type_hints(run)[parameter]
        return Action(run.__name__, description, arguments, run, writes, dangerous)

    return declare
