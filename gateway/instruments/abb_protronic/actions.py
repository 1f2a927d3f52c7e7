"""Actions of the ABB Protronic and Digitric: its keys and its online parameters."""

from fractions import Fraction
from typing import Literal, NamedTuple, Self

from pydantic import Field, model_validator
from pydantic_core import PydanticCustomError

from gateway.action import Arguments, Instrument, Mismatch, Outcome, action, check_fits
from gateway.codec import field
from gateway.codec.decoding import decode, value_of
from gateway.codec.encoding import encode, interpret
from gateway.codec.sample import Value
from gateway.codec.tag import Tag
from gateway.instruments.diagnostics import loopback, rule_out_echo
from gateway.modbus.errors import BadReply, ModbusError

__all__ = ["loopback", "press_key", "read_parameter", "write_parameter"]

Key = Literal["enter", "menu", "ind", "loop", "spw", "mac", "left", "right", "down", "up"]

_KEYBOARD = 900
_KEY_CODES: dict[Key, int] = {
    "enter": 0x200,
    "menu": 0x100,
    "ind": 0x80,
    "loop": 0x40,
    "spw": 0x20,
    "mac": 0x10,
    "left": 0x08,
    "right": 0x04,
    "down": 0x02,
    "up": 0x01,
}


class _Area(NamedTuple):
    start: int
    #: How many loops or programs the area holds.
    indexes: int
    #: How many parameters each of them has room for.
    parameters: int


_AREAS = {
    "device": _Area(10000, 1, 500),
    "loop": _Area(11000, 4, 500),
    "program": _Area(15000, 10, 100),
}
_MANTISSA_OFFSET = 10000
_RUN_TIME_PARAMETER = 17  # the one program parameter whose type the Modbus manual gives


class KeyPress(Arguments):
    key: Key = Field(description="The key; mac steps through manual, automatic and cascade.")


class Parameter(Arguments):
    area: Literal["device", "loop", "program"] = Field(description="Whose parameter it is.")
    index: int | None = Field(
        None, ge=1, le=10, description="The loop (1-4) or the program (1-10). The device has none."
    )
    number: int = Field(
        ge=0, le=499, description="Its number in the device manual; for a program, at most 99."
    )
    type: Literal["real", "dint", "long"] = Field(
        "real", description="Its type in the device manual. A long is a time in milliseconds."
    )

    @model_validator(mode="after")
    def _lies_in_its_area(self) -> Self:
        """A number that is too high would address a parameter of the next loop or program."""
        area = _AREAS[self.area]
        if self.index is None and area.indexes > 1:
            raise ValueError(f"index must say which {self.area}")
        if (self.index or 1) > area.indexes:
            raise _too_high(f"index must be at most {area.indexes} in the {self.area} area")
        if self.number >= area.parameters:
            raise _too_high(f"number must be at most {area.parameters - 1} in the {self.area} area")
        return self

    @model_validator(mode="after")
    def _has_its_known_type(self) -> Self:
        """A read-back cannot catch a wrong type, so check it where it is known.

        The controller would take the bits of the real 80000 as a run time of two weeks.
        """
        if (self.area, self.number) == ("program", _RUN_TIME_PARAMETER) and self.type != "long":
            raise ValueError(f"type must be long for a program's parameter {_RUN_TIME_PARAMETER}")
        return self


class NewParameter(Parameter):
    value: int | float = Field(description="The value to write.")

    @model_validator(mode="after")
    def _fits_its_type(self) -> Self:
        if self.type != "real" and self.value != int(self.value):
            raise ValueError(f"value must be a whole number for a {self.type}")
        return self


@action(writes=True, dangerous=True)
async def press_key(device: Instrument, arguments: KeyPress) -> Outcome:
    """Press one key of the front panel.

    Dangerous, because the keys reach every menu.
    """
    await rule_out_echo(device)
    with device.step("press the key"):
        await device.write_registers(_KEYBOARD, _KEY_CODES[arguments.key].to_bytes(2))
    return {"key": arguments.key}


@action(writes=False)
async def read_parameter(device: Instrument, arguments: Parameter) -> Outcome:
    """Read an online parameter of the device, a loop or a program."""
    tag = _as_tag(device, arguments)
    with device.step("read the parameter"):
        value = await _read(device, tag)
        if value is None:
            raise BadReply(f"register {tag.field.address} holds no {arguments.type}")
    return {"address": tag.field.address, "value": value}


@action(writes=True, dangerous=True)
async def write_parameter(device: Instrument, arguments: NewParameter) -> Outcome:
    """Write an online parameter of the device, a loop or a program, and read it back.

    Dangerous, because the gateway knows neither what a number stands for nor its range.
    """
    tag = _as_tag(device, arguments)
    check_fits(device, write=tag.field.count)
    raw = encode(tag, interpret(tag, arguments.value))
    written = value_of(tag, raw)
    outcome = {"address": tag.field.address, "value": written}
    with device.step("write the parameter"):
        await device.write_registers(tag.field.address, tag.field.pack(raw))
    with device.step("read it back"):
        try:
            found = await _read(device, tag)
        except ModbusError:  # the device confirmed the write, so it is `ok`, as with `set`
            return outcome | {"verified": False}
        if found != written:
            raise Mismatch(f"wrote {written!r} but read back {found!r}")
    return outcome | {"verified": True}


def _as_tag(device: Instrument, parameter: Parameter) -> Tag:
    """A tag for the parameter, with the manual's address (section 6.2) and range (section 4)."""
    area = _AREAS[parameter.area]
    address = area.start + 2 * (((parameter.index or 1) - 1) * area.parameters + parameter.number)
    name = f"parameter {parameter.number}"
    if parameter.type == "dint":
        return Tag(name, field.Field("holding", address, "int32", "CDAB"), min=Fraction(1 - 2**31))
    if parameter.type == "long":
        return Tag(name, field.Field("holding", address, "uint32", "CDAB"), max=Fraction(2**32 - 2))
    if device.options["floats"] == "mantissa":
        return Tag(name, field.Field("holding", address + _MANTISSA_OFFSET, "mantissa_exponent"))
    return Tag(name, field.Field("holding", address, "float32", "CDAB"))


async def _read(device: Instrument, tag: Tag) -> Value | None:
    data = await device.read_registers(tag.field.address, tag.field.count)
    return decode(tag, tag.field.unpack(data))["value"]


def _too_high(message: str) -> PydanticCustomError:
    """The error that pydantic raises for `Field(le=...)`, so the result says `out_of_range`."""
    return PydanticCustomError("less_than_equal", "{message}", {"message": message})
