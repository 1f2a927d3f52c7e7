"""The health of each request: which ones fail alone, how they are split, and when they are retried.

A request is in one of three states.

- Healthy: it is part of every poll. One failure changes nothing, since lines are noisy.
- Failing: polls leave it out and give its tags the last error. It is retried at growing intervals.
- Split: it failed and had several parts, so smaller requests took its place. They start out as
  failing, and are tried at once. The whole is retried now and then, as the device may have changed.

Splitting may leave more cuts than the device needs, so the requests on either side of a cut are
also tried together. Retries that fail are paced. Times are handed in.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Literal, NamedTuple

from gateway.modbus.errors import BadReply, ModbusError
from gateway.polling.plan import Block, Span

Kind = Literal["failing", "split", "cut"]

# By kind, and by whether the device refused: the first wait, the longest, and the factor between.
_PAUSES: dict[tuple[Kind, bool], tuple[float, float, int]] = {
    ("failing", True): (2.0, 60.0, 2),
    ("failing", False): (0.5, 30.0, 2),
    ("split", True): (60.0, 3600.0, 4),
    ("split", False): (2.0, 3600.0, 4),
    ("cut", True): (3600.0, 3600.0, 1),
    ("cut", False): (60.0, 3600.0, 4),
}
_SILENT_POLLS, _DAMAGED_POLLS = 2, 3  # in a row, until a request counts as failing
_BURST = 4  # retries that may fail before the pace holds
_LOWEST_RANK = 8


@dataclass(slots=True, eq=False)
class Backoff:
    """A request that polls do not send, and when to try it again."""

    kind: Kind
    span: Span
    error: ModbusError
    retry_at: float
    #: How many failures led here. The lowest goes first, so a new fault never waits for old ones.
    rank: int = 0
    wait: float = 0.0

    def postpone(self, error: ModbusError, now: float) -> "Backoff":
        first, longest, growth = _PAUSES[self.kind, error.answered]
        self.wait = min(max(growth * self.wait, first), longest)
        self.error, self.retry_at = error, now + self.wait
        self.rank = min(self.rank + 1, _LOWEST_RANK)
        return self

    @property
    def is_untried(self) -> bool:
        """A part of a refused request that has not been tried yet. Refusals come quickly, so such
        tries are not paced."""
        return self.kind == "failing" and self.error.answered and not self.wait


class Retry(NamedTuple):
    backoff: Backoff
    #: What to ask for. For a cut, that is the two requests round it.
    span: Span


class Narrowing:
    def __init__(self) -> None:
        self._failures: Counter[Span] = Counter()
        self.failing: dict[Span, Backoff] = {}
        self._splits: dict[Span, Backoff] = {}
        self._cuts: dict[Span, Backoff] = {}  # by the span that must begin a request
        self._around_cuts: dict[Span, tuple[Span, Span]] = {}  # the requests round each of those
        #: In these spans, a tag no longer shares a request with its status or scale.
        self.apart_from_sources: set[Span] = set()
        self._just_split: Backoff | None = None
        #: Whether a poll has been completed. Before that, a request that fails is split at once.
        self.has_polled = False
        self._paced_until = self._paid_off_at = -math.inf

    def __bool__(self) -> bool:
        """Whether there is anything to retry."""
        return bool(self.failing or self._splits or self._cuts)

    @property
    def is_clear(self) -> bool:
        """Whether every request was answered in the last poll, and none is split."""
        return self.has_polled and not (
            self.failing or self._splits or self._cuts or self._failures
        )

    @property
    def has_recent_failures(self) -> bool:
        """Whether a request that still counts as healthy got no answer in the last poll."""
        return bool(self._failures)

    @property
    def retry_at(self) -> float:
        """When a failing request may next be tried."""
        soonest = min((it.retry_at for it in self.failing.values()), default=math.inf)
        return max(soonest, self._paced_until)

    @property
    def may_rejoin(self) -> bool:
        """Whether there is a cut that the device has not yet been shown to need."""
        return any(
            it.backoff.kind == "cut" and not it.span.covers(it.backoff.span)
            for it, _ in self._retries()
        )

    def divide(self, run: Sequence[Span]) -> list[Sequence[Span]]:
        if not self._cuts:
            return [run]
        starts = [at for at, span in enumerate(run) if at == 0 or span in self._cuts]
        parts = [run[start:end] for start, end in pairwise([*starts, len(run)])]
        for left, right in pairwise(parts):
            self._around_cuts.setdefault(right[0], (Span.over(left), Span.over(right)))
        return parts

    def begin_plan(self) -> None:
        self._around_cuts.clear()

    def end_plan(self, blocks: Collection[Span]) -> None:
        """Forget what the new plan has no use for. The parts of a split have yet to be tried."""
        self.failing = {span: it for span, it in self.failing.items() if span in blocks}
        self._cuts = {span: it for span, it in self._cuts.items() if span in self._around_cuts}
        self._failures = Counter({it: n for it, n in self._failures.items() if it in blocks})
        if whole := self._just_split:
            self._just_split = None
            for span in filter(whole.span.covers, blocks):
                part = Backoff("failing", span, whole.error, whole.retry_at, whole.rank)
                self.failing.setdefault(span, part)

    def clear_failures(self, span: Span | None = None) -> None:
        """Start counting afresh, for one request or for all."""
        if span is None:
            self._failures.clear()
        elif self._failures:
            self._failures.pop(span, None)

    def is_at_limit(self, block: Block, error: ModbusError) -> bool:
        """Whether this failure of a healthy request is one too many."""
        if not self.has_polled and self._can_split(block):
            return True
        limit = _DAMAGED_POLLS if isinstance(error, BadReply) else _SILENT_POLLS
        return error.answered or self._failures[block.span] + 1 >= limit

    def count_failure(self, block: Block) -> None:
        self._failures[block.span] += 1

    def fail(self, block: Block, error: ModbusError, now: float) -> bool:
        """The request fails while the device answers others. Returns whether it has been split,
        in which case the caller must make a new plan."""
        span = block.span
        self._failures.pop(span, None)
        before = self.failing.pop(span, None)
        if not self._can_split(block):
            self.failing[span] = (before or Backoff("failing", span, error, now)).postpone(
                error, now
            )
            return False
        starts = _places_to_cut(block.spans, error)
        if not starts and block.is_widened:
            self.apart_from_sources.add(span)
            fields = sorted(set(block.fields))
            starts = [fields[0], *(it for gap, it in _gaps(fields) if gap > 0)]
        if before is None or span in self.apart_from_sources:
            self._splits.setdefault(span, Backoff("split", span, error, now).postpone(error, now))
        for start in starts or [block.spans[len(block.spans) // 2]]:
            self._cuts[start] = Backoff("cut", span, error, now).postpone(error, now)
        rank = min(before.rank + 1, _LOWEST_RANK) if before else 1
        self._just_split = Backoff("failing", span, error, now, rank)
        return True

    def next_retry(self, now: float, done: Collection[Retry]) -> Retry | None:
        """What is due, and within the pace. Those that may bring tags back go first."""
        due = [it for it, at in self._retries() if at <= now and it not in done]
        return min(due, key=_urgency, default=None)

    def recover(self, retry: Retry, now: float) -> bool:
        """The retry was answered. Returns whether a new plan must follow."""
        backoff, span = retry
        if backoff.kind == "failing":
            # One failure is too little reason to go on reading a tag apart from its sources.
            if self.failing.pop(span).wait or any(
                it.covers(span) for it in self.apart_from_sources
            ):
                self._retry_neighbours_now(span, now)
            return False
        self.failing = {at: it for at, it in self.failing.items() if not span.covers(at)}
        self._splits = {at: it for at, it in self._splits.items() if not span.covers(at)}
        self.apart_from_sources &= self._splits.keys()
        for start, (left, right) in self._around_cuts.items():
            if span.covers(left) and span.covers(right):
                del self._cuts[start]
        return True

    def pace(self, pause: float, now: float) -> None:
        """A retry has cost the bus time, which a pause of this length makes up for."""
        self._paid_off_at = max(self._paid_off_at, now) + pause
        self._paced_until = self._paid_off_at - (_BURST - 1) * pause

    def _retry_neighbours_now(self, recovered: Span, now: float) -> None:
        """One request works again, so the others may too, and a split may be needless."""
        for it in self.failing.values():
            it.retry_at = min(it.retry_at, now)
        for it in (*self._splits.values(), *self._cuts.values()):
            if it.span.overlaps(recovered):
                it.retry_at, it.rank = now, 0

    def _retries(self) -> Iterator[tuple[Retry, float]]:
        for it in (*self.failing.values(), *self._splits.values()):
            at = it.retry_at if it.is_untried else max(it.retry_at, self._paced_until)
            yield Retry(it, it.span), at
        for start, (left, right) in self._around_cuts.items():
            if left not in self.failing and right not in self.failing:
                cut, joined = self._cuts[start], Span.over([left, right])
                # If that is less than what failed, the cause may lie outside it.
                at = cut.retry_at if joined.covers(cut.span) else -math.inf
                # Joining only saves a request, so it waits until all retries are paid off.
                if joined not in self._splits:
                    yield Retry(cut, joined), max(at, self._paid_off_at)

    def _can_split(self, block: Block) -> bool:
        return len(block.spans) > 1 or block.is_widened


def _urgency(retry: Retry) -> tuple[bool, bool, int, float]:
    it = retry.backoff
    return not it.is_untried, it.kind == "cut", it.rank, it.retry_at


def _gaps(spans: Sequence[Span]) -> list[tuple[int, Span]]:
    """Each span but the first, with the unused addresses before it; negative for an overlap."""
    ends = accumulate((it.end for it in spans), max)
    return [(it.start - end, it) for end, it in zip(ends, spans[1:], strict=False)]


def _places_to_cut(spans: Sequence[Span], error: ModbusError) -> list[Span]:
    """The spans that are to begin a request. Empty if they all overlap."""
    gaps = _gaps(spans)
    if not error.answered and (after_gaps := [it for gap, it in gaps if gap > 0]):
        return after_gaps  # each try costs a timeout, so leave out all unused addresses at once
    # A hole is likeliest in the widest gap; among equal gaps, halve.
    places = [(gap, -abs(2 * at - len(spans)), it) for at, (gap, it) in enumerate(gaps, 1)]
    return [it for gap, _, it in sorted(places)[-1:] if gap >= 0]
