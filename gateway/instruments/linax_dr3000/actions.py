"""The LINAX DR3000's event list, limits and batches.

The recorder takes limit and batch commands at two blocks of registers, here called ports. A command
is a function byte, a number and a text. The recorder confirms the Modbus write even if it refuses
the command. To learn the outcome, the gateway then reads a status from the same port.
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
    #: How many registers to read for the status, as in the manual. The status is in the first.
    status_count: int
    #: What each status other than 0 means.
    refusals: Mapping[int, str]

    def check_fits(self, device: Instrument, *texts: str) -> None:
        """The recorder takes each write as a whole command, so a text cannot be split."""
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
            meaning = self.refusals.get(status, "the recorder gave a status that its manual lacks")
            raise DeviceRefused(f"{meaning} (status {status})")


_TEXT_PORT = 3024
_LIMIT_PORT = _Port(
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
_BATCH_PORT = _Port(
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

# The limit port's functions
_INITIALISE, _ACCEPT, _CHANGE, _READ_OUT, _REASON = 1, 2, 3, 4, 5
# The batch port's functions
_START, _STOP = 1, 2
_BATCH_TEXT_FUNCTIONS = {"designation": 3, "name": 4, "number": 5, "preset": 6}
# Sent in place of a limit's number
_PADDING, _END_READ_OUT = 0x2A, 0xFF

_LAST_LIMIT = 60
_LONGEST_CHANGE = 38  # the port's 20 registers, less the function and the number
_LONGEST_PRESET = 8
_PRESET = re.compile(r"[0-9]+(\.[0-9]+)?(E[+-]?[0-9]{1,2})?")
_LIMIT_RECORD = struct.Struct(">BBfHIf")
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
    """The number without trailing zeros. Adding 0 turns -0.0 into 0.0."""
    return Decimal(repr(number + 0)).normalize()


def _printable(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        raise ValueError("must be printable ASCII")
    return text


def _no_separator(text: str) -> str:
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


_ASCII, _NO_SEPARATOR = AfterValidator(_printable), AfterValidator(_no_separator)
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
        """The command's text: `value;span;delay;value2`, empty where nothing is to change."""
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


class StartOrStopBatch(_Batch):
    user_id: _UserId | None = Field(None, description="Needed if user administration is on.")
    user_name: _UserName | None = Field(None, description="The name that goes with the ID.")

    @model_validator(mode="after")
    def _has_id_and_name_or_neither(self) -> Self:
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
    _LIMIT_PORT.check_fits(device, arguments.change, arguments.reason or "")
    with device.step("initialise"):
        await _LIMIT_PORT.run(device, _INITIALISE, _PADDING)
    # Initialising again discards an unfinished change. Otherwise the next accept, perhaps from
    # another master, would save it.
    async with _clean_up_on_failure(device, _INITIALISE, _PADDING):
        with device.step("change"):
            await _LIMIT_PORT.run(device, _CHANGE, arguments.number, arguments.change)
        if arguments.reason:
            with device.step("reason"):
                await _LIMIT_PORT.run(device, _REASON, 1, arguments.reason)
        with device.step("accept"):
            await _LIMIT_PORT.run(device, _ACCEPT, _PADDING)
    return arguments.model_dump(exclude_none=True)


@action(writes=False)
async def read_limits(device: Instrument, arguments: Arguments) -> Outcome:
    """List the limits that are switched on, with their settings."""
    check_fits(device, read=_LIMIT_RECORD.size // 2)
    async with _clean_up_on_failure(device, _READ_OUT, _END_READ_OUT):
        with device.step("start read-out"):
            await _LIMIT_PORT.send(device, _READ_OUT, 1)
        with device.step("read limits"):
            limits = await _read_all_limits(device)
    with device.step("end read-out"):
        await _LIMIT_PORT.send(device, _READ_OUT, _END_READ_OUT)
    return {"limits": limits}


@action(writes=True)
async def start_batch(device: Instrument, arguments: StartOrStopBatch) -> Outcome:
    """Start a batch."""
    with device.step("start"):
        return await _start_or_stop(device, _START, arguments)


@action(writes=True)
async def stop_batch(device: Instrument, arguments: StartOrStopBatch) -> Outcome:
    """End a batch."""
    with device.step("stop"):
        return await _start_or_stop(device, _STOP, arguments)


@action(writes=True)
async def configure_batch(device: Instrument, arguments: ConfigureBatch) -> Outcome:
    """Set the texts and the preset counter of a batch that is not running."""
    _BATCH_PORT.check_fits(device, *arguments.texts.values())
    for key, text in arguments.texts.items():
        with device.step(key):
            await _BATCH_PORT.run(device, _BATCH_TEXT_FUNCTIONS[key], arguments.batch, text)
    return {"batch": arguments.batch, **arguments.texts}


async def _start_or_stop(device: Instrument, function: int, arguments: StartOrStopBatch) -> Outcome:
    user = f"{arguments.user_id};{arguments.user_name}" if arguments.user_id else ""
    _BATCH_PORT.check_fits(device, user)
    states = await _BATCH_PORT.run(device, function, arguments.batch, user)
    return {"batch": arguments.batch, "active": bool(states[arguments.batch - 1])}


async def _read_all_limits(device: Instrument) -> list[Outcome]:
    """Read until a limit repeats: each read gives the next one, and the list wraps round."""
    limits: dict[int, Outcome] = {}
    while True:
        # A retry would get the next limit, and this one would be missing from the list.
        record = await device.read_registers(
            _LIMIT_PORT.address, _LIMIT_RECORD.size // 2, repeatable=False
        )
        number, kind, value, span, delay, value2 = _LIMIT_RECORD.unpack(record)
        if number == 0:  # not a limit but a status, whose low byte is in `kind`
            _LIMIT_PORT.check(kind)
        if number in limits or not (limits or any(record)):
            return list(limits.values())
        if not max(limits, default=0) < number <= _LAST_LIMIT:
            raise BadReply(f"limit {number} came out of turn; is another master reading them?")
        limits[number] = {
            "number": number,
            "type": kind,
            "label": _LIMIT_TYPES.get(kind),
            "value": _finite_or_none(value),
            "span": span,
            "delay": delay,
            "value2": _finite_or_none(value2),
        }


def _finite_or_none(number: float) -> float | None:
    return shortest_float32(number) if math.isfinite(number) else None


@contextlib.asynccontextmanager
async def _clean_up_on_failure(
    device: Instrument, function: int, number: int
) -> AsyncIterator[None]:
    """If the block fails, send this limit command to clean up, and raise the original error."""
    try:
        yield
    except (ModbusError, DeviceRefused):
        with contextlib.suppress(ModbusError):
            await _LIMIT_PORT.send(device, function, number)
        raise
