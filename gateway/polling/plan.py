"""A plan: the requests of one poll, and how their replies become samples.

A tag's sources are the tags that hold its status or its scale. A source is near if it is in the
same request as the tag, and far if not. Far sources are read both before and after the tag, which
is good only if both readings say so.
"""

from collections import ChainMap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gateway.codec.block import BlockDecoder, Converter
from gateway.codec.decoding import Dependent, converter
from gateway.codec.field import Field, Table
from gateway.codec.sample import Brief, Sample, all_in_full, unread
from gateway.codec.tag import Tag
from gateway.modbus.errors import ModbusError
from gateway.modbus.requests import Request

Reply = bytes | ModbusError
Samples = dict[str, Sample]
Briefs = dict[str, Brief]


class Span(NamedTuple):
    """Addresses that must travel in one request."""

    table: Table
    start: int
    end: int

    @classmethod
    def of(cls, place: Field) -> "Span":
        return cls(place.table, place.address, place.end)

    @classmethod
    def over(cls, spans: Sequence["Span"]) -> "Span":
        return cls(spans[0].table, min(it.start for it in spans), max(it.end for it in spans))

    def covers(self, other: "Span") -> bool:
        return other.table == self.table and self.start <= other.start and other.end <= self.end

    def overlaps(self, other: "Span") -> bool:
        return other.table == self.table and other.start < self.end and self.start < other.end

    def holds(self, place: Field) -> bool:
        return place.table == self.table and self.start <= place.address and place.end <= self.end


_UNCONVERTED: Converter[Any] = Converter(lambda cell, _: cell)


class Block:
    """One request: the `tags` that it reads to publish, and the `sources` that it reads for them
    or for the tags of other blocks."""

    __slots__ = (
        "_cells",
        "_plain",
        "_sources",
        "always_good",
        "far",
        "near",
        "request",
        "sources",
        "span",
        "spans",
        "tags",
    )

    def __init__(
        self, request: Request, spans: Sequence[Span], tags: Sequence[Tag], sources: Iterable[Tag]
    ) -> None:
        self.request = request
        self.spans = spans
        self.span = Span.over(spans)
        self.tags = tags
        self.sources = {tag.name: tag for tag in sources}
        dependents = [tag for tag in tags if tag.sources]
        #: The dependent tags whose sources are all in this block, and the others.
        self.near: list[Dependent] = []
        self.far: list[Dependent] = []
        for tag in dependents:
            here = all(name in self.sources for name in tag.sources)
            (self.near if here else self.far).append(Dependent(tag))
        start = spans[0].start
        self._plain = BlockDecoder(start, (tag for tag in tags if not tag.sources), converter)
        self._sources = BlockDecoder(start, self.sources.values(), converter)
        self._cells = BlockDecoder(start, dependents, lambda tag: _UNCONVERTED)
        #: Whether a reply with data gives nothing but bare values.
        self.always_good = self._plain.always_good and not dependents

    @property
    def names(self) -> list[str]:
        """Of its tags, in the order in which they are decoded."""
        return [*self._plain.names, *(it.tag.name for it in (*self.near, *self.far))]

    @property
    def fields(self) -> list[Span]:
        """The least that could be asked for: each tag and source by itself."""
        return [Span.of(tag.field) for tag in (*self.sources.values(), *self.tags)]

    @property
    def is_widened(self) -> bool:
        """Whether a tag's span has been widened to keep it with its sources."""
        return not set(self.spans) <= {
            Span.of(it.field) for it in self.tags or self.sources.values()
        }

    def decode_sources(self, reply: Reply) -> Samples:
        if isinstance(reply, ModbusError):
            return dict.fromkeys(self.sources, unread(reply))
        sources: Briefs = {}
        self._sources.decode(reply, sources)
        return all_in_full(sources)

    def decode(self, reply: Reply, before: Samples, after: Samples, into: Briefs) -> None:
        if isinstance(reply, ModbusError):
            into.update(dict.fromkeys((tag.name for tag in self.tags), unread(reply)))
            return
        self._plain.decode(reply, into)
        if not (self.near or self.far):
            return
        here = self.decode_sources(reply)
        cells: dict[str, Any] = {}
        self._cells.decode(reply, cells)
        for it in self.near:
            into[it.tag.name] = it.decode(cells[it.tag.name], here)
        earlier, later = ChainMap(here, before), ChainMap(here, after)
        for it in self.far:
            into[it.tag.name] = it.decode_between(cells[it.tag.name], earlier, later)


@dataclass(slots=True)
class Plan:
    #: In the order in which they are sent.
    blocks: Sequence[Block]
    #: How many blocks at the start, and how many at the end, read the sources of those between.
    leading: int = 0
    trailing: int = 0
    #: The requests that must be read as a set: sources before, their tags, and sources after.
    bracket: frozenset[Span] = frozenset()
    #: Whether replies with data give nothing but bare values.
    always_good: bool = field(init=False)
    _blank: dict[str, Any] = field(init=False)  # a copy is filled quicker than a dict can grow

    def __post_init__(self) -> None:
        self.always_good = all(it.always_good for it in self.blocks)
        self._blank = {name: None for it in self.blocks for name in it.names}

    def decode(self, replies: Sequence[Reply]) -> Briefs:
        assert len(replies) == len(self.blocks)
        before: Samples = {}
        after: Samples = {}
        if self.leading:
            pairs = list(zip(self.blocks, replies, strict=True))
            for block, reply in pairs[: self.leading]:
                before |= block.decode_sources(reply)
            for block, reply in pairs[-self.trailing :]:
                after |= block.decode_sources(reply)
        briefs = self._blank.copy()
        for index, block in enumerate(self.blocks):
            block.decode(replies[index], before, after, briefs)
        return briefs
