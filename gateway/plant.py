"""The buses and devices of a configuration, checked and with every default filled in."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, Literal

from gateway.action import Action
from gateway.codec.field import Table, read_request
from gateway.codec.tag import Publish, Tag
from gateway.modbus import requests
from gateway.modbus.errors import (
    ILLEGAL_ADDRESS,
    ILLEGAL_VALUE,
    ExceptionReply,
    ModbusError,
    NoReply,
)
from gateway.modbus.framing import Framing, frame_length

Parity = Literal["none", "even", "odd"]
Quirk = Literal[
    "long_write_reply", "padded_bit_reply", "unit_zero", "no_broadcast", "keeps_float32"
]


@dataclass(frozen=True, slots=True)
class SerialLine:
    path: str
    baud: int = 9600
    data_bits: int = 8
    parity: Parity = "none"
    stop_bits: int = 1
    rs485: bool = False

    @property
    def character_time(self) -> float:
        return (1 + self.data_bits + (self.parity != "none") + self.stop_bits) / self.baud

    def __str__(self) -> str:
        return f"{self.path} {self.baud} {self.data_bits}{self.parity[0].upper()}{self.stop_bits}"


@dataclass(frozen=True, slots=True)
class TcpAddress:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class UdpAddress(TcpAddress):
    pass


@dataclass(frozen=True, slots=True)
class Share:
    """How a bus is offered to other programs."""

    listen: TcpAddress
    writes: bool = False
    #: For the units that are no device of the configuration.
    timeout: float = 1.0


@dataclass(frozen=True, slots=True)
class Bus:
    name: str
    port: SerialLine | TcpAddress
    framing: Framing
    echo: bool = False
    connect_delay: float = 0.0
    check_transaction_id: bool = True
    close_when_idle: float | None = None
    share: Share | None = None

    @property
    def place(self) -> object:
        """The same for two buses that are on one wire, whatever their names and settings."""
        return os.path.realpath(self.port.path) if isinstance(self.port, SerialLine) else self.port

    @property
    def character_time(self) -> float:
        return self.port.character_time if isinstance(self.port, SerialLine) else 0.0

    @property
    def silence(self) -> float:
        """The least time between frames (serial line guide, 2.5.1.1)."""
        if isinstance(self.port, TcpAddress):
            return 0.0
        return max(3.5 * self.port.character_time, 0.00175 if self.port.baud > 19200 else 0.0)

    def wire_time(self, pdu_length: int) -> float:
        return frame_length(self.framing, pdu_length) * self.character_time


@dataclass(frozen=True, slots=True)
class Station:
    """What a bus needs to know to talk to one device."""

    unit_id: int
    timeout: float = 1.0
    retries: int = 1
    request_delay: float = 0.0
    broadcast: bool = False
    #: Whether the configuration gives no `unit_id`.
    unit_id_assumed: bool = field(default=False, compare=False)

    def advice(self, error: ModbusError) -> str:
        """A clause to append to the error of a device that has never answered."""
        unanswered = isinstance(error, NoReply | ExceptionReply) and not error.answered
        if not (self.unit_id_assumed and unanswered):
            return ""
        return "; it has no `unit_id`, so unit 1 was asked; `tagbridge scan` finds its id"


@dataclass(frozen=True, slots=True)
class Dialect:
    """Which requests a device takes, and how its replies depart from the standard."""

    max_read: int = requests.MAX_READ_REGISTERS
    max_read_bits: int = requests.MAX_READ_BITS
    max_write: int = requests.MAX_WRITE_REGISTERS
    #: None leaves it to what is cheaper on the bus.
    max_gap: int | None = None
    #: Whether a read may cover addresses that no tag of the device describes.
    read_unlisted: bool = True
    #: The exception codes that mean "ask for less".
    narrow_on: frozenset[int] = frozenset({ILLEGAL_ADDRESS, ILLEGAL_VALUE})
    #: None takes the function for one address where it will do, and otherwise that for several.
    write_function: int | None = None
    coil_write_function: int | None = None
    quirks: frozenset[Quirk] = frozenset()

    def read(self, table: Table, address: int, count: int) -> requests.Request:
        return read_request(table, address, count, padded_bits="padded_bit_reply" in self.quirks)

    def write(self, address: int, data: bytes) -> requests.Request:
        if len(data) == 2 and self.write_function != 16:
            return requests.write_register(address, data)
        return requests.write_registers(address, data, long_reply="long_write_reply" in self.quirks)

    def write_coils(self, address: int, bits: Sequence[bool]) -> requests.Request:
        if len(bits) == 1 and self.coil_write_function != 15:
            return requests.write_coil(address, bits[0])
        return requests.write_coils(address, bits)

    def longest_write(self, table: Table) -> int:
        if table == "coil":
            return 1 if self.coil_write_function == 5 else requests.MAX_WRITE_BITS
        return 1 if self.write_function == 6 else self.max_write


@dataclass(frozen=True, slots=True)
class Device:
    name: str
    bus: Bus
    station: Station
    #: Every tag, polled or not.
    tags: Mapping[str, Tag]
    polled: tuple[str, ...]
    dialect: Dialect = Dialect()
    #: The tags that commands may write.
    writable: frozenset[str] = frozenset()
    actions: Mapping[str, Action] = field(default_factory=dict)
    allowed_actions: frozenset[str] = frozenset()
    profile: str | None = None
    manufacturer: str | None = None
    model: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    interval: float = 1.0
    publish: Publish = "always"
    deadband: Fraction | None = None
    heartbeat: float = 60.0
    verify: bool = True
    verify_within: float = 0.0
    skip_unchanged: bool = False

    def polled_by_interval(self) -> dict[float, list[Tag]]:
        groups: dict[float, list[Tag]] = {}
        for name in self.polled:
            tag = self.tags[name]
            groups.setdefault(self.interval if tag.interval is None else tag.interval, []).append(
                tag
            )
        return dict(sorted(groups.items()))


def by_bus(devices: Mapping[str, Device]) -> dict[Bus, list[Device]]:
    buses: dict[Bus, list[Device]] = {}
    for device in devices.values():
        buses.setdefault(device.bus, []).append(device)
    return buses


def keep_unchanged(old: Mapping[str, Device], new: Mapping[str, Device]) -> dict[str, Device]:
    """`new`, with the very objects of `old` wherever they are equal. Comparing those is instant."""

    def kept(before: Device, after: Device) -> Device:
        tags = {
            n: it if it != before.tags.get(n) else before.tags[n] for n, it in after.tags.items()
        }
        after = replace(after, tags=tags)
        return before if before == after and [*before.tags] == [*tags] else after

    return {name: kept(old[name], it) if name in old else it for name, it in new.items()}


def read_only(devices: Mapping[str, Device]) -> dict[str, Device]:
    """The same devices, as an output that takes no commands offers them."""
    none: frozenset[str] = frozenset()
    return {name: replace(it, writable=none, allowed_actions=none) for name, it in devices.items()}
