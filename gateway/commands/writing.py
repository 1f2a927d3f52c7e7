"""Writing tags, in three steps: every read and check, then the writes, then the read-back."""

import asyncio
import math
from array import array
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol

from gateway.action import Mismatch, Rejected
from gateway.codec.decoding import decode, holds, power_of, value_of
from gateway.codec.encoding import encode
from gateway.codec.field import Field, Raw, Table
from gateway.codec.sample import Quality, Value
from gateway.codec.tag import Tag
from gateway.modbus.errors import BadReply, ModbusError, NoReply, OutOfStep
from gateway.modbus.requests import Request
from gateway.plant import Device
from gateway.polling.plan import Samples

#: What `interpret` makes of a command's value.
Wanted = Fraction | str

_READ_BACKS, _SHORTEST_PAUSE, _LONGEST_PAUSE = 10, 0.05, 0.5  # for a value that takes its time


class Access(Protocol):
    device: Device
    wrote: bool
    in_doubt: bool

    @property
    def echoes(self) -> bool: ...
    def require_in_step(self) -> None: ...
    async def request(self, request: Request, *, repeatable: bool = False) -> bytes: ...
    async def read(self, *tags: str) -> Samples: ...


@dataclass(frozen=True, slots=True)
class _Change:
    tag: Tag
    raw: Raw
    power: int


@dataclass(slots=True)
class _Run:
    """What one request writes: by address, a register's two bytes or a coil's one."""

    table: Table
    cells: dict[int, bytes]
    changes: list[_Change]


