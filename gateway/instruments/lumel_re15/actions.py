"""Actions of the Lumel RE15: identification, and running, reading and writing its programs."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from gateway.action import Arguments, Instrument, Mismatch, Outcome, Rejected, action
from gateway.codec.encoding import encode, interpret
from gateway.codec.sample import Value
from gateway.instruments.diagnostics import rule_out_echo
from gateway.modbus.errors import BadReply, ExceptionReply, ModbusError
from gateway.modbus.requests import report_server_id

_DEVICE_ID = 0x68
_SEGMENTS = range(1, 16)
_OUTPUTS = range(1, 5)
_PROGRAM_REGISTERS = 48
_SEGMENT_REGISTERS = 3  # a program's own settings, before its first segment, also take 3


class ProgramCommand(Arguments):
    command: Literal["stop", "continue", "restart"] = Field(
        description="What the selected program is to do."
    )


class ProgramNumber(Arguments):
    program: int = Field(ge=1, le=15, description="The program's number.")


class Segment(Arguments):
    """A ramp has a rate and a set point; a hold has a hold time."""

    rate: float = Field(0, ge=0, le=99.9, description="A ramp's rate, from 0.1; 0 for a hold.")
    setpoint: float | None = Field(None, ge=-999, le=9999, description="Where a ramp ends.")
    hold_time: int | None = Field(None, ge=0, le=999, description="How long a hold lasts.")
    outputs: list[Annotated[int, Field(ge=1, le=4)]] = Field(
        [], max_length=4, description="The outputs that are on in this segment."
    )
    blocking: bool = Field(False, description="Whether the blocking band applies.")

    @model_validator(mode="after")
    def _is_a_ramp_or_a_hold(self) -> Self:
        # A rate that rounded to 0 would turn the set point into a hold time.
        ramp = self.rate >= 0.1 and self.setpoint is not None and self.hold_time is None
        hold = self.rate == 0 and self.setpoint is None and self.hold_time is not None
        if not (ramp or hold):
            raise ValueError("needs either a rate of 0.1 or more and a setpoint, or a hold_time")
        return self


class Program(ProgramNumber):
    cycles: int = Field(1, ge=1, le=99, description="How many times the program runs.")
    blocking_band: float = Field(0, ge=0, le=999, description="The deviation at which it waits.")
    resume: bool = Field(False, description="Whether it goes on after a power cut.")
    segments: list[Segment] = Field(
        min_length=1, max_length=15, description="In order; the rest become holds of no length."
    )


@action(writes=False)
async def identify(device: Instrument, arguments: Arguments) -> Outcome:
    """Ask the controller what it is and how it is equipped."""
    with device.step("identify"):
        data = await device.request(report_server_id(), repeatable=True)
        if len(data) != 4 or data[0] != _DEVICE_ID:
            raise BadReply(f"not an RE15's identification: {data[:8].hex(' ').upper()}")
    names = ("device_id", "additional_input", "analog_outputs", "custom_version")
    return dict(zip(names, data, strict=True))


@action(writes=True)
async def control_program(device: Instrument, arguments: ProgramCommand) -> Outcome:
    """Stop the selected program, continue it, or restart it from its first segment."""
    if arguments.command == "restart":  # unlike stop and continue, it cannot be read back
        await rule_out_echo(device, device.tags["program_control"].field.address, 1)
    with device.step(f"{arguments.command} the program"):
        await device.write("program_control", arguments.command)
    return {"command": arguments.command}


@action(writes=False)
async def read_program(device: Instrument, arguments: ProgramNumber) -> Outcome:
    """Read one program with its 15 segments, in the form that write_program takes."""
    prefix = f"program_{arguments.program}_"
    with device.step("read the program"):
        samples = await device.read(*(name for name in device.tags if name.startswith(prefix)))

        def value(name: str) -> Value:
            sample = samples[prefix + name]
            if sample["value"] is None:
                raise BadReply(f"{prefix}{name} has no value ({sample['reason']})")
            return sample["value"]

        def segment(number: int) -> dict[str, Any]:
            name = f"segment_{number}"
            key = "setpoint" if value(f"{name}_rate") else "hold_time"
            return {
                "rate": value(f"{name}_rate"),
                key: value(f"{name}_{key}"),
                "outputs": [n for n in _OUTPUTS if value(f"{name}_output_{n}")],
                "blocking": value(f"{name}_blocking"),
            }

        return {
            "program": arguments.program,
            **{name: value(name) for name in ("cycles", "blocking_band", "resume")},
            "segments": [segment(n) for n in _SEGMENTS],
        }


@action(writes=True)
async def write_program(device: Instrument, arguments: Program) -> Outcome:
    """Replace one program, in as few requests as the device takes, and read it back."""
    start = device.tags[f"program_{arguments.program}_cycles"].field.address
    if device.dialect.longest_write("holding") < _PROGRAM_REGISTERS:
        with device.step("check that the program is not running"):
            await _check_not_running(device, arguments.program)
    with device.step("read the old program"):
        old = await _read_registers(device, start)
    with device.step("read the decimal point"):
        decimals = await _read_decimals(device)
        if decimals is None:
            raise BadReply("the device has no usable value in decimal_point")
    new = _encode_program(device, arguments, old, start, decimals)
    with device.step("write the program"):
        await _write_or_undo(device, start, new, old)
    with device.step("read the program back"):
        try:
            mismatch = await _find_mismatch(device, start, new, decimals)
        except ModbusError:  # the controller confirmed the write, so it is still `ok`
            return {"program": arguments.program, "verified": False}
        if mismatch:
            raise Mismatch(f"{mismatch}; {await _restore(device, start, old)}")
    return {"program": arguments.program, "verified": True}


async def _check_not_running(device: Instrument, program: int) -> None:
    samples = await device.read("selected_program", "program_running")
    if samples["selected_program"]["value"] == program and samples["program_running"]["value"]:
        raise Rejected(
            "busy",
            f"program {program} is running, and would run half written: "
            "`max_write` or `write_function` splits it over several requests. Stop it first",
        )


async def _read_registers(device: Instrument, start: int) -> bytes:
    end, size = start + _PROGRAM_REGISTERS, device.dialect.max_read
    data = b""
    for address in range(start, end, size):
        data += await device.read_registers(address, min(size, end - address))
    return data


def _split_writes(device: Instrument, start: int, data: bytes) -> list[tuple[int, bytes]]:
    """Split a program into write requests, and return each one's address and data.

    A segment's rate decides whether the next register is a set point or a hold time. So a request
    holds whole segments if it can. Otherwise it holds one register, and the rate is written first.
    """
    limit = device.dialect.longest_write("holding")
    size = limit - limit % _SEGMENT_REGISTERS or 1
    return [(start + at, data[2 * at : 2 * (at + size)]) for at in range(0, len(data) // 2, size)]


async def _write_or_undo(device: Instrument, start: int, new: bytes, old: bytes) -> None:
    parts = _split_writes(device, start, new)
    for address, data in parts:
        try:
            await device.write_registers(address, data)
        except ModbusError as error:
            refused = isinstance(error, ExceptionReply) and not error.in_doubt
            if refused or address > start or (error.in_doubt and len(parts) > 1):
                await _undo_partial_write(device, start, old, error)
            raise


async def _find_mismatch(device: Instrument, start: int, new: bytes, decimals: int) -> str | None:
    if await _read_registers(device, start) != new:
        return "it is not as written"
    if await _read_decimals(device) != decimals:
        return "decimal_point changed during the write"
    return None


async def _undo_partial_write(device: Instrument, start: int, old: bytes, cause: Exception) -> None:
    """Restore the old program if a failed write changed it, and say so in `cause`'s message.

    A mix of old and new is unsafe: a new rate turns the old hold time after it into a set point.
    """
    try:
        if await _read_registers(device, start) == old:
            return
        note = f"a part was written; {await _restore(device, start, old)}"
    except ModbusError as error:
        note = f"a part may have been written, and reading it back failed: {error}"
    cause.args = (f"{cause}; {note}",)


async def _restore(device: Instrument, start: int, old: bytes) -> str:
    """Write the old program back, and return a note on how that went, for the error message.

    A wrong program must not stay in the controller, where somebody could start it. If the decimal
    point moved during the write, its set points are off by a factor of ten or more.
    """
    try:
        for address, data in _split_writes(device, start, old):
            await device.write_registers(address, data)
    except ModbusError as error:
        return f"putting the old program back failed too: {error}"
    return "the old program was put back"


async def _read_decimals(device: Instrument) -> int | None:
    value = (await device.read("decimal_point"))["decimal_point"]["value"]
    return None if value is None else int(value)


def _encode_program(
    device: Instrument, program: Program, old: bytes, start: int, decimals: int
) -> bytes:
    """The program's new registers. Each value is checked against its tag's limits.

    Bits that have no tag keep their value from `old`.
    """
    registers = bytearray(old)
    for name, value in _tag_values(program).items():
        tag = device.tags[f"program_{program.program}_{name}"]
        with device.step(f"check {tag.name}"):
            raw = encode(tag, interpret(tag, value), -decimals if tag.decimals_from else 0)
        at = 2 * (tag.field.address - start)
        registers[at : at + 2] = tag.field.pack(raw, bytes(registers[at : at + 2]))
    return bytes(registers)


def _tag_values(program: Program) -> dict[str, Value]:
    """Every value of the program, by its tag's name without the `program_N_` prefix."""
    values = program.model_dump(exclude={"program", "segments"})
    unused = [Segment.model_validate({"hold_time": 0})] * (len(_SEGMENTS) - len(program.segments))
    for number, segment in enumerate([*program.segments, *unused], 1):
        fields = segment.model_dump(exclude={"outputs"}, exclude_none=True)
        fields |= {f"output_{n}": n in segment.outputs for n in _OUTPUTS}
        values |= {f"segment_{number}_{name}": value for name, value in fields.items()}
    return values
