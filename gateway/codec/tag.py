"""A tag: a field with a name, and everything that gives its raw value a meaning."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple

from gateway.codec.field import Field, Raw
from gateway.codec.formula import Formula
from gateway.codec.sample import DeviceReason, Limit, Quality

Access = Literal["r", "rw", "w"]
Publish = Literal["always", "change"]
StateClass = Literal["measurement", "total", "total_increasing", "none"]
#: Whole numbers, as inclusive (low, high) ranges.
Ranges = tuple[tuple[int, int], ...]


@dataclass(frozen=True, slots=True)
class Condition:
    """That another tag has one of some values."""

    source: str
    values: Ranges


@dataclass(frozen=True, slots=True)
class StatusCase:
    #: None stands for every value but zero.
    values: Ranges | None
    quality: Quality
    reason: DeviceReason | None = None
    limit: Limit | None = None
    #: Whether the status value is published as the sample's `code`.
    code: bool = False


@dataclass(frozen=True, slots=True)
class StatusRule:
    """The first case that holds the value of `source` gives the quality."""

    source: str
    cases: tuple[StatusCase, ...]
    only_when: Condition | None = None


@dataclass(frozen=True, slots=True)
class WriteForm:
    """How a tag is written where that is not simply the reverse of reading it."""

    field: Field
    #: A constant for the register's high byte; the value goes in the low one.
    high_byte: int | None = None
    #: By quality, a status word for the register before the field.
    status_word: Mapping[Quality, int] | None = None
    #: Raw values that act as commands and never read back.
    unverified: frozenset[int] = frozenset()
    #: The raw values that may be written, where a minimum and a maximum cannot say it.
    allowed: Ranges | None = None


class Tag(NamedTuple):
    """A tuple, since a frozen dataclass of this width is several times slower to make."""

    name: str
    #: A formula has no address, so of its field only the type counts.
    field: Field
    description: str | None = None
    #: Whether the value is true or false rather than a number.
    boolean: bool = False
    scale: Fraction = Fraction(1)
    offset: Fraction = Fraction(0)
    decimals_from: str | None = None
    exponent_from: str | None = None
    invalid: frozenset[Raw] = frozenset()
    #: Patterns of the whole integer that mean "no value" and are not raw values of the field.
    invalid_cells: frozenset[int] = frozenset()
    status: tuple[StatusRule, ...] = ()
    #: All of them must hold.
    valid_when: tuple[Condition, ...] = ()
    enum: Mapping[int, str] | None = None
    unit: str | None = None
    access: Access = "r"
    min: Fraction | None = None
    max: Fraction | None = None
    raw_min: Fraction | None = None
    raw_max: Fraction | None = None
    write: WriteForm | None = None
    dangerous: bool = False
    #: Left out of patterns in `poll`, since it exists to feed other tags.
    internal: bool = False
    formula: Formula | None = None
    valid_range: tuple[Fraction, Fraction] | None = None
    counter: bool = False
    #: Decimal places.
    round: int | None = None
    device_class: str | None = None
    state_class: StateClass | None = None
    # None leaves these to the device.
    verify: bool | None = None
    verify_within: float | None = None
    skip_unchanged: bool | None = None
    interval: float | None = None
    publish: Publish | None = None
    deadband: Fraction | None = None

    def copied(self, name: str, field: Field, description: str | None) -> "Tag":
        return tuple.__new__(Tag, (name, field, description) + self[3:])  # noqa: RUF005  quicker

    @property
    def readable(self) -> bool:
        return self.access != "w"

    @property
    def write_field(self) -> Field:
        return self.write.field if self.write else self.field

    @property
    def scale_sources(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.decimals_from, self.exponent_from)))

    @property
    def write_sources(self) -> tuple[str, ...]:
        """The tags that must be read just before this one is written."""
        return self.scale_sources + tuple(it.source for it in self.valid_when)

    @property
    def sources(self) -> tuple[str, ...]:
        """The tags without which this one has no value or no quality."""
        if not (self.status or self.valid_when or self.decimals_from or self.exponent_from):
            return ()
        names = list(self.write_sources)
        for rule in self.status:
            names += [rule.source, rule.only_when.source] if rule.only_when else [rule.source]
        return tuple(dict.fromkeys(names))

    @property
    def inputs(self) -> tuple[str, ...]:
        """Of a formula: the tags that it uses, and its sources."""
        return (*self.formula.names, *self.sources) if self.formula else ()
