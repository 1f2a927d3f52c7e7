"""The LINAX DR3000's event list, limits and batches.

A command is a function byte, a number and a text, written to a port. The recorder confirms the
write whatever it holds; its verdict is a status that is read from the same port afterwards.
"""

import contextlib
import math
import re
import struct
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gateway.action import Arguments, DeviceRefused, Instrument, Outcome, action, check_fits
from gateway.codec.float32 import shortest_float32
from gateway.modbus.errors import BadReply, ModbusError


@dataclass(frozen=True, slots=True)
class _Port:
    address: int
    #: How many registers the manual reads for the status, which is the first of them.
    status_count: int
    refusals: Mapping[int, str]

    def check_fits(self, device: Instrument, *texts: str) -> None:
        """Each write to a port is a command of its own, so none can be split."""
        longest = max(len(_padded(text)) for text in texts)
        check_fits(device, write=1 + longest // 2, read=self.status_count)

    async def send(self, device: Instrument, function: int, number: int, text: str = "") -> None:
        await device.write_registers(self.address, bytes([function, number]) + _padded(text))

    async def run(self, device: Instrument, function: int, number: int, text: str = "") -> bytes:
        """Send a command and check its status. Returns what follows the status."""
        await self.send(device, function, number, text)
        with device.confirming():
            reply = await device.read_registers(self.address, self.status_count)
        self.check(int.from_bytes(reply[:2]))
        return reply[2:]

    def check(self, status: int) -> None:
        if status:
            words = self.refusals.get(status, "the recorder gave a status that its manual lacks")
            raise DeviceRefused(f"{words} (status {status})")


_TEXT_PORT = 3024
_LIMITS = _Port(
    3216,
    1,
    {
        1: "the recorder has no such function or limit",
        2: "the recorder needs more data",
        3: "the limit is switched off in the recorder's setup",
        4: "a value is outside the range that the recorder permits",
        5: "the recorder cannot do this at the moment",
        9: "the recorder reports an error",
    },
)
_BATCHES = _Port(
    3088,
    3,
    {
        1: "an entry that the recorder's setup makes mandatory is missing",
        2: "no suitable user is logged in",
        3: "the batch is already running",
        4: "the batch is not set up in the recorder",
        5: "the batch is controlled by an input",
        7: "the recorder numbers this batch by itself",
        9: "the recorder cannot use the text, the batch number or the function",
    },
)

_INITIALISE, _ACCEPT, _CHANGE, _READ_OUT, _REASON = 1, 2, 3, 4, 5
_START, _STOP = 1, 2
_BATCH_TEXTS = {"designation": 3, "name": 4, "number": 5, "preset": 6}
_PADDING, _END_READ_OUT = 0x2A, 0xFF

_LAST_LIMIT = 60
_LONGEST_CHANGE = 38  # the port's 20 registers, less the function and the number
_LONGEST_PRESET = 8
_PRESET = re.compile(r"[0-9]+(\.[0-9]+)?(E[+-]?[0-9]{1,2})?")
_RECORD = struct.Struct(">BBfHIf")
_LIMIT_TYPES = {
    0: "off",
    1: "upper",
    2: "lower",
    **{2 + n: f"analysis_{n}" for n in range(1, 5)},
    7: "gradient",
    **{7 + n: f"frequency_{n}" for n in range(1, 5)},
    **{11 + n: f"duration_{n}" for n in range(1, 5)},
    16: "inband",
    17: "outband",
}


def _padded(text: str) -> bytes:
    return text.encode("ascii") + b" " * (len(text) % 2)


def _decimal(number: float) -> Decimal:
    """Without trailing zeros, and without the sign of -0.0."""
    return Decimal(repr(number + 0)).normalize()


def _displayable(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        raise ValueError("must be printable ASCII")
    return text


def _unseparated(text: str) -> str:
    if ";" in text:
        raise ValueError("must not hold a ';', which separates the ID from the name")
    return text


def _preset(given: Any) -> str:
    text = given
    if type(given) in (int, float):
        text = f"{_decimal(given):f}"
        if len(text) > _LONGEST_PRESET:
            text = f"{_decimal(given):E}".replace("+", "")
    if not (isinstance(text, str) and _PRESET.fullmatch(text) and float(text) > 0):
        raise ValueError("must be a positive number, such as 12.345 or 1.23E-2")
    if len(text) > _LONGEST_PRESET:
        raise ValueError(f"must fit {_LONGEST_PRESET} characters")
    return text


_ASCII, _NO_SEPARATOR = AfterValidator(_displayable), AfterValidator(_unseparated)
_Event = Annotated[str, Field(min_length=1, max_length=40), _ASCII]
_Entry = Annotated[str, Field(min_length=1, max_length=30), _ASCII]
_UserId = Annotated[str, Field(min_length=1, max_length=8), _ASCII, _NO_SEPARATOR]
_UserName = Annotated[str, Field(min_length=1, max_length=20), _ASCII, _NO_SEPARATOR]
_Preset = Annotated[str, BeforeValidator(_preset, json_schema_input_type=float | str)]


class LogText(Arguments):
    text: _Event = Field(description="The entry, in ASCII.")


class SetLimit(Arguments):
    number: int = Field(ge=1, le=_LAST_LIMIT, description="The limit to change.")
    value: float | None = Field(None, description="The limit's value; a band's lower end.")
    span: int | None = Field(None, ge=0, le=60, description="A gradient's time span in seconds.")
    delay: int | None = Field(None, ge=0, le=99999, description="The delay in seconds.")
    value2: float | None = Field(None, description="A band's upper end.")
    reason: _Entry | None = Field(None, description="Why, for the event list, in ASCII.")

    @property
    def change(self) -> str:
        fields = (self.value, self.span, self.delay, self.value2)
        return ";".join("" if it is None else f"{_decimal(it):f}" for it in fields).rstrip(";")

    @model_validator(mode="after")
    def _fits_the_port(self) -> Self:
        if not self.change:
            raise ValueError("give at least one of value, span, delay and value2")
        if len(self.change) > _LONGEST_CHANGE:
            raise ValueError(f"written out, the numbers exceed {_LONGEST_CHANGE} characters")
        return self


class _Batch(Arguments):
    batch: int = Field(ge=1, le=4, description="Which of the four batches.")


class SwitchBatch(_Batch):
    user_id: _UserId | None = Field(None, description="Needed if user administration is on.")
    user_name: _UserName | None = Field(None, description="The name that goes with the ID.")

    @model_validator(mode="after")
    def _names_a_whole_user(self) -> Self:
        if (self.user_id is None) != (self.user_name is None):
            raise ValueError("give both user_id and user_name, or neither")
        return self


class ConfigureBatch(_Batch):
    designation: _Entry | None = Field(None, description="The batch designation, in ASCII.")
    name: _Entry | None = Field(None, description="The batch name, in ASCII.")
    number: _Entry | None = Field(None, description="The batch number, as ASCII text.")
    preset: _Preset | None = Field(None, description="The count that ends it; 8 characters.")

    @property
    def texts(self) -> dict[str, str]:
        return self.model_dump(exclude={"batch"}, exclude_none=True)

    @model_validator(mode="after")
    def _sets_something(self) -> Self:
        if not self.texts:
            raise ValueError("give at least one of designation, name, number and preset")
        return self


@action(writes=True)
async def log_text(device: Instrument, arguments: LogText) -> Outcome:
    """Add a text to the recorder's event list."""
    data = _padded(arguments.text)
    check_fits(device, write=len(data) // 2)
    with device.step("send text"):
        await device.write_registers(_TEXT_PORT, data)
    return {"text": arguments.text}


@action(writes=True)
async def set_limit(device: Instrument, arguments: SetLimit) -> Outcome:
    """Change a limit and save it in the recorder's setup. What is not given stays as it is."""
    _LIMITS.check_fits(device, arguments.change, arguments.reason or "")
    with device.step("initialise"):
        await _LIMITS.run(device, _INITIALISE, _PADDING)
    # Starting afresh drops a half-made change, which another master's accept would else save.
    async with _on_failure(device, _INITIALISE, _PADDING):
        with device.step("change"):
            await _LIMITS.run(device, _CHANGE, arguments.number, arguments.change)
        if arguments.reason:
            with device.step("reason"):
                await _LIMITS.run(device, _REASON, 1, arguments.reason)
        with device.step("accept"):
            await _LIMITS.run(device, _ACCEPT, _PADDING)
    return arguments.model_dump(exclude_none=True)


@action(writes=False)
async def read_limits(device: Instrument, arguments: Arguments) -> Outcome:
    """List the limits that are switched on, with their settings."""
    check_fits(device, read=_RECORD.size // 2)
    async with _on_failure(device, _READ_OUT, _END_READ_OUT):
        with device.step("start read-out"):
            await _LIMITS.send(device, _READ_OUT, 1)
        with device.step("read limits"):
            limits = await _one_round(device)
    with device.step("end read-out"):
        await _LIMITS.send(device, _READ_OUT, _END_READ_OUT)
    return {"limits": limits}


@action(writes=True)
async def start_batch(device: Instrument, arguments: SwitchBatch) -> Outcome:
    """Start a batch."""
    with device.step("start"):
        return await _switch(device, _START, arguments)


@action(writes=True)
async def stop_batch(device: Instrument, arguments: SwitchBatch) -> Outcome:
    """End a batch."""
    with device.step("stop"):
        return await _switch(device, _STOP, arguments)


@action(writes=True)
async def configure_batch(device: Instrument, arguments: ConfigureBatch) -> Outcome:
    """Set the texts and the preset counter of a batch that is not running."""
    _BATCHES.check_fits(device, *arguments.texts.values())
    for key, text in arguments.texts.items():
        with device.step(key):
            await _BATCHES.run(device, _BATCH_TEXTS[key], arguments.batch, text)
    return {"batch": arguments.batch, **arguments.texts}


async def _switch(device: Instrument, function: int, arguments: SwitchBatch) -> Outcome:
    user = f"{arguments.user_id};{arguments.user_name}" if arguments.user_id else ""
    _BATCHES.check_fits(device, user)
    states = await _BATCHES.run(device, function, arguments.batch, user)
    return {"batch": arguments.batch, "active": bool(states[arguments.batch - 1])}


async def _one_round(device: Instrument) -> list[Outcome]:
    """Each read gives the next limit, and after the last one the first again."""
    limits: dict[int, Outcome] = {}
    while True:
        # A second try would get the next limit, and the list would silently lack this one.
        record = await device.read_registers(_LIMITS.address, _RECORD.size // 2, repeatable=False)
        number, kind, value, span, delay, value2 = _RECORD.unpack(record)
        if number == 0:
            _LIMITS.check(kind)
        if number in limits or not (limits or any(record)):
            return list(limits.values())
        if not max(limits, default=0) < number <= _LAST_LIMIT:
            raise BadReply(f"limit {number} came out of turn; is another master reading them?")
        limits[number] = {
            "number": number,
            "type": kind,
            "label": _LIMIT_TYPES.get(kind),
            "value": _finite(value),
            "span": span,
            "delay": delay,
            "value2": _finite(value2),
        }


def _finite(number: float) -> float | None:
    return shortest_float32(number) if math.isfinite(number) else None


@contextlib.asynccontextmanager
async def _on_failure(device: Instrument, function: int, number: int) -> AsyncIterator[None]:
    """Tidy up with this limit command, whose own failure must not hide the first."""
    try:
        yield
    except (ModbusError, DeviceRefused):
        with contextlib.suppress(ModbusError):
            await _LIMITS.send(device, function, number)
        raise
