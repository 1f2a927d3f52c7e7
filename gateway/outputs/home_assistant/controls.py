"""What a control may offer for a tag: a number's range and step, or a select's options."""

import math
import sys
from fractions import Fraction
from typing import NamedTuple

from gateway.codec.encoding import Unwritable, interpret, raw_limits
from gateway.codec.tag import Tag

_FINEST_STEP = Fraction(1, 1000)  # the finest that Home Assistant accepts
_LONGEST_STATE = 255
# Home Assistant holds a number as a float, so beyond this it would send a rounded value.
_EXACT_INTEGERS = 2**53
_LARGEST_FLOAT32 = Fraction("3.4028234e38")
_LARGEST_FLOAT64 = Fraction(sys.float_info.max)
_NO_STATE = ("", "none", "unknown", "unavailable")


class NumberRange(NamedTuple):
    min: float
    max: float
    step: float


class Options(NamedTuple):
    by_value: dict[int, str]
    #: Whether each option reads `3: label`. That is needed if a label would not do as a state, or
    #: does not identify its value.
    numbered: bool


def number_range(tag: Tag) -> NumberRange | None:
    """The values that may be written, or None if there are not two to choose from."""
    whole = tag.write_field.raw_range is not None
    largest = _LARGEST_FLOAT64 if tag.write_field.type == "float64" else _LARGEST_FLOAT32
    reach = Fraction(_EXACT_INTEGERS) if whole else largest
    raw_low, raw_high = raw_limits(tag)
    raw_low = -reach if raw_low is None else max(raw_low, -reach)
    raw_high = reach if raw_high is None else min(raw_high, reach)
    low, high = sorted(raw * tag.scale + tag.offset for raw in (raw_low, raw_high))

    # The scale comes from another tag, and is known only when the value is written. So offer the
    # widest range that any scale can give.
    if tag.scale_sources:
        low, high = min(low, Fraction(0)), max(high, Fraction(0))
    if tag.exponent_from:
        low, high = -largest if low else low, largest if high else high

    low = max(low, -_LARGEST_FLOAT64 if tag.min is None else tag.min)
    high = min(high, _LARGEST_FLOAT64 if tag.max is None else tag.max)
    step = _FINEST_STEP
    if whole and not tag.scale_sources:
        grain = abs(tag.scale)
        low = math.ceil((low - tag.offset) / grain) * grain + tag.offset
        high = math.floor((high - tag.offset) / grain) * grain + tag.offset
        step = math.ceil(_FINEST_STEP / grain) * grain
    return NumberRange(float(low), float(high), float(step)) if low < high else None


def options(tag: Tag) -> Options:
    labels = dict(tag.enum or {})
    if all(_round_trips(tag, label, value) for value, label in labels.items()):
        return Options(labels, numbered=False)
    numbered = {n: f"{n}: {label}"[:_LONGEST_STATE].strip() for n, label in labels.items()}
    return Options(numbered, numbered=True)


def _round_trips(tag: Tag, label: str, value: int) -> bool:
    """Whether the label survives as a state, and comes back in a command as the same value."""
    if label.lower() in _NO_STATE or label != label.strip() or len(label) > _LONGEST_STATE:
        return False
    try:
        return interpret(tag, label) == value
    except Unwritable as refusal:
        return refusal.error == "out_of_range"
