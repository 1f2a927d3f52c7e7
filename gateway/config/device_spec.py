"""The keys of a bus and of a device."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator, SkipValidation, WithJsonSchema

from gateway.config.tables.mapping import TagsFile
from gateway.config.tag_spec import OrderKey, PublishKey, TagSpec, VerifyWithin
from gateway.config.tags import Addressing
from gateway.config.values import (
    Duration,
    HostAndPort,
    Integer,
    Interval,
    Model,
    Name,
    Number,
    Patterns,
    Text,
    Timeout,
    keyword,
    listed,
    listening_address,
)
from gateway.modbus import requests
from gateway.modbus.framing import Framing
from gateway.plant import Parity, Quirk, TcpAddress

SERIAL_KEYS = ("baud", "data_bits", "parity", "stop_bits", "echo", "rs485")
TCP_KEYS = ("connect_delay", "check_transaction_id", "close_when_idle")

_DataBits = Literal[7, 8]
_StopBits = Literal[1, 2]
_WriteFunction = Literal[6, 16]
_CoilFunction = Literal[5, 15]


_PORT = {"type": ["string", "integer"]}


class ShareSpec(Model):
    listen: Annotated[TcpAddress, PlainValidator(listening_address), WithJsonSchema(_PORT)] = Field(
        description="host:port. A bare port listens on loopback."
    )
    writes: bool = Field(False, description="Pass writes on too. `allow_write` does not bind them.")


def _share(value: object) -> object:
    return value if isinstance(value, dict) else {"listen": value}


class BusSpec(Model):
    serial: Text | None = Field(None, description="The serial port, such as /dev/ttyUSB0.")
    tcp: HostAndPort | None = Field(None, description="host:port; the port defaults to 502.")
    udp: HostAndPort | None = Field(None, description="host:port, like `tcp`.")
    framing: Annotated[Framing, keyword(Framing)] | None = Field(
        None, description="Default: rtu on a serial port, tcp on a network address."
    )
    baud: Integer = Field(9600, ge=50, le=12_000_000, description="Bits per second.")
    data_bits: Annotated[_DataBits, keyword(_DataBits)] = Field(8, description="7 needs ascii.")
    parity: Annotated[Parity, keyword(Parity)] = Field("none", description="The parity bit.")
    stop_bits: Annotated[_StopBits, keyword(_StopBits)] = Field(1, description="Stop bits.")
    timeout: Timeout = Field(1.0, description="From a request's end to its reply's first byte.")
    retries: Integer = Field(1, ge=0, le=10, description="More tries of a read; never of a write.")
    echo: bool = Field(False, description="The adapter hears what it sends.")
    rs485: bool = Field(False, description="The kernel's RS-485 mode drives the transmitter.")
    connect_delay: Duration = Field(
        0.0, description="The wait before a connection's first request."
    )
    check_transaction_id: bool = Field(True, description="Off for a device that does not echo it.")
    close_when_idle: Duration | None = Field(
        None, description="Give up the connection after this, for a device that takes one client."
    )
    share: (
        Annotated[ShareSpec, BeforeValidator(_share, json_schema_input_type=ShareSpec | int | str)]
        | None
    ) = Field(None, description="Where other programs can use this bus, over Modbus TCP.")


class HardwareSpec(Model):
    """What a profile can say of its instrument, and a device can say of itself."""

    timeout: Timeout | None = Field(
        None, description="Default: the larger of the profile's and the bus's."
    )
    request_delay: Duration = Field(0.0, description="Extra quiet time before each request.")
    order: OrderKey = Field("ABCD", description="The byte order of tags that give none.")
    max_read: Integer = Field(
        requests.MAX_READ_REGISTERS,
        ge=1,
        le=requests.MAX_READ_REGISTERS,
        description="Registers per read.",
    )
    max_read_bits: Integer = Field(
        requests.MAX_READ_BITS, ge=1, le=requests.MAX_READ_BITS, description="Bits per read."
    )
    max_write: Integer = Field(
        requests.MAX_WRITE_REGISTERS,
        ge=1,
        le=requests.MAX_WRITE_REGISTERS,
        description="Registers per write.",
    )
    max_gap: Annotated[Integer, Field(ge=0)] | None = Field(
        None, description="Unused addresses in a row that a read may span. Default: what pays."
    )
    read_unlisted: bool = Field(True, description="A read may span addresses that have no tag.")
    narrow_on: Annotated[list[Annotated[Integer, Field(ge=1, le=255)]], BeforeValidator(listed)] = (
        Field([], description="Exception codes, besides 2 and 3, that mean 'ask for less'.")
    )
    write_function: Annotated[_WriteFunction, keyword(_WriteFunction)] | None = Field(
        None, description="For a device that knows only one of the two."
    )
    coil_write_function: Annotated[_CoilFunction, keyword(_CoilFunction)] | None = Field(
        None, description="For a device that knows only one of the two."
    )
    quirks: Annotated[list[Annotated[Quirk, keyword(Quirk)]], BeforeValidator(listed)] = Field(
        [], description="Known departures from the standard."
    )
    verify: bool = Field(True, description="Read each write back.")
    verify_within: VerifyWithin = Field(
        0.0, description="How long a written value may take to read back."
    )
    skip_unchanged: bool = Field(False, description="Do not write a value that is already there.")


class DeviceSpec(HardwareSpec):
    bus: Name = Field(description="The bus that the device is on.")
    unit_id: Annotated[Integer, Field(ge=0, le=255)] | None = Field(None, description="Default: 1.")
    broadcast: bool = Field(False, description="Unit 0: write-only, and no reply is expected.")
    profile: Text | None = Field(None, description="A bundled profile's name, or a file's path.")
    options: dict[str, Any] = Field({}, description="The profile's options.")
    addressing: Annotated[Addressing, keyword(Addressing)] | None = Field(
        None, description="How the addresses of the device's own tags count. Default: zero-based."
    )
    tags: dict[str, SkipValidation[TagSpec]] = Field(
        {}, description="The device's own tags, and keys that override a profile's."
    )
    tags_file: TagsFile = Field(
        None, description="A CSV, TSV or xlsx table of tags: its path, or how to read it."
    )
    poll: Patterns | None = Field(
        None, description="Names or glob patterns. Default: the everyday set and the own tags."
    )
    allow_write: Patterns = Field(
        [], description="The profile's and table's tags, and the actions, that commands may use."
    )
    interval: Interval = Field(1.0, description="0 means as fast as the bus allows.")
    publish: PublishKey | None = Field(None, description="Default: always; change with a deadband.")
    deadband: Number | None = Field(None, description="For the tags that give none.")
    heartbeat: Timeout = Field(60.0, description="How often unchanged tags are repeated.")
