"""One tag's cell to its sample.

Scaling is done in exact fractions and rounded once, so 23773 x 0.01 is 237.73.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from functools import lru_cache, partial
from operator import itemgetter, mul, truediv
from typing import Any, NamedTuple, cast

from gateway.codec.block import Converter
from gateway.codec.field import FLOAT_TYPES, INTEGER_TYPES, MAX_EXPONENT, Field, Raw
from gateway.codec.float32 import shortest_float32
from gateway.codec.sample import SEVERITY, Brief, Sample, Value, bad, in_full
from gateway.codec.tag import Condition, Ranges, Tag

Sources = Mapping[str, Sample]

_JSON_INTEGERS = range(-(2**63), 2**64)


def exact(field: Field, raw: int | float | Fraction) -> Fraction:
    """The number that a raw value stands for: for a float, its shortest decimal."""
    if isinstance(raw, float):
        return Fraction(repr(shortest_float32(raw) if field.type == "float32" else raw))
    return Fraction(raw)


def exact_value(value: Any) -> int | Fraction:
    """The number that a sample's value stands for."""
    return Fraction(repr(value)) if isinstance(value, float) else int(value)


def value_of(tag: Tag, raw: Raw, power: int = 0) -> Value:
    """(raw x scale + offset) x 10^power. A tag's values are all ints or all floats."""
    if isinstance(raw, str):
        return raw
    if tag.boolean:
        return bool(raw)
    number = (exact(tag.field, raw) * tag.scale + tag.offset) * Fraction(10) ** power
    return int(number) if is_whole(tag) and int(number) in _JSON_INTEGERS else float(number)


def is_whole(tag: Tag) -> bool:
    """Whether every value of the tag is a whole number."""
    steps_are_whole = tag.scale.denominator == tag.offset.denominator == 1
    return steps_are_whole and tag.field.raw_range is not None and not tag.scale_sources


def decode(tag: Tag, cell: Any, power: int = 0) -> Sample:
    """The sample as far as the tag's own registers tell."""
    if cell in tag.invalid_cells:
        return bad("not_available")
    try:
        raw = tag.field.raw(cell)
        unset = isinstance(raw, float) and not math.isfinite(raw)
        if unset or raw in tag.invalid:
            return bad("not_available")
        value = value_of(tag, raw, power)
    except (ValueError, OverflowError):
        return bad("invalid_value")
    if tag.valid_range and not tag.valid_range[0] <= exact_value(value) <= tag.valid_range[1]:
        return bad("out_of_range")
    sample: Sample = {"value": value, "quality": "good"}
    if tag.enum and value in tag.enum:
        sample["label"] = tag.enum[int(value)]
    return sample


def converter(tag: Tag) -> Converter[Brief]:
    """`decode` for one tag, with a short cut for the kinds that fill most polls."""
    field = tag.field
    checked = tag.invalid or tag.invalid_cells or tag.valid_range
    if not (checked or tag.enum or tag.scale_sources or tag.formula):
        modest = abs(tag.scale) + abs(tag.offset) < 2**31  # so that no value can overflow
        if field.type in INTEGER_TYPES and field.count <= 2 and not field.bits and modest:
            return _integer_converter(tag.scale, tag.offset)
        if field.type in FLOAT_TYPES and tag.scale == 1 and not tag.offset:
            return Converter(_float32 if field.type == "float32" else _float64)
    # The rest are mostly flags, states and status words, which are slow to decode and seldom move.
    return Converter(_through, lru_cache(maxsize=2)(partial(decode, tag)))


@lru_cache(maxsize=256)
def _integer_converter(scale: Fraction, offset: Fraction) -> Converter[Brief]:
    divisor = math.lcm(scale.denominator, offset.denominator)
    factor, addend = int(scale * divisor), int(offset * divisor)
    if (addend, divisor) == (0, 1):
        return Converter(mul, factor, always_good=True)
    # Dividing one int by another rounds correctly, which multiplying by 0.1 does not.
    if (factor, addend) == (1, 0):  # such as 0.1 or 0.01
        return Converter(truediv, divisor, always_good=True)
    return Converter(_linear, (factor, addend, divisor), always_good=True)


