"""The requests of one command to its device, and what is known of their effect."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from gateway.action import Rejected
from gateway.bus import Link
from gateway.bus.retries import Retries
from gateway.codec.counters import Counters
from gateway.codec.encoding import interpret
from gateway.codec.sample import Value
from gateway.codec.tag import Tag
from gateway.commands.writing import Writing
from gateway.modbus.errors import BadReply, ModbusError
from gateway.modbus.requests import Request
from gateway.plant import Device, Dialect
from gateway.polling.health import Failures, Health
from gateway.polling.plan import Reply, Samples
from gateway.polling.planner import Planner
from gateway.polling.reading import OUT_OF_STEP, Lost, Reading

#: For how many timeouts a single reading may look for the parts of a request that answer.
_NARROWING_TIMEOUTS = 30


class DeviceAccess:
    """The `Instrument` that actions get.

    `check_wanted` may raise to stop the command, as long as it has written nothing. `give_way`
    lets others have the bus for at least so many seconds. It is also called before a retry, but
    only while the device has neither answered nor been written to.
    """

    def __init__(
        self,
        link: Link,
        device: Device,
        check_wanted: Callable[[], None] | None = None,
        give_way: Callable[[float], Awaitable[None]] | None = None,
        counters: Counters | None = None,
    ) -> None:
        self._link = link
        self.device = device
        self._check_wanted = check_wanted
        self._give_way = give_way
        self._counters = counters or Counters()
        self._tried = False
        self._doubts: int | None = None  # the wire's count for this unit at its first reply
        #: Whether a write has been sent, whatever came of it.
        self.sent_write = False
        #: Whether the device has confirmed a write, and whether one may have happened unconfirmed.
        self.wrote = False
        self.in_doubt = False

    @property
    def tags(self) -> Mapping[str, Tag]:
        return self.device.tags

    @property
    def options(self) -> Mapping[str, Any]:
        return self.device.options

    @property
    def dialect(self) -> Dialect:
        return self.device.dialect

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
        retries = Retries(self.device.station.retries)
        while True:
            try:
                return await self._send(request, repeatable=repeatable)
            except ModbusError as error:
                if not (repeatable and retries.spend(error)):
                    raise

    async def _send(self, request: Request, *, repeatable: bool) -> bytes:
        if self._give_way and self._tried and self._doubts is None and not self.sent_write:
            await self._give_way(0)
        self._tried = True
        station, writes = self.device.station, request.writes and not repeatable

        def last_check() -> None:
            if not (self.wrote or self.in_doubt):
                if self._check_wanted:
                    self._check_wanted()
                if writes:
                    self.require_in_step()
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

    def require_in_step(self) -> None:
        """Raises if a stray reply has cast doubt on what this command has read."""
        if self._out_of_step:
            raise BadReply(OUT_OF_STEP, in_doubt=False)

    async def give_way(self, seconds: float) -> None:
        """Raises `Rejected` if the bus stops meanwhile."""
        await (self._give_way or asyncio.sleep)(seconds)

    @property
    def echoes(self) -> bool:
        return self._link.state.echoes

    @property
    def _out_of_step(self) -> bool:
        """Whether a reply too many has come since this command's first."""
        return self._doubts not in (None, self._link.state.doubts[self.device.station.unit_id])

    async def read_registers(self, address: int, count: int, *, repeatable: bool = True) -> bytes:
        request = self.device.dialect.read("holding", address, count)
        return await self.request(request, repeatable=repeatable)

    async def write_registers(self, address: int, data: bytes) -> None:
        if (count := len(data) // 2) > self.dialect.longest_write("holding"):
            raise Rejected(
                "not_allowed", f"the device does not take {count} registers in one write"
            )
        await self.request(self.dialect.write(address, data))

    async def read(self, *tags: str) -> Samples:
        samples, failures = await self.poll(*tags)
        if failures:
            raise failures[0][1]
        return samples

    async def poll(self, *tags: str) -> tuple[Samples, Failures]:
        """Like `read`, but a failed request makes its samples bad instead of raising."""
        if not tags:
            return {}, []
        device = self.device
        planner = Planner(device, [self.tags[name] for name in dict.fromkeys(tags)])
        clock = asyncio.get_running_loop().time
        retry_until = clock() + _NARROWING_TIMEOUTS * device.station.timeout
        reading = Reading(planner, Health(device.name, [planner]), clock, retry_until)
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
        samples = outcome.decode()
        planner.derivation.finish(samples, self._counters, None, planner.doubtful_formulas)
        return samples, outcome.failures

    async def write(self, tag: str, value: Value) -> None:
        """An action keeps the bus, even while a value takes its time to read back."""
        wanted = [(self.tags[tag], interpret(self.tags[tag], value))]
        await Writing(self, wanted, wait=asyncio.sleep).run()
