"""`probe --expect`: which address, type, order and scale would give a value that the user knows?

Each tag that gives the value is a candidate. Many do so by chance, so each gets a penalty for
whatever is unusual about it, and the one with the lowest penalty is listed first.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from gateway.codec.decoding import decode
from gateway.codec.field import DataType, Field, Order
from gateway.codec.tag import Tag
from gateway.commissioning.probe import Dump

# The penalties: the more rarely manuals use a choice, the higher. They serve only to rank.
TYPES: dict[DataType, float] = {
    "uint16": 0,
    "int16": 0,
    "bcd16": 3,
    "float32": 0,
    "uint32": 1,
    "int32": 1,
    "bcd32": 4,
    "mantissa_exponent": 4,
    "float64": 1.5,
    "uint64": 3,
    "int64": 3,
}
ORDERS: dict[Order, float] = {"ABCD": 0, "CDAB": 0.5, "BADC": 3, "DCBA": 2.5}
_WHOLE_POWERS = {0: 0, -1: 0, -2: 0, -3: 0.5, -4: 2, -5: 3, -6: 3, 1: 2, 2: 2.5, 3: 2}
_FLOAT_POWERS = {0: 0, -3: 2, 3: 2, 2: 3}  # between kilo and plain units, and to per cent
_ODD_ADDRESS = 0.8
# The penalty for a value that is near but not exact. It is low enough that a common type whose
# value has drifted beats a rare one that is exact by chance.
_ONLY_NEAR = 2.5
#: How far off a value may be, since it moves after the user has looked at the display.
NEARLY = Fraction(5, 100)


class Expectation(NamedTuple):
    value: Fraction
    tolerance: Fraction

    @classmethod
    def as_displayed(cls, shown: Decimal) -> "Expectation":
        """230.1 stands for whatever rounds to it: 230.05 to 230.15."""
        return cls(Fraction(shown), Fraction(10) ** int(shown.as_tuple().exponent) / 2)


@dataclass(frozen=True, slots=True)
class Candidate:
    field: Field
    scale: Fraction
    value: float
    #: Whether it is the expected value to the last digit given, or only near it.
    exact: bool
    penalty: float

    @property
    def keys(self) -> dict[str, Any]:
        """The keys of the tag, as a configuration has them."""
        field = self.field
        keys: dict[str, Any] = {"table": field.table, "address": field.address, "type": field.type}
        if field.count > 1 or field.order != "ABCD":
            keys["order"] = field.order
        if self.scale != 1:
            keys["scale"] = int(self.scale) if self.scale > 1 else float(self.scale)
        return keys


def fields_at(dump: Dump, address: int, kind: DataType) -> list[Field]:
    """A field for each byte order. One register has only two orders that differ."""
    fields = [Field(dump.table, address, kind, order) for order in ORDERS]
    return [it for it in fields if it.count > 1 or it.order in ("ABCD", "BADC")]


def value_at(dump: Dump, field: Field) -> int | float | None:
    """As the gateway would decode it; None if it was not read, or is no number."""
    data = dump.data(field.address, field.count)
    value = data and decode(Tag("", field), field.unpack(data))["value"]
    return value if isinstance(value, int | float) else None


def find_candidates(dump: Dump, expected: Expectation) -> list[Candidate]:
    """The most plausible first.

    If the first is exact, a candidate that is only near stays in the list only if its type, order
    and scale are more common than the first one's.
    """
    # One register cannot tell signed from unsigned, so the sign of the value chooses.
    kinds = [it for it in TYPES if not it.startswith("int" if expected.value > 0 else "uint")]
    candidates = [
        candidate
        for address in dump.values
        for kind in kinds
        for field in fields_at(dump, address, kind)
        for candidate in _candidates(dump, field, expected)
    ]
    candidates.sort(key=lambda it: (it.penalty, it.field.address))
    if candidates and candidates[0].exact:
        return [
            it for it in candidates if it.exact or it.penalty - _ONLY_NEAR < candidates[0].penalty
        ]
    return candidates


def _candidates(dump: Dump, field: Field, expected: Expectation) -> Iterator[Candidate]:
    raw = value_at(dump, field)
    if not raw:
        return
    number = Fraction(repr(raw))
    reach = max(expected.tolerance, abs(expected.value) * NEARLY)
    for power, penalty in (_WHOLE_POWERS if field.raw_range else _FLOAT_POWERS).items():
        scale = Fraction(10) ** power
        miss = abs(number * scale - expected.value)
        if miss <= reach:
            exact = miss <= expected.tolerance
            penalty += TYPES[field.type] + ORDERS[field.order]
            penalty += _ODD_ADDRESS * (field.count > 1 and field.address % 2)
            penalty += float(miss / (expected.tolerance if exact else reach)) / 4
            penalty += _ONLY_NEAR * (not exact)
            yield Candidate(field, scale, float(number * scale), exact, penalty)