def _linear(raw: int, terms: tuple[int, int, int]) -> Brief:
    factor, addend, divisor = terms
    return raw * factor + addend if divisor == 1 else (raw * factor + addend) / divisor


def _float32(raw: float, _: None) -> Brief:
    return shortest_float32(raw) if math.isfinite(raw) else bad("not_available")


def _float64(raw: float, _: None) -> Brief:
    return raw if math.isfinite(raw) else bad("not_available")


def _through(cell: Any, decoder: Callable[[Any], Sample]) -> Brief:
    return decoder(cell)


def power_of(tag: Tag, sources: Sources) -> int | None:
    """The power of ten that other tags scale this one by; None if they hold no such number."""
    power = 0
    for name, sign in ((tag.decimals_from, -1), (tag.exponent_from, 1)):
        if name is not None:
            n = sources[name]["value"]
            if not isinstance(n, int | float) or n != int(n) or abs(n) > MAX_EXPONENT:
                return None
            power += sign * int(n)
    return power


def holds(condition: Condition, sources: Sources) -> bool:
    return _among(sources[condition.source]["value"], condition.values)


class _Context(NamedTuple):
    """What a tag's sources say of it."""

    #: The sample, whatever the cell holds.
    veto: Sample | None = None
    power: int = 0
    #: The keys that a status rule gives a sample that is not bad by itself.
    verdict: Mapping[str, Any] | None = None


class Dependent:
    """Decodes a tag whose scale or status lies in other tags."""

    __slots__ = ("_context", "_convert", "_pick", "_scaled", "_seen", "tag")

    def __init__(self, tag: Tag) -> None:
        self.tag = tag
        self._convert = converter(tag)
        self._scaled = tag.scale_sources
        self._pick = itemgetter(*tag.sources)
        self._seen: object = None
        self._context = _Context()

    def decode(self, cell: Any, sources: Sources) -> Sample:
        if (seen := self._pick(sources)) != self._seen:
            self._seen, self._context = seen, _context(self.tag, sources)
        veto, power, verdict = self._context
        if veto:
            return veto
        sample = decode(self.tag, cell, power) if power else in_full(self._convert(cell))
        if verdict is None or sample["value"] is None:
            return sample
        return cast(Sample, {**sample, **verdict})

    def decode_between(self, cell: Any, before: Sources, after: Sources) -> Sample:
        """Decode a cell that was read between two readings of its sources."""
        first, second = self.decode(cell, before), self.decode(cell, after)
        worse = max(second, first, key=lambda sample: SEVERITY[sample["quality"]])
        if worse["quality"] != "bad" and any(before[n] != after[n] for n in self._scaled):
            return bad("invalid_value")
        return worse


def _context(tag: Tag, sources: Sources) -> _Context:
    for name in tag.sources:
        source = sources[name]
        if source["value"] is None:
            no_scale = name in tag.scale_sources and source["reason"] == "not_available"
            return _Context(bad("invalid_value") if no_scale else source)
    if not all(holds(it, sources) for it in tag.valid_when):
        return _Context(bad("not_available"))
    power = power_of(tag, sources)
    if power is None:
        return _Context(bad("invalid_value"))
    verdict = max(_verdicts(tag, sources), key=lambda it: SEVERITY[it["quality"]], default=None)
    if verdict is None or verdict == {"quality": "good"}:
        return _Context(power=power)
    if verdict["quality"] == "bad":  # which says more than any sentinel that comes with it
        return _Context(cast(Sample, {"value": None, **verdict}))
    return _Context(None, power, verdict)


def _verdicts(tag: Tag, sources: Sources) -> Iterator[dict[str, Any]]:
    """For each rule that applies, the keys that its first fitting case gives a sample."""
    for rule in tag.status:
        if rule.only_when and not holds(rule.only_when, sources):
            continue
        status: Any = sources[rule.source]["value"]
        for case in rule.cases:
            if status if case.values is None else _among(status, case.values):
                code = int(status) if case.code else None
                keys = {
                    "quality": case.quality,
                    "reason": case.reason,
                    "code": code,
                    "limit": case.limit,
                }
                yield {key: value for key, value in keys.items() if value is not None}
                break


def _among(value: Any, ranges: Ranges) -> bool:
    return any(low <= value <= high for low, high in ranges)
