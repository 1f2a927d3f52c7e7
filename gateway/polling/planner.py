"""Merging tags into the fewest requests that a device takes."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise

from gateway.codec.derived import Derivation
from gateway.codec.field import BIT_TABLES, Table
from gateway.codec.tag import Tag
from gateway.modbus.requests import Request
from gateway.plant import Bus, Device, SerialLine
from gateway.polling.narrowing import Narrowing
from gateway.polling.plan import Block, Plan, Span

#: What a device is taken to need between a request's end and the start of its reply.
TURNAROUND = 0.005

_GAP_BEHIND_A_CONVERTER = 12  # about what pays at 9600 baud
# A formula with more spans hands on only its first and last to the formulas that are built on it.
# Otherwise the time to plan a chain of formulas would grow with the square of its length.
_MOST_PARTS = 16

_Address = tuple[Table, int]
_Run = Sequence[Span]


class _Sources:
    """Tags that can be looked up by address. They come back in the order that they were given."""

    def __init__(self, tags: Iterable[Tag]) -> None:
        self._entries = sorted((Span.of(tag.field), at, tag) for at, tag in enumerate(tags))
        self._starts = [(span.table, span.start) for span, _, _ in self._entries]

    def within(self, run: _Run) -> list[Tag]:
        extent = Span.over(run)
        low, high = (
            bisect_left(self._starts, (extent.table, it)) for it in (extent.start, extent.end)
        )
        found = sorted(
            (at, tag) for span, at, tag in self._entries[low:high] if extent.covers(span)
        )
        return [tag for _, tag in found]


class Planner:
    """Keeps the plan for some tags of a device, as far as `narrowing` lets them be merged."""

    def __init__(self, device: Device, tags: Sequence[Tag]) -> None:
        self.device = device
        self.derivation = Derivation(tags, device.tags)
        self.tags = self.derivation.to_read
        self.narrowing = Narrowing()
        self._apart_from_sources: set[Span] = set()
        self._by_span, self._runs = self._merge()
        self._blocks: dict[tuple[object, ...], Block] = {}
        self.plan = self._plan()
        self._torn_anyway = set(self.torn_formulas())
        #: The formulas whose tags only narrowing has put in several requests.
        self.split_formulas: list[str] = []

    def replan(self) -> None:
        """Narrowing takes many steps, so what a step has not changed is not worked out again."""
        if self._apart_from_sources != self.narrowing.apart_from_sources:
            self._apart_from_sources = set(self.narrowing.apart_from_sources)
            self._by_span, self._runs = self._merge()
        self._blocks = {_key(it.spans, it.tags, it.sources.values()): it for it in self.plan.blocks}
        self.narrowing.begin_plan()
        self.plan = self._plan()
        self._blocks = {}
        self.split_formulas = [it for it in self.torn_formulas() if it not in self._torn_anyway]
        self.narrowing.end_plan({it.span for it in self.plan.blocks})

    def request(self, span: Span) -> Request:
        return self.device.dialect.read(span.table, span.start, span.end - span.start)

    @property
    def doubtful_formulas(self) -> Sequence[str]:
        """The formulas whose tags are read apart, though the device may take them together."""
        return self.split_formulas if self.split_formulas and self.narrowing.may_rejoin else ()

    def torn_formulas(self) -> list[str]:
        """The formulas whose tags the plan reads in more than one request."""
        if not self.derivation.formulas:
            return []
        blocks = {tag.name: at for at, it in enumerate(self.plan.blocks) for tag in it.tags}
        reach: dict[str, set[int]] = {}
        for tag in self.derivation.formulas:
            requests = {at for it in tag.inputs for at in reach.get(it) or [blocks[it]]}
            reach[tag.name] = {min(requests), max(requests)}
        return [name for name, it in reach.items() if len(it) > 1]

    def _merge(self) -> tuple[dict[Span, list[Tag]], list[list[Span]]]:
        """The tags by their spans, and the requests as they would be if the device took them."""
        by_span: dict[Span, list[Tag]] = {}
        for tag in self.tags:
            span = self._shared_spans.get(tag.name) or self._span(tag)
            if self._apart_from_sources and any(it.covers(span) for it in self._apart_from_sources):
                span = Span.of(tag.field)
            by_span.setdefault(span, []).append(tag)
        return by_span, self._pack(by_span)

    def _block(self, run: _Run, tags: Sequence[Tag], sources: Sequence[Tag]) -> Block:
        known = self._blocks and self._blocks.get(_key(run, tags, sources))
        return known or Block(self.request(Span.over(run)), run, tags, sources)

    def _plan(self) -> Plan:
        all_tags = self.device.tags
        runs = [
            (part, [tag for it in part for tag in self._by_span[it]])
            for run in self._runs
            for part in self.narrowing.divide(run)
        ]

        def sources(tags: Iterable[Tag]) -> list[Tag]:
            return [all_tags[it] for it in dict.fromkeys(n for tag in tags for n in tag.sources)]

        far: dict[str, Tag] = {}
        enclosed, self_sufficient = [], []
        for run, tags in runs:
            needed, span = sources(tags), Span.over(run)
            near = [tag for tag in needed if span.holds(tag.field)]
            if len(near) < len(needed):
                far |= {tag.name: tag for tag in needed if not span.holds(tag.field)}
                enclosed.append(self._block(run, tags, near))
            else:
                self_sufficient.append((run, tags, near))

        # A block that is read anyway can serve as the second reading of the sources that it holds.
        far_sources = _Sources(far.values())
        trailing = [
            self._block(run, tags, near + far_sources.within(run))
            for run, tags, near in self_sufficient
        ]
        leading = self._source_blocks(list(far.values()))
        covered = {name for block in trailing for name in block.sources}
        trailing += self._source_blocks([tag for tag in far.values() if tag.name not in covered])
        closing = [it for it in trailing if not far.keys().isdisjoint(it.sources)]
        bracket = frozenset(it.span for it in (*leading, *enclosed, *closing))
        return Plan([*leading, *enclosed, *trailing], len(leading), len(trailing), bracket)

    def _source_blocks(self, sources: list[Tag]) -> list[Block]:
        by_address, blocks = _Sources(sources), []
        for run in self._pack({Span.of(tag.field) for tag in sources}):
            for part in self.narrowing.divide(run):
                spans = set(part)
                held = [it for it in by_address.within(part) if Span.of(it.field) in spans]
                blocks.append(self._block(part, (), held))
        return blocks

    def _span(self, tag: Tag) -> Span:
        """The tag's own addresses, widened to take in each source that can travel with it."""
        span = Span.of(tag.field)
        for name in tag.sources:
            source = Span.of(self.device.tags[name].field)
            span = self._joined(span, source) or span
        return span

    def _joined(self, one: Span, other: Span) -> Span | None:
        """The span over both, if the device takes that in one request."""
        if one.table != other.table:
            return None
        both = Span(one.table, min(one.start, other.start), max(one.end, other.end))
        return both if self._fits(both) and self._may_read_all(both) else None

    def _pack(self, spans: Iterable[Span]) -> list[list[Span]]:
        """Taking as much as fits, from the lowest address on, gives the fewest requests."""
        runs: list[list[Span]] = []
        extent = None
        for span in sorted(spans):
            if extent and self._may_join(extent, span):
                runs[-1].append(span)
                extent = Span(extent.table, extent.start, max(extent.end, span.end))
            else:
                runs.append([span])
                extent = span
        return runs

    def _may_join(self, extent: Span, span: Span) -> bool:
        if span.table != extent.table or not self._fits(Span(span.table, extent.start, span.end)):
            return False
        if span.start <= extent.end:
            return True
        limit = self.device.dialect.max_gap
        if limit is None:
            limit = _gap_that_pays(self.device) * (16 if span.table in BIT_TABLES else 1)
        gap = range(extent.end, span.start)
        return len(gap) <= limit and all(self._may_read((span.table, at)) for at in gap)

    def _fits(self, span: Span) -> bool:
        dialect = self.device.dialect
        limit = dialect.max_read_bits if span.table in BIT_TABLES else dialect.max_read
        return span.end - span.start <= limit

    def _may_read_all(self, span: Span) -> bool:
        limit = self.device.dialect.max_gap
        unused = 0
        for at in range(span.start, span.end):
            unused = 0 if (span.table, at) in self._used else unused + 1
            if unused and (
                (limit is not None and unused > limit) or not self._may_read((span.table, at))
            ):
                return False
        return True

    def _may_read(self, address: _Address) -> bool:
        if self.device.dialect.read_unlisted and address not in self._write_only:
            return True
        return address in self._listed

    @cached_property
    def _shared_spans(self) -> dict[str, Span]:
        """The tags of a formula share one span, as far as the device takes that in one request."""
        spans: dict[str, Span] = {}
        groups: dict[str, list[str]] = {}  # who shares each tag's span
        parts: dict[str, list[str]] = {}  # by formula, one tag of each of its spans
        for formula in self.derivation.formulas:
            names = {name for it in formula.inputs for name in parts.get(it, [it])}
            for name in names.difference(spans):
                spans[name], groups[name] = self._span(self.device.tags[name]), [name]
            ordered = sorted(names, key=lambda it: (spans[it], it))
            for first, second in pairwise(ordered):
                apart = groups[first] is not groups[second]
                if apart and (both := self._joined(spans[first], spans[second])):
                    together = groups[first] + groups[second]
                    for name in together:
                        spans[name], groups[name] = both, together
            kept = list({groups[it][0]: None for it in ordered})
            parts[formula.name] = kept if len(kept) <= _MOST_PARTS else [kept[0], kept[-1]]
        return spans

    @cached_property
    def _used(self) -> set[_Address]:
        sources = (self.device.tags[name] for tag in self.tags for name in tag.sources)
        return _addresses([*self.tags, *sources])

    @cached_property
    def _listed(self) -> set[_Address]:
        return _addresses(
            tag for tag in self.device.tags.values() if tag.readable and not tag.formula
        )

    @cached_property
    def _write_only(self) -> set[_Address]:
        return _addresses(tag for tag in self.device.tags.values() if not tag.readable)


