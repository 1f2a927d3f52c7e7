"""Decoding all the tags in a reply at once, with formats that are compiled at the start."""

import re
import struct
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import repeat
from operator import call
from typing import Any, Generic, TypeVar

from gateway.codec.field import BIT_TABLES, swap_bytes
from gateway.codec.tag import Tag

T = TypeVar("T")

_BITS_AS_WORDS = [struct.pack(">8H", *(byte >> n & 1 for n in range(8))) for byte in range(256)]


@dataclass(frozen=True, slots=True)
class Converter(Generic[T]):
    """A function of a cell and a constant. In this form the commonest conversions, such as dividing
    by ten, are built-in functions, which are several times as quick to call as our own."""

    function: Callable[[Any, Any], T]
    constant: Any = None
    #: Whether every cell gives a bare number, and never a sample with a quality.
    always_good: bool = False

    def __call__(self, cell: Any) -> T:
        return self.function(cell, self.constant)


@dataclass(slots=True)
class _Lane(Generic[T]):
    """Tags that one `struct` format can unpack: of one byte order, and not overlapping."""

    view: tuple[bool, str]
    end: int
    format: str = ""
    names: list[str] = field(default_factory=list)
    converters: list[Converter[T]] = field(default_factory=list)

    def layout(self) -> struct.Struct:
        """With "3H" for "HHH", which takes less memory and is quicker to unpack."""
        runs = re.sub(r"([A-Za-z])\1+", lambda run: f"{len(run[0])}{run[1]}", self.format)
        return struct.Struct(self.view[1] + runs)

    def conversion(self) -> Callable[..., Iterator[T]]:
        """Takes the lane's cells and constants, and converts each cell."""
        functions = [it.function for it in self.converters]
        if len(set(functions)) == 1:
            return partial(map, functions[0])
        return partial(map, call, functions)

    def constants(self) -> Iterable[Any]:
        constants = [it.constant for it in self.converters]
        return repeat(constants[0]) if all(it is constants[0] for it in constants) else constants


class BlockDecoder(Generic[T]):
    """Gives each tag's cell, in a reply that starts at `address`, to that tag's converter."""

    __slots__ = ("_bits", "_lanes", "always_good")

    def __init__(
        self, address: int, tags: Iterable[Tag], converter: Callable[[Tag], Converter[T]]
    ) -> None:
        self._bits = False
        lanes: list[_Lane[T]] = []
        for tag in sorted(tags, key=lambda tag: tag.field.address):
            place = tag.field
            self._bits = place.table in BIT_TABLES
            free = (it for it in lanes if it.view == place.view and it.end <= place.address)
            lane = next(free, None)
            if lane is None:
                lanes.append(lane := _Lane(place.view, address))
            gap = 2 * (place.address - lane.end)
            lane.format += f"{gap}x{place.struct_code}" if gap else place.struct_code
            lane.end = place.end
            lane.names.append(sys.intern(tag.name))  # alike devices then share the CPU's cache
            lane.converters.append(converter(tag))
        self.always_good = all(it.always_good for lane in lanes for it in lane.converters)
        self._lanes = [
            (it.view[0], it.layout(), it.names, it.conversion(), it.constants()) for it in lanes
        ]

    @property
    def names(self) -> list[str]:
        return [name for lane in self._lanes for name in lane[2]]

    def decode(self, data: bytes, into: dict[str, T]) -> None:
        if self._bits:
            data = b"".join([_BITS_AS_WORDS[byte] for byte in data])
        for swapped, layout, names, convert, constants in self._lanes:
            cells = layout.unpack_from(swap_bytes(data) if swapped else data)
            into.update(zip(names, convert(cells, constants)))  # noqa: B905  both are the lane's
