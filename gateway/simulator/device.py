"""Simulated devices: a request's PDU in, the reply's PDU out. No I/O."""

import math
import zlib
from collections.abc import Iterable
from fractions import Fraction
from typing import ClassVar

from gateway.codec.field import BIT_TABLES, READ_FUNCTIONS, Field, Raw, Table, nearest
from gateway.codec.tag import Tag
from gateway.modbus.errors import ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ExceptionReply
from gateway.modbus.requests import Function, pack_bits, unpack_bits
from gateway.modbus.server import Query, exception_pdu, parse_query
from gateway.plant import Device

_TABLES = {function: table for table, function in READ_FUNCTIONS.items()}


class SimulatedDevice:
    """A standard device that has exactly the addresses in its `memory`.

    An instrument overrides `read`, `write` or `serve`, and raises `ExceptionReply` to refuse.
    """

    functions: ClassVar[frozenset[int]] = frozenset(Function)
    takes_broadcasts: ClassVar[bool] = True

    def __init__(self, unit_id: int) -> None:
        self.unit_id = unit_id
        #: By table and address, a register's 16 bits or a bit's 0 or 1.
        self.memory: dict[Table, dict[int, int]] = {table: {} for table in READ_FUNCTIONS}

    def respond(self, pdu: bytes) -> bytes | None:
        """The reply, or None for silence."""
        try:
            if pdu[0] not in self.functions:
                raise ExceptionReply(ILLEGAL_FUNCTION)
            return self.serve(parse_query(pdu))
        except ExceptionReply as refusal:
            return exception_pdu(pdu[0], refusal.code)

    def serve(self, query: Query) -> bytes | None:
        match query.function:
            case Function.WRITE_COIL | Function.WRITE_COILS:
                self.write("coil", query.address, [*map(int, unpack_bits(query.data, query.count))])
            case Function.WRITE_REGISTER | Function.WRITE_REGISTERS:
                self.write("holding", query.address, to_words(query.data))
            case Function.DIAGNOSTICS:
                if query.address != 0:
                    raise ExceptionReply(ILLEGAL_FUNCTION)
            case Function.REPORT_SERVER_ID:
                return query.reply(bytes([self.unit_id, 0xFF]))
            case Function.READ_WRITE_REGISTERS:
                self.write("holding", query.write_address, to_words(query.data))
                return query.reply(to_bytes(self.read("holding", query.address, query.count)))
            case _:
                table = _TABLES[query.function]
                found = self.read(table, query.address, query.count)
                bits = table in BIT_TABLES
                return query.reply(pack_bits([*map(bool, found)]) if bits else to_bytes(found))
        return query.reply()

    def read(self, table: Table, address: int, count: int) -> list[int]:
        try:
            return [self.memory[table][at] for at in range(address, address + count)]
        except KeyError:
            raise ExceptionReply(ILLEGAL_ADDRESS) from None

    def write(self, table: Table, address: int, values: list[int]) -> None:
        if any(address + n not in self.memory[table] for n in range(len(values))):
            raise ExceptionReply(ILLEGAL_ADDRESS)
        self.memory[table].update(enumerate(values, address))

    def advance(self, seconds: float) -> None:
        """Sets the values to those of `seconds` after the start. Only this makes them move."""

    def fail_sensor(self, failed: bool) -> None:
        """Breaks or mends the first measuring input, if the instrument reports sensor failures."""

    def put(self, field: Field, raw: Raw) -> None:
        """Sets a field as the device itself would, without the checks that a write request gets."""
        memory = self.memory[field.table]
        if field.table in BIT_TABLES:
            memory[field.address] = int(bool(raw))
        else:
            current = to_bytes(memory.get(at, 0) for at in range(field.address, field.end))
            memory.update(enumerate(to_words(field.pack(raw, current)), field.address))

    def get(self, field: Field) -> Raw:
        found = [self.memory[field.table].get(at, 0) for at in range(field.address, field.end)]
        return field.raw(
            field.unpack(bytes(found) if field.table in BIT_TABLES else to_bytes(found))
        )


class TagSimulator(SimulatedDevice):
    """Simulates any device from its tags. Read-only numbers drift, and written values stay."""

    def __init__(self, device: Device) -> None:
        super().__init__(device.station.unit_id)
        self._unlisted_read_as_zero = device.dialect.read_unlisted
        tags = [tag for tag in device.tags.values() if not tag.formula]
        self._aliases = [tag for tag in tags if tag.write_field != tag.field]
        sources = {name for tag in device.tags.values() for name in tag.sources}
        counted = {name for tag in device.tags.values() if tag.counter for name in tag.inputs}
        self._drifting = [
            tag._replace(counter=True) if tag.name in counted else tag
            for tag in tags
            if tag.access == "r"
            and not (tag.name in sources or tag.boolean or tag.enum or tag.field.bits)
            and tag.field.type != "string"
        ]
        for tag in tags:
            for field in (tag.write_field, tag.field):
                self.put(field, tag.name[: field.length] if field.type == "string" else 0)
            if tag.write and tag.write.status_word:
                self.memory["holding"].setdefault(tag.write_field.address - 1, 0)
        for condition in (it for tag in tags for it in tag.valid_when):
            # Make each `valid_when` hold. Without its header, for example, no tag of a SunSpec
            # model would have a value.
            source, value = device.tags[condition.source], condition.values[0][0]
            low, high = source.field.raw_range or (0, 0)
            if source.internal and low <= value <= high:
                self.put(source.field, value)
        self.advance(0)

    def read(self, table: Table, address: int, count: int) -> list[int]:
        memory, addresses = self.memory[table], range(address, address + count)
        if self._unlisted_read_as_zero and any(at in memory for at in addresses):
            return [memory.get(at, 0) for at in addresses]
        return super().read(table, address, count)

    def write(self, table: Table, address: int, values: list[int]) -> None:
        super().write(table, address, values)
        for tag in self._aliases:
            target = tag.write_field
            if (
                tag.write
                and target.table == table
                and address <= target.address < address + len(values)
            ):
                if tag.write.high_byte is None:
                    self.put(tag.field, self.get(target))
                elif values[0] >> 8 == tag.write.high_byte:
                    self.put(tag.field, values[0] & 0xFF)

    def advance(self, seconds: float) -> None:
        for tag in self._drifting:
            self.put(tag.field, _drift(tag, seconds))


_TYPICAL = {"V": 230, "A": 5, "Hz": 50, "W": 1100, "VA": 1150, "var": 300, "°C": 21, "%": 50}


def _drift(tag: Tag, seconds: float) -> Raw:
    seed = zlib.crc32(tag.name.encode())
    if tag.counter or (tag.unit or "").endswith("Wh"):
        value = 1000 + seed % 1000 + seconds / 100
    else:
        level = 0.95 if "factor" in tag.name else _TYPICAL.get(tag.unit or "", 10 + seed % 80)
        value = level * (1 + 0.02 * math.sin(seconds / 5 + seed))
    if tag.valid_range:
        value = min(max(value, float(tag.valid_range[0])), float(tag.valid_range[1]))
    raw = (Fraction(round(value * 100), 100) - tag.offset) / tag.scale
    if limits := tag.field.raw_range:
        return min(max(nearest(raw), limits[0]), limits[1])
    return raw


def to_words(data: bytes) -> list[int]:
    return [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]


def to_bytes(words: Iterable[int]) -> bytes:
    return b"".join((word & 0xFFFF).to_bytes(2) for word in words)