class Writing:
    """`wait` passes the time between two read-backs of a value that has `verify_within`."""

    def __init__(
        self,
        access: Access,
        wanted: Sequence[tuple[Tag, Wanted]],
        quality: Quality = "good",
        *,
        wait: Callable[[float], Awaitable[None]],
    ) -> None:
        self._access = access
        self._device = access.device
        self._wanted = wanted
        self._quality = quality
        self._wait = wait
        self._sending: list[str] = []
        #: Each tag's value, after rounding to its step.
        self.values: list[Value] = []
        #: The tags whose write the device has confirmed.
        self.written: list[str] = []

    def progress(self) -> str:
        doubtful = self._sending if self._access.in_doubt else []
        said = f"written: {', '.join(self.written) or 'none'}"
        return said + f"; perhaps written: {', '.join(doubtful)}" * bool(doubtful)

    async def run(self) -> bool:
        """Returns whether every value has been read back."""
        changes = [await self._encode(tag, wanted) for tag, wanted in self._wanted]
        self.values = [value_of(it.tag, it.raw, it.power) for it in changes]
        runs = await self._arrange(changes)
        # Only leading writes can be skipped: a write may change the registers of later ones.
        while runs and await self._is_unchanged(runs[0]):
            del runs[0]
        if not runs:
            return True
        requests = [self._request(it) for it in runs]
        knew_of_echo, in_doubt = self._access.echoes, self._access.in_doubt
        try:
            for run, request in zip(runs, requests, strict=True):
                self._sending = [it.tag.name for it in run.changes]
                await self._access.request(request)
                self.written, self._sending = self.written + self._sending, []
        except OutOfStep:
            # The confirmation may have been an earlier write's, but the values themselves can tell.
            if run is not runs[-1] or not await self._verify(changes):
                raise
            self.written += self._sending
            self._access.wrote, self._access.in_doubt = True, in_doubt
            return True
        verified = await self._verify(changes)
        mirrored = any(it.mirrored for it in requests)
        if mirrored and not verified and self._access.echoes and not knew_of_echo:
            self._access.in_doubt = True
            self.written, self._sending = [], self.written
            raise NoReply("what confirmed the write was the adapter's echo; set `echo: true`")
        return verified

    async def _encode(self, tag: Tag, wanted: Wanted) -> _Change:
        sources = await self._access.read(*tag.write_sources)
        for condition in tag.valid_when:
            value = sources[condition.source]["value"]
            if value is not None and not holds(condition, sources):
                raise Rejected("not_allowed", f"not in use while {condition.source} is {value}")
        power = power_of(tag, sources)
        if power is None or any(sample["value"] is None for sample in sources.values()):
            raise BadReply(f"the device has no usable value in {', '.join(sources)}")
        return _Change(tag, encode(tag, wanted, power), power)

    async def _arrange(self, changes: Sequence[_Change]) -> list[_Run]:
        """In the order given. Tags that follow each other, or share a register, share a request."""
        runs: list[_Run] = []
        registers: dict[int, bytes] = {}  # as they will be by then
        for change in changes:
            field = change.tag.write_field
            cells = self._cells(
                change, await self._current(field, registers) if field.bits else None
            )
            if field.table == "holding":
                registers |= cells
            last = runs[-1] if runs and runs[-1].table == field.table else None
            room = self._device.dialect.longest_write(field.table)
            follows = last and min(cells) == max(last.cells) + 1
            within = last and field.bits and cells.keys() <= last.cells.keys()
            if last and (within or (follows and len(last.cells) + len(cells) <= room)):
                last.cells |= cells
                last.changes.append(change)
            else:
                runs.append(_Run(field.table, cells, [change]))
        return runs

    async def _current(self, field: Field, registers: dict[int, bytes]) -> bytes:
        addresses = range(field.address, field.end)
        if not all(it in registers for it in addresses):
            registers |= _by_address(field.address, await self._read(field)) | registers
        return b"".join(registers[it] for it in addresses)

    def _cells(self, change: _Change, current: bytes | None) -> dict[int, bytes]:
        field, form = change.tag.write_field, change.tag.write
        address, data = field.address, field.pack(change.raw, current)
        if form and form.high_byte is not None:
            data = bytes([form.high_byte, max(data)])  # the other byte is zero in any order
        if form and form.status_word:
            address, data = address - 1, form.status_word[self._quality].to_bytes(2) + data
        return _by_address(address, data)

    def _request(self, run: _Run) -> Request:
        address, data = min(run.cells), b"".join(run.cells.values())
        if run.table == "coil":
            return self._device.dialect.write_coils(address, [bool(it) for it in data])
        return self._device.dialect.write(address, data)

    async def _read(self, field: Field) -> bytes:
        request = self._device.dialect.read(field.table, field.address, field.count)
        return await self._access.request(request, repeatable=True)

    async def _is_unchanged(self, run: _Run) -> bool:
        if not all(map(self._may_skip, run.changes)):
            return False
        for change in run.changes:
            if not self._shows(change, change.tag.field.unpack(await self._read(change.tag.field))):
                return False
        self._access.require_in_step()
        return True

    def _may_skip(self, change: _Change) -> bool:
        """A tag that is not read back may be a trigger, so the device's setting passes it over."""
        tag = change.tag
        inherited = self._device.skip_unchanged and tag.verify is not False
        asked = inherited if tag.skip_unchanged is None else tag.skip_unchanged
        return asked and self._reads_back(change) and not (tag.write and tag.write.status_word)

    def _reads_back(self, change: _Change) -> bool:
        tag = change.tag
        is_command = tag.write and change.raw in tag.write.unverified
        return tag.readable and not (is_command or self._device.station.broadcast)

    def _may_verify(self, change: _Change) -> bool:
        asked = self._device.verify if change.tag.verify is None else change.tag.verify
        return asked and self._quality == "good" and self._reads_back(change)

    async def _verify(self, changes: Sequence[_Change]) -> bool:
        """False if a read-back fails, which does not undo the device's confirmation."""
        began, verified = asyncio.get_running_loop().time(), all(map(self._may_verify, changes))
        for change in filter(self._may_verify, changes):
            try:
                await self._await_value(change, began)
            except ModbusError as error:
                verified = False
                if not error.answered:  # each further tag would cost a timeout
                    break
        return verified

    async def _await_value(self, change: _Change, began: float) -> None:
        within = change.tag.verify_within
        within = self._device.verify_within if within is None else within
        pause = min(max(within / _READ_BACKS, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        mismatch: Mismatch | None = None
        failure: Exception
        while True:
            left = began + within - asyncio.get_running_loop().time()
            try:
                return await self._read_back(change)
            except Mismatch as error:
                if left <= 0:
                    raise
                mismatch = failure = error
            except ModbusError as error:
                failure = error
            if left <= 0 or not await self._has_waited(min(pause, left)):
                # An earlier read-back showed the old value, but it may have changed since.
                self._access.in_doubt |= mismatch is not None
                raise mismatch or failure

    async def _has_waited(self, seconds: float) -> bool:
        try:
            await self._wait(seconds)
        except Rejected:  # the bus is stopping
            return False
        return True

    async def _read_back(self, change: _Change) -> None:
        tag, power = change.tag, change.power
        cell = tag.field.unpack(await self._read(tag.field))
        if power_of(tag, await self._access.read(*tag.scale_sources)) != power:
            raise Mismatch(f"{', '.join(tag.scale_sources)} changed during the write")
        if not self._shows(change, cell):
            found, wrote = decode(tag, cell, power)["value"], value_of(tag, change.raw, power)
            subject = f"{tag.name}: " * (len(self._wanted) > 1)
            raise Mismatch(f"{subject}wrote {wrote!r} but read back {found!r}")

    def _shows(self, change: _Change, cell: object) -> bool:
        accepted = [change.raw]
        if isinstance(change.raw, float) and "keeps_float32" in self._device.dialect.quirks:
            accepted += [it for it in array("f", [change.raw]) if math.isfinite(it)]
        try:
            return change.tag.field.raw(cell) in accepted
        except ValueError:
            return False


def _by_address(address: int, data: bytes) -> dict[int, bytes]:
    return {address + at // 2: data[at : at + 2] for at in range(0, len(data), 2)}
