"""The KS 98-1's actions: the data of its function blocks, and its clock."""

import re
import struct
from datetime import datetime, timedelta
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator
from pydantic_core import PydanticCustomError

from gateway.action import Arguments, Instrument, Mismatch, Outcome, Rejected, action, check_fits
from gateway.instruments.pma_ks98 import messages
from gateway.instruments.pma_ks98.messages import TEXT_FUNCTION, TEXT_LENGTH, Code, Header
from gateway.modbus.errors import ModbusError
from gateway.modbus.requests import Request

_ONLINE, _CONFIGURATION, _ABORT = 0, 1, 2
_CLOCK_ADDRESS = 0x30
_CLOCK = struct.Struct(">5h")  # year, month, day, hour, minute
_YEARS = range(1970, 2070)


def _display_text(text: str) -> str:
    if not re.fullmatch(r"[ -~\x80-\xff]*", text) or "," in text:
        raise ValueError("must be Latin-1 text without a comma or a control character")
    return text


def _date_and_time(text: str) -> str:
    if not re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}", text):
        raise ValueError("must be a date and time such as 2026-03-01T12:00")
    datetime.fromisoformat(text)
    return text


BlockType = Annotated[int, Field(ge=1, le=127, description="The block's type number, as read.")]
DisplayText = Annotated[str, Field(max_length=TEXT_LENGTH), AfterValidator(_display_text)]


class Block(Arguments):
    block: int = Field(ge=1, le=450, description="The function block's number.")


class BlockIo(Block):
    function: Literal[0, 1, 80, 81, 82, 83, 84] = Field(
        0, description="0 for the inputs, 1 for the outputs, 80 to 84 for a VTREND's five parts."
    )


class Texts(Block):
    type: BlockType
    texts: list[DisplayText] = Field(max_length=13, description="All of the block's texts.")


class Group(Arguments):
    block: int = Field(ge=0, le=450, description="The function block's number; 0 is the device.")
    function: int = Field(0, ge=0, le=10, description="The group of data; 0 is the general one.")


class GroupValues(Group):
    type: BlockType
    reals: list[float] = Field([], max_length=25, description="All of the group's real values.")
    integers: list[int] = Field([], max_length=38, description="All of the group's integers.")

    def message(self, code: Code) -> str:
        header = Header(code, self.block, self.function)
        return messages.numbers_message(header, self.type, self.reals, self.integers)

    @model_validator(mode="after")
    def _fits_one_request(self) -> Self:
        length = len(self.message("B2"))
        if length > messages.MAX_LENGTH:
            raise PydanticCustomError(
                "too_long",
                "the message takes {length} characters, and a request holds {limit}",
                {"length": length, "limit": messages.MAX_LENGTH},
            )
        return self


class Clock(Arguments):
    time: Annotated[str, AfterValidator(_date_and_time)] | None = Field(
        None,
        description="What the clock is to show. Default: the gateway's local time.",
        examples=["2026-03-01T12:00"],
    )


@action(writes=False)
async def read_block_io(device: Instrument, arguments: BlockIo) -> Outcome:
    """Read a function block's inputs, outputs or trend data."""
    with device.step("read the block's data"):
        return await _read_numbers(device, Header("B1", arguments.block, arguments.function))


@action(writes=False)
async def read_parameters(device: Instrument, arguments: Group) -> Outcome:
    """Read a group of a function block's parameters."""
    with device.step("read the parameters"):
        return await _read_numbers(device, Header("B2", arguments.block, arguments.function))


@action(writes=True)
async def write_parameters(device: Instrument, arguments: GroupValues) -> Outcome:
    """Write a whole group of parameters, in the form that read_parameters returns."""
    with device.step("write the parameters"):
        await device.request(_write_request(device, arguments.message("B2")))
    return arguments.model_dump()


@action(writes=False)
async def read_texts(device: Instrument, arguments: Block) -> Outcome:
    """Read a function block's display texts."""
    header = Header("B2", arguments.block, TEXT_FUNCTION)
    with device.step("read the texts"):
        block_type, texts = messages.parse_texts(header, await _read_message(device, header))
    return {"block": header.block, "type": block_type, "texts": texts}