#: Of one device, by interval.
Planners = dict[float, Planner]


def planners_for(device: Device) -> Planners:
    return {every: Planner(device, tags) for every, tags in device.polled_by_interval().items()}


def transaction_time(bus: Bus, request: Request, request_delay: float) -> float:
    """How long a request holds a serial line."""
    on_the_wire = bus.wire_time(len(request.pdu)) + bus.wire_time(request.reply_length)
    return on_the_wire + 2 * bus.silence + TURNAROUND + request_delay


def _gap_that_pays(device: Device) -> int:
    """The most unused registers that cost less to read than another request does."""
    bus = device.bus
    if not isinstance(bus.port, SerialLine):
        return device.dialect.max_read if bus.framing == "tcp" else _GAP_BEHIND_A_CONVERTER
    per_register = bus.wire_time(2) - bus.wire_time(0)
    one_register = device.dialect.read("holding", 0, 1)
    return int(transaction_time(bus, one_register, device.station.request_delay) / per_register) - 1


def _key(run: _Run, tags: Iterable[Tag], sources: Iterable[Tag]) -> tuple[object, ...]:
    return tuple(run), tuple(it.name for it in tags), frozenset(it.name for it in sources)


def _addresses(tags: Iterable[Tag]) -> set[_Address]:
    fields = (tag.field for tag in tags)
    return {(field.table, at) for field in fields for at in range(field.address, field.end)}
