"""One poll of some tags of a device, without I/O.

The caller sends `Reading.request` and hands the reply to `take`, until there is an `outcome`.
"""

from collections.abc import Callable, Collection, Generator, Mapping
from dataclasses import dataclass
from typing import TypeVar

from gateway.bus.retries import Retries
from gateway.codec.field import BIT_TABLES
from gateway.codec.sample import all_in_full, unread
from gateway.codec.tag import Tag
from gateway.modbus.errors import BadReply, Disconnected, ExceptionReply, ModbusError
from gateway.modbus.requests import Request
from gateway.polling.health import Failures, Health
from gateway.polling.narrowing import Retry
from gateway.polling.plan import Block, Plan, Reply, Samples, Span
from gateway.polling.planner import Planner

T = TypeVar("T")
_Steps = Generator[Request, Reply, T]

OUT_OF_STEP = "a reply too many came, so the others may have been out of step"

_DAMAGED_LIMIT = 3  # damaged replies in a row, after which the device may be offline
_OPEN_PASSES = 2  # over the plan, during which writes may still come in between
_MOST_SPLITTING_PASSES = 8  # a device that changes its mind could keep a poll going for ever


@dataclass(slots=True)
class Polled:
    plan: Plan
    replies: list[Reply]
    failures: Failures

    def decode(self) -> Samples:
        return all_in_full(self.plan.decode(self.replies))

    def data_of(self, tag: Tag) -> bytes | None:
        """A tag's registers as they came, or its bit as a byte. None if they were not read."""
        pairs = list(zip(self.plan.blocks, self.replies, strict=True))
        found = [pair for pair in pairs if any(it.name == tag.name for it in pair[0].tags)]
        for block, reply in found or [pair for pair in pairs if tag.name in pair[0].sources]:
            if isinstance(reply, bytes):
                at = tag.field.address - block.span.start
                if tag.field.table in BIT_TABLES:
                    return bytes([reply[at // 8] >> at % 8 & 1])
                return reply[2 * at : 2 * (at + tag.field.count)]
        return None

    def in_doubt(self) -> "Polled":
        """The same poll, once the line has shown that its replies may have been out of step."""
        error = BadReply(OUT_OF_STEP)
        failures: Failures = [(it.request, error) for it in self.plan.blocks]
        return Polled(self.plan, [error] * len(failures), failures)


@dataclass(slots=True)
class Lost(Exception):
    """Nothing of the device answers."""

    request: Request
    error: ModbusError

    def samples(self, tags: Collection[str]) -> Samples:
        return dict.fromkeys(tags, unread(self.error))


class Reading:
    def __init__(
        self,
        planner: Planner,
        health: Health,
        clock: Callable[[], float],
        retry_until: float,
        pause_for: Callable[[float], float] = lambda seconds: 0.0,
        *,
        retries_only: bool = False,
        known: Mapping[Span, Reply] = {},
    ) -> None:
        """Once a request has failed, it goes on retrying others until `retry_until` at most.
        `pause_for` gives the pause that makes up for a retry that took so many seconds.

        With `retries_only`, it goes on to a whole poll only if a failing request is answered.
        It does not ask for the replies that are `known`.
        """
        self._planner = planner
        self._narrowing = planner.narrowing
        self._health = health
        self._retry_until = retry_until
        self._pause_for = pause_for
        self._clock = clock
        self._replies = dict(known)
        self._passes = 0  # over the plan
        self._writes = 0
        self._outdated = False
        self._bracket_outdated = False
        self._has_failed = False
        #: If some replies are older than a write, a wall-clock time from just before that write.
        self.as_of: float | None = None
        #: What to send next; None once it has ended.
        self.request: Request | None = None
        self.outcome: Polled | Lost | None = None
        self._steps = self._run(retries_only)
        self.take(None)

    @property
    def must_finish(self) -> bool:
        """Writes have made it start over twice. Further writes must wait, or it might never end."""
        return self._writes > 1 and self._passes > _OPEN_PASSES

    def take(self, reply: Reply | None) -> None:
        """None is only for the start, when nothing has been asked."""
        try:
            self.request = next(self._steps) if reply is None else self._steps.send(reply)
        except StopIteration as end:
            self.request, self.outcome = None, end.value
        except Lost as lost:
            self.request, self.outcome = None, lost.with_traceback(None)

    def outdate(self, written: Collection[Span] | None, before: float) -> bool:
        """The device has been written to, at these addresses or at unknown ones.

        A write may change any value, so all that has been read is read again. If writes keep
        coming, only their own addresses are, and the poll counts as made `before` them.
        Returns whether this is the first write to cost it any replies.
        """
        read = [span for span, reply in self._replies.items() if isinstance(reply, bytes)]
        if not read:
            return False
        self._writes += 1
        stale = read
        if written is not None and self._writes > 1:
            stale = [span for span in read if any(map(span.overlaps, written))]
        for span in stale:
            del self._replies[span]
        self._outdated |= bool(stale)
        self._bracket_outdated |= not self._planner.plan.bracket.isdisjoint(stale)
        self.as_of = None if len(stale) == len(read) else self.as_of or before
        return self._writes == 1

    def _run(self, retries_only: bool) -> _Steps[Polled | None]:
        planner, narrowing = self._planner, self._narrowing
        if self._health.state == "offline":
            yield from self._probe()
        if narrowing:
            if not retries_only:
                yield from self._check_presence()
            if not (yield from self._send_retries()) and retries_only:
                return None
        splits, plan = 0, planner.plan
        replies: list[Reply] = []
        while True:
            earlier, plan = replies if planner.plan is plan else [], planner.plan
            self._passes += 1
            self._outdated = False
            replies = yield from self._read(plan, earlier)
            if planner.plan is not plan and splits < _MOST_SPLITTING_PASSES:
                splits += 1
                yield from self._send_retries()
            elif not self._outdated:
                break
        narrowing.has_polled = True
        pairs = zip(plan.blocks, replies, strict=True)
        failures = [(block.request, it) for block, it in pairs if isinstance(it, ModbusError)]
        return Polled(plan, replies, failures)

    def _read(self, plan: Plan, earlier: list[Reply]) -> _Steps[list[Reply]]:
        """One pass. It asks only for what it has no reply to yet.

        Far sources must be read before and after their tags. So their bracket is either taken
        whole from the `earlier` pass over the same plan, or read whole.
        """
        known = self._replies
        if self._bracket_outdated:
            self._bracket_outdated, earlier = False, []
        failed = {it for it in plan.bracket if isinstance(known.get(it), ModbusError)}
        replies: list[Reply] = []
        for block in plan.blocks:
            failing, in_bracket = self._narrowing.failing, block.span in plan.bracket
            if block.span in failing:
                reply: Reply = failing[block.span].error
            elif in_bracket and earlier:
                reply = earlier[len(replies)]
            elif block.span in (failed if in_bracket else known):
                reply = known[block.span]
            else:
                retries = self._planner.device.station.retries
                reply = yield from self._ask(block.span, block.request, retries)
                if isinstance(reply, bytes):
                    self._narrowing.clear_failures(block.span)
                else:
                    yield from self._handle_failure(block, reply)
            replies.append(reply)
        return replies

    def _handle_failure(self, block: Block, error: ModbusError) -> _Steps[None]:
        """A request that was healthy has failed. Is it noise, the request, or the device?"""
        narrowing, health = self._narrowing, self._health
        if error.answered and not self._is_refusal(error):
            narrowing.clear_failures(block.span)
            return
        at_limit = narrowing.is_at_limit(block, error)
        if not error.answered:
            self._has_failed = True
            noise = isinstance(error, BadReply) and health.misses < _DAMAGED_LIMIT
            if at_limit or not (noise and health.state == "online"):
                yield from self._confirm_device(block.span, error)
        if at_limit:
            self._fail(block, error)
        else:
            narrowing.count_failure(block)

    def _probe(self) -> _Steps[None]:
        span = self._health.next_probe()
        request = self._planner.request(span)
        reply = yield from self._ask(span, request, 0)
        if isinstance(reply, ModbusError) and not reply.answered:
            raise Lost(request, reply)

    def _confirm_device(self, failed: Span, error: ModbusError) -> _Steps[None]:
        """Raises `Lost` unless something else of the device answers."""
        for span in () if _is_port_fault(error) else self._health.cross_checks(failed):
            reply = yield from self._ask(span, self._planner.request(span), 0, keep=False)
            if isinstance(reply, bytes) or reply.answered:
                return
            if _is_port_fault(reply):
                error = reply
                break
        raise Lost(self._planner.request(failed), error)

    def _check_presence(self) -> _Steps[None]:
        """A device that refuses all that we poll is still asked, or it could leave unnoticed."""
        failing = self._narrowing.failing
        if all(block.span in failing for block in self._planner.plan.blocks):
            refused = [it for it in failing.values() if it.error.answered]
            if refused:
                backoff = min(refused, key=lambda it: it.retry_at)
                yield from self._retry(Retry(backoff, backoff.span))

    def _send_retries(self) -> _Steps[bool]:
        """Send the retries that are due. Returns whether any was answered."""
        done: set[Retry] = set()
        recovered = False
        while retry := self._narrowing.next_retry(self._clock(), done):
            late = self._clock() >= self._retry_until
            if late and self._has_failed and not retry.backoff.is_untried:
                break
            done.add(retry)
            recovered |= yield from self._retry(retry)
        return recovered

    def _retry(self, retry: Retry) -> _Steps[bool]:
        planner, narrowing, began = self._planner, self._narrowing, self._clock()
        backoff, span = retry
        reply = yield from self._ask(span, planner.request(span), 0)
        failing = backoff.kind == "failing"
        if isinstance(reply, bytes) or (failing and reply.answered and not self._is_refusal(reply)):
            if narrowing.recover(retry, self._clock()):
                planner.replan()
            return True
        if not reply.answered:
            yield from self._confirm_device(span, reply)
        if not (reply.answered and backoff.is_untried):
            self._has_failed = True
            # Time spent on other things, or in a pause of ours, is not this request's cost.
            cost = min(self._clock() - began, 4 * planner.device.station.timeout + 0.5)
            narrowing.pace(self._pause_for(cost), self._clock())
        if failing:
            self._fail(next(it for it in planner.plan.blocks if it.span == span), reply)
        else:
            backoff.span = span
            backoff.postpone(reply, self._clock())
        return False

    def _fail(self, block: Block, error: ModbusError) -> None:
        if self._narrowing.fail(block, error, self._clock()):
            self._planner.replan()

    def _ask(
        self, span: Span, request: Request, retries: int, *, keep: bool = True
    ) -> _Steps[Reply]:
        tries = Retries(retries)
        reply = yield request
        while isinstance(reply, ModbusError) and tries.spend(reply):
            reply = yield request
        if isinstance(reply, bytes) or reply.answered:
            self._health.answered(span)
        else:
            self._health.missed()
        if keep:
            self._replies[span] = reply
        return reply

    def _is_refusal(self, error: ModbusError) -> bool:
        """Whether the device means "ask for less"."""
        narrow_on = self._planner.device.dialect.narrow_on
        return isinstance(error, ExceptionReply) and error.code in narrow_on


def _is_port_fault(error: ModbusError) -> bool:
    return isinstance(error, Disconnected) and not error.in_doubt
