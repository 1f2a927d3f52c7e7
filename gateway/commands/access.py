"""Reading and writing one device while a command holds its bus."""

import asyncio
import math
from array import array
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from gateway.action import Mismatch, Rejected
from gateway.bus import Link
from gateway.bus.retries import Retries
from gateway.codec.decoding import decode, holds, power_of, value_of
from gateway.codec.encoding import encode, interpret
from gateway.codec.field import Field, Raw
from gateway.codec.sample import Quality, Value
from gateway.codec.tag import Tag
from gateway.modbus import requests
from gateway.modbus.errors import BadReply, ModbusError, NoReply, OutOfStep
from gateway.modbus.requests import Request
from gateway.plant import Device, Dialect
from gateway.polling.health import Failures, Health
from gateway.polling.plan import Reply, Samples
from gateway.polling.planner import Planner
from gateway.polling.reading import OUT_OF_STEP, Allowance, Lost, Reading


@dataclass(frozen=True, slots=True)
class Written:
    #: What was written, after rounding to the tag's step.
    value: Value
    verified: bool


#: For how many timeouts a single reading may look for the parts of a request that answer.
_NARROWING_TIMEOUTS = 30


class DeviceAccess:
    """The `Instrument` that actions get.

    `check_wanted` may raise to stop the first write. `give_way` lets others have the bus before
    another try, and is used only while the device has neither answered nor been written to.
    """

    def __init__(
        self,
        link: Link,
        device: Device,
        check_wanted: Callable[[], None] | None = None,
        give_way: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        self._link = link
        self._device = device
        self._check_wanted = check_wanted
        self._give_way = give_way
        self._tried = False
        self._doubts: int | None = None  # the wire's count for this unit at its first reply
        #: Whether a write has been sent, whatever came of it.
        self.sent_write = False
        #: Whether the device has confirmed a write, and whether one may have happened unconfirmed.
        self.wrote = False
        self.in_doubt = False

    @property
    def tags(self) -> Mapping[str, Tag]:
        return self._device.tags

    @property
    def options(self) -> Mapping[str, Any]:
        return self._device.options

    @property
    def dialect(self) -> Dialect:
        return self._device.dialect

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            error.add_note(name)
            raise

    @contextmanager
    def confirming(self) -> Iterator[None]:
        try:
            yield
        except ModbusError:
            self.in_doubt = True
            raise

    async def request(self, request: Request, *, repeatable: bool = False) -> bytes:
        retries = Retries(self._device.station.retries)
        while True:
            try:
                return await self._send(request, repeatable=repeatable)
            except ModbusError as error:
                if not (repeatable and retries.spend(error)):
                    raise

    async def _send(self, request: Request, *, repeatable: bool) -> bytes:
        if self._give_way and self._tried and self._doubts is None and not self.sent_write:
            await self._give_way()
        self._tried = True
        station, writes = self._device.station, request.writes and not repeatable

        def last_check() -> None:
            if not (self.wrote or self.in_doubt):
                if self._check_wanted:
                    self._check_wanted()
                if writes and self._out_of_step:
                    raise BadReply(OUT_OF_STEP, in_doubt=False)
            self.sent_write |= writes

        try:
            data = await self._link.transact(
                station, request, repeatable=repeatable, last_check=last_check
            )
        except ModbusError as error:
            self.in_doubt |= writes and error.in_doubt
            raise
        if self._doubts is None:
            self._doubts = self._link.state.doubts[station.unit_id]
        self.wrote |= writes
        return data

    @property
    def _out_of_step(self) -> bool:
        """Whether a reply too many has come since this command's first."""
        return self._doubts not in (None, self._link.state.doubts[self._device.station.unit_id])

    async def read_registers(self, address: int, count: int, *, repeatable: bool = True) -> bytes:
        request = self._device.dialect.read("holding", address, count)
        return await self.request(request, repeatable=repeatable)

    async def write_registers(self, address: int, data: bytes) -> None:
        await self.request(self._device.dialect.write(address, data))

    async def read(self, *tags: str) -> Samples:
        samples, failures = await self.poll(*tags)
        if failures:
            raise failures[0][1]
        return samples

    async def poll(self, *tags: str) -> tuple[Samples, Failures]:
        """Like `read`, but a failed request makes its samples bad instead of raising."""
        if not tags:
            return {}, []
        device = self._device
        planner = Planner(device, [self.tags[name] for name in dict.fromkeys(tags)])
        allowance = Allowance(_NARROWING_TIMEOUTS * device.station.timeout, lambda cost: 0.0)
        clock = asyncio.get_running_loop().time
        reading = Reading(planner, Health(device.name, [planner]), allowance, clock)
        while reading.request:
            reply: Reply
            try:
                reply = await self._send(reading.request, repeatable=True)
            except ModbusError as error:
                reply = error
            reading.take(reply)
        outcome = reading.outcome
        assert outcome
        if isinstance(outcome, Lost):
            return outcome.samples(tags), [(outcome.request, outcome.error)]
        if self._out_of_step:
            outcome = outcome.in_doubt()
        return outcome.decode(), outcome.failures

    async def write(self, tag: str, value: Value) -> None:
        await self.set(self.tags[tag], interpret(self.tags[tag], value))

    async def set(self, tag: Tag, wanted: Fraction | str, quality: Quality = "good") -> Written:
        power = await self._fresh_power(tag)
        raw = encode(tag, wanted, power)
        field = tag.write_field
        current = await self._read_field(field) if field.bits else None
        request = self._write_request(tag, field.pack(raw, current), quality)
        knew_of_echo = self._link.state.echoes
        verifiable = quality == "good" and self._can_verify(tag, raw)
        in_doubt = self.in_doubt
        try:
            await self.request(request)
        except OutOfStep:
            # The confirmation may have been an earlier write's, but the value itself can tell.
            if not (verifiable and await self._verify(tag, raw, power)):
                raise
            self.wrote, self.in_doubt = True, in_doubt
            return Written(value_of(tag, raw, power), verified=True)
        verified = verifiable and await self._verify(tag, raw, power)
        if request.mirrored and not verified and self._link.state.echoes and not knew_of_echo:
            self.in_doubt = True
            raise NoReply("what confirmed the write was the adapter's echo; set `echo: true`")
        return Written(value_of(tag, raw, power), verified)

    async def _fresh_power(self, tag: Tag) -> int:
        sources = await self.read(*tag.write_sources)
        power = power_of(tag, sources)
        if power is None or any(sample["value"] is None for sample in sources.values()):
            raise BadReply(f"the device has no usable value in {', '.join(sources)}")
        if tag.valid_when and not holds(tag.valid_when, sources):
            name = tag.valid_when.source
            raise Rejected("not_allowed", f"not in use while {name} is {sources[name]['value']}")
        return power

    async def _read_field(self, field: Field) -> bytes:
        request = self._device.dialect.read(field.table, field.address, field.count)
        return await self.request(request, repeatable=True)

    def _write_request(self, tag: Tag, data: bytes, quality: Quality) -> Request:
        address = tag.write_field.address
        if tag.write_field.table == "coil":
            return requests.write_coil(address, bool(data[0]))
        if tag.write and tag.write.high_byte is not None:
            data = bytes([tag.write.high_byte, max(data)])  # the other byte is zero in any order
        if tag.write and tag.write.status_word:
            address, data = address - 1, tag.write.status_word[quality].to_bytes(2) + data
        return self._device.dialect.write(address, data)

    def _can_verify(self, tag: Tag, raw: Raw) -> bool:
        if self._device.station.broadcast or (tag.write and raw in tag.write.unverified):
            return False
        return tag.readable and (self._device.verify if tag.verify is None else tag.verify)

    async def _verify(self, tag: Tag, raw: Raw, power: int) -> bool:
        """False if the read-back fails, which does not undo the device's confirmation."""
        try:
            cell = tag.field.unpack(await self._read_field(tag.field))
            power_now = power_of(tag, await self.read(*tag.scale_sources))
        except ModbusError:
            return False
        if power_now != power:
            raise Mismatch(f"{', '.join(tag.scale_sources)} changed during the write")
        accepted = [raw]
        if isinstance(raw, float) and "keeps_float32" in self._device.dialect.quirks:
            accepted += [it for it in array("f", [raw]) if math.isfinite(it)]
        try:
            if tag.field.raw(cell) in accepted:
                return True
        except ValueError:
            pass
        found = decode(tag, cell, power)["value"]
        raise Mismatch(f"wrote {value_of(tag, raw, power)!r} but read back {found!r}")
