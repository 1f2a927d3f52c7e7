"""Reading and writing one device while a command holds its bus."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from gateway.action import Mismatch, Rejected
from gateway.bus import Link
from gateway.codec.decoding import decode, holds, power_of, value_of
from gateway.codec.encoding import encode, interpret
from gateway.codec.field import Field, Raw
from gateway.codec.sample import Quality, Value, unread
from gateway.codec.tag import Tag
from gateway.modbus import requests
from gateway.modbus.errors import BadReply, ModbusError, NoReply
from gateway.modbus.requests import Request
from gateway.plant import Device
from gateway.polling import reading
from gateway.polling.plan import Reply, Samples
from gateway.polling.planner import Planner


@dataclass(frozen=True, slots=True)
class Written:
    #: What was written, after rounding to the tag's step.
    value: Value
    verified: bool


class DeviceAccess:
    """The `Instrument` that actions get. `still_wanted` may raise to stop the first write."""

    def __init__(
        self, link: Link, device: Device, still_wanted: Callable[[], None] | None = None
    ) -> None:
        self._link = link
        self._device = device
        self._still_wanted = still_wanted
        #: Whether the device has confirmed a write, and whether one may have happened unconfirmed.
        self.wrote = False
        self.in_doubt = False

    @property
    def tags(self) -> Mapping[str, Tag]:
        return self._device.tags

    @property
    def options(self) -> Mapping[str, Any]:
        return self._device.options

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
        station = self._device.station
        check = None if self.wrote or self.in_doubt else self._still_wanted
        retries = station.retries if repeatable else 0
        while True:
            try:
                data = await self._link.transact(
                    station, request, repeatable=repeatable, last_check=check
                )
            except ModbusError as error:
                if error.transient and retries:
                    retries -= 1
                    continue
                self.in_doubt |= request.writes and error.in_doubt and not repeatable
                raise
            self.wrote |= request.writes and not repeatable
            return data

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

    async def poll(self, *tags: str) -> tuple[Samples, reading.Failures]:
        """Like `read`, but a failed request makes its samples bad instead of raising."""
        if not tags:
            return {}, []
        planner = Planner(self._device, [self.tags[name] for name in dict.fromkeys(tags)])
        steps = reading.read(planner, asyncio.get_running_loop().time())
        request = next(steps)
        while True:
            reply: Reply
            try:
                reply = await self.request(request, repeatable=True)
            except ModbusError as error:
                if error.unreachable:
                    return dict.fromkeys(tags, unread(error)), [(request, error)]
                reply = error
            try:
                request = steps.send(reply)
            except StopIteration as end:
                result: reading.Reading = end.value
                return result.decode(), result.failures

    async def write(self, tag: str, value: Value) -> None:
        await self.set(self.tags[tag], interpret(self.tags[tag], value))

    async def set(self, tag: Tag, wanted: Fraction | str, quality: Quality = "good") -> Written:
        power = await self._fresh_power(tag)
        raw = encode(tag, wanted, power)
        field = tag.write_field
        current = await self._read_field(field) if field.bits else None
        request = self._write_request(tag, field.pack(raw, current), quality)
        knew_of_echo = self._link.echoes
        await self.request(request)
        verifiable = quality == "good" and self._can_verify(tag, raw)
        verified = verifiable and await self._verify(tag, raw, power)
        if request.mirrored and not verified and self._link.echoes and not knew_of_echo:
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
        try:
            if tag.field.raw(cell) == raw:
                return True
        except ValueError:
            pass
        found = decode(tag, cell, power)["value"]
        raise Mismatch(f"wrote {value_of(tag, raw, power)!r} but read back {found!r}")
