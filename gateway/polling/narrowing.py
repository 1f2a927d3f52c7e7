"""The health of each request: which ones fail alone, how they are split, and when they are retried.

A request is in one of three states.

- Healthy: it is part of every poll. One failure changes nothing, since lines are noisy.
- Failing: polls leave it out and give its tags the last error. It is retried at growing intervals.
- Split: it failed and had several parts, so two requests took its place. They start out as failing,
  and are tried at once. The whole is retried now and then, since the device may have changed.

A refusal costs the bus next to nothing. Any other failure may cost a timeout, so those retries are
paced. Times are handed in.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from gateway.modbus.errors import BadReply, ModbusError
from gateway.polling.plan import Block, Span

# The first and the longest rest, in seconds, and the factor from one to the next.
_REFUSED_RESTS = 2.0, 60.0, 2
_UNANSWERED_RESTS = 0.5, 30.0, 2
_REFUSED_SPLIT_RESTS = 3600.0, 3600.0, 1
_UNANSWERED_SPLIT_RESTS = 2.0, 3600.0, 4
_SILENT_POLLS, _GARBLED_POLLS = 2, 3  # in a row, until a request counts as failing
_BURST = 4  # retries that may fail before the pace holds
_LOWEST_RANK = 8

#: Two neighbouring spans that are not to share a request.
Cut = tuple[Span, Span]


@dataclass(slots=True, eq=False)
class Setback:
    """A request that polls do not send, and when to try it again."""

    span: Span
    error: ModbusError
    retry_at: float
    #: How many failures led here. The lowest goes first, so a new fault never waits for old ones.
    rank: int
    rest: float = 0.0

    def put_off(self, error: ModbusError, rests: tuple[float, float, int], now: float) -> None:
        first, longest, factor = rests
        self.rest = min(max(factor * self.rest, first), longest)
        self.error, self.retry_at = error, now + self.rest
        self.rank = min(self.rank + 1, _LOWEST_RANK)


class Narrowing:
    """`can_loosen` says whether a span holds addresses only to keep a tag with its sources."""

    def __init__(self, can_loosen: Callable[[Span], bool]) -> None:
        self._can_loosen = can_loosen
        self._strikes: Counter[Span] = Counter()
        self.failing: dict[Span, Setback] = {}
        self.cuts: dict[Cut, Setback] = {}
        #: Spans whose tags are read apart from their sources.
        self.loosened: dict[Span, Setback] = {}
        #: Whether a poll has been completed. Before that, a failure is more likely the rule.
        self.has_polled = False
        self._paced_until = -math.inf

    @property
    def troubled(self) -> bool:
        """Whether it has retries that cost the bus time."""
        return any(not it.error.answered for it in self.failing.values())

    def divide(self, run: Sequence[Span]) -> Iterator[Sequence[Span]]:
        start = 0
        for at, pair in enumerate(pairwise(run) if self.cuts else (), 1):
            if pair in self.cuts:
                yield run[start:at]
                start = at
        yield run[start:]

    def keep_only(self, blocks: Collection[Span]) -> None:
        """Forget the requests that a new plan no longer has."""
        self.failing = {span: it for span, it in self.failing.items() if span in blocks}

    def forgive(self, span: Span | None = None) -> None:
        """The failures so far, of one request or of all, were not the request's fault."""
        if span is None:
            self._strikes.clear()
        elif self._strikes:
            self._strikes.pop(span, None)

    def is_last_chance(self, block: Block, error: ModbusError) -> bool:
        """Whether this failure of a healthy request is one too many."""
        if not self.has_polled and self._can_split(block):
            return True
        limit = _GARBLED_POLLS if isinstance(error, BadReply) else _SILENT_POLLS
        return error.answered or self._strikes[block.span] + 1 >= limit

    def strike(self, block: Block) -> None:
        self._strikes[block.span] += 1

    def fail(self, block: Block, error: ModbusError, now: float) -> bool:
        """The request fails while the device answers others. Returns whether it was split."""
        self._strikes.pop(block.span, None)
        setback = self.failing.pop(block.span, None) or Setback(block.span, error, now, 0)
        if not self._can_split(block):
            setback.put_off(error, _REFUSED_RESTS if error.answered else _UNANSWERED_RESTS, now)
            self.failing[block.span] = setback
            return False
        _put_off_split(setback, error, now)
        spans = block.spans
        if len(spans) == 1:
            self.loosened[block.span] = setback
            return True
        # A hole is likeliest in the widest gap; among equal gaps, halve.
        at = max(
            range(1, len(spans)),
            key=lambda at: (spans[at].start - spans[at - 1].end, -abs(2 * at - len(spans))),
        )
        self.cuts[spans[at - 1], spans[at]] = setback
        for half in map(Span.over, (spans[:at], spans[at:])):
            self.failing[half] = Setback(half, error, now, setback.rank)
        return True

    def next_retry(
        self, blocks: Sequence[Block], now: float, done: Collection[tuple[Setback, Span]]
    ) -> tuple[Setback, Span] | None:
        """What is due, and the addresses to ask for. Refusals come first, as they are cheap."""
        due = [(it, span) for it, span, at in self._retries(blocks) if at <= now]
        due = [it for it in due if it not in done]
        affordable = (it for it in due if it[0].error.answered or now >= self._paced_until)
        return min(
            affordable,
            key=lambda it: (not it[0].error.answered, it[0].rank, it[0].retry_at),
            default=None,
        )

    def recover(self, setback: Setback, now: float) -> None:
        """The retry was answered."""
        if self.failing.get(setback.span) is not setback:
            self.cuts = {cut: it for cut, it in self.cuts.items() if it is not setback}
            self.loosened.pop(setback.span, None)
        elif self.failing.pop(setback.span).rest:
            # What mended this one may have mended its neighbours, and ends the reason for a split.
            for it in self.failing.values():
                it.retry_at = min(it.retry_at, now)
            for it in (*self.cuts.values(), *self.loosened.values()):
                if it.span.overlaps(setback.span):
                    it.retry_at = now

    def keep_split(self, setback: Setback, span: Span, error: ModbusError, now: float) -> None:
        setback.span = span
        _put_off_split(setback, error, now)

    def pace(self, pause: float, now: float) -> None:
        """A retry has cost the bus time, which a pause of this length makes up for."""
        self._paced_until = max(self._paced_until, now - (_BURST - 1) * pause) + pause

    def _retries(self, blocks: Sequence[Block]) -> Iterator[tuple[Setback, Span, float]]:
        for it in (*self.failing.values(), *self.loosened.values()):
            yield it, it.span, it.retry_at
        if not self.cuts:
            return
        healthy = [it for it in blocks if it.span not in self.failing]
        ends = {it.spans[-1]: it.span for it in healthy}
        starts = {it.spans[0]: it.span for it in healthy}
        for (left, right), it in self.cuts.items():
            if left in ends and right in starts:
                joined = Span.over([ends[left], starts[right]])
                # If that is less than what failed, the cause may lie outside it.
                untried = it.span.start < joined.start or joined.end < it.span.end
                yield it, joined, -math.inf if untried else it.retry_at

    def _can_split(self, block: Block) -> bool:
        return len(block.spans) > 1 or self._can_loosen(block.span)


def _put_off_split(setback: Setback, error: ModbusError, now: float) -> None:
    setback.put_off(error, _REFUSED_SPLIT_RESTS if error.answered else _UNANSWERED_SPLIT_RESTS, now)