@action(writes=True)
async def write_texts(device: Instrument, arguments: Texts) -> Outcome:
    """Write all of a block's display texts, in the form that read_texts returns."""
    header = Header("B2", arguments.block, TEXT_FUNCTION)
    message = messages.texts_message(header, arguments.type, arguments.texts)
    with device.step("write the texts"):
        await device.request(_write_request(device, message))
    return arguments.model_dump()


@action(writes=False)
async def read_configuration(device: Instrument, arguments: Group) -> Outcome:
    """Read a group of a function block's configuration."""
    with device.step("read the configuration"):
        return await _read_numbers(device, Header("B3", arguments.block, arguments.function))


@action(writes=True, dangerous=True)
async def write_configuration(device: Instrument, arguments: GroupValues) -> Outcome:
    """Go offline, write a group in the form that read_configuration returns, and go back online.
    Unless offline_outputs is freeze, that switches the outputs off and discards the state in RAM.
    """
    request = _write_request(device, arguments.message("B3"))
    with device.step("check the state"):
        if (await device.read("device_state"))["device_state"]["value"] != _ONLINE:
            # Somebody else may have unfinished changes. Going online at the end would apply them,
            # and an abort would discard them.
            raise Rejected("busy", "the instrument is not online; somebody may be configuring it")
    entered = False
    try:
        with device.step("enter configuration mode"):
            await device.write("device_state", _CONFIGURATION)
        entered = True
        with device.step("write the configuration"):
            await device.request(request)
        with device.step("go back online"):
            await device.write("device_state", _ONLINE)
    except (ModbusError, Mismatch) as error:
        if entered or isinstance(error, Mismatch) or error.in_doubt:
            await _abort_configuration(device, error)
        raise
    return arguments.model_dump()


@action(writes=True)
async def set_clock(device: Instrument, arguments: Clock) -> Outcome:
    """Set the real-time clock, to the minute."""
    given = datetime.fromisoformat(arguments.time) if arguments.time else datetime.now()
    if given.year not in _YEARS:
        raise Rejected("out_of_range", f"the clock runs from {_YEARS[0]} to {_YEARS[-1]}")
    wanted = given.replace(second=0, microsecond=0, tzinfo=None)
    # The clock keeps running, so several requests could mix the fields of two different times.
    check_fits(device, write=_CLOCK.size // 2, read=_CLOCK.size // 2)
    with device.step("set the clock"):
        await device.write_registers(_CLOCK_ADDRESS, _CLOCK.pack(*wanted.timetuple()[:5]))
    # The instrument silently skips registers that it cannot write, so only a read-back is proof.
    with device.step("read the clock back"), device.confirming():
        year, *rest = _CLOCK.unpack(await device.read_registers(_CLOCK_ADDRESS, _CLOCK.size // 2))
        if not any(
            year in (it.year, it.year % 100) and rest == [it.month, it.day, it.hour, it.minute]
            for it in (wanted, wanted + timedelta(minutes=1))
        ):
            raise Mismatch("the clock shows {}-{:02}-{:02} {:02}:{:02}".format(year, *rest))
    return {"time": wanted.isoformat(timespec="minutes")}


def _write_request(device: Instrument, message: str) -> Request:
    check_fits(device, write=messages.register_count(message))
    return messages.write_request(message)


async def _read_message(device: Instrument, header: Header) -> bytes:
    check_fits(device, write=messages.register_count(str(header)))
    return await device.request(messages.read_request(header), repeatable=True)


async def _read_numbers(device: Instrument, header: Header) -> Outcome:
    block_type, reals, integers = messages.parse_numbers(
        header, await _read_message(device, header)
    )
    return {
        "block": header.block,
        "function": header.function,
        "type": block_type,
        "reals": reals,
        "integers": integers,
    }


async def _abort_configuration(device: Instrument, cause: Exception) -> None:
    """Leave configuration mode and discard its changes.

    If that fails too, the outputs may still be off, so a warning is added to `cause`'s message.
    """
    try:
        await device.write("device_state", _ABORT)
    except ModbusError as error:
        warning = f"the abort failed too ({error}), so it may still be in configuration mode"
        cause.args = (f"{cause}; {warning}",)
