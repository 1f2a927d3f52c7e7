"""A value that somebody wants written to the raw value that stands for it, or a refusal."""

import re
import reprlib
import sys
from decimal import Decimal
from fractions import Fraction
from typing import Literal

from gateway.codec.decoding import exact
from gateway.codec.field import Raw, nearest
from gateway.codec.tag import Tag

_DECIMAL = re.compile(r"[+-]?(\d{1,40}\.?\d{0,40}|\.\d{1,40})([eE][+-]?\d{1,3})?", re.ASCII)
_HEX = re.compile(r"0[xX][0-9a-fA-F]{1,16}")
_TRUTHS = {"true": 1, "on": 1, "1": 1, "false": 0, "off": 0, "0": 0}


class Unwritable(ValueError):
    def __init__(self, error: Literal["invalid_payload", "out_of_range"], message: str) -> None:
        super().__init__(message)
        self.error = error


def interpret(tag: Tag, value: object) -> Fraction | str:
    """The number or text that `value` means for this tag, held against `min` and `max`."""
    if tag.field.type == "string":
        return _text(tag, value)
    number = _label(tag, value)
    if number is None:
        number = _truth(value) if tag.boolean else _number(tag, value)
    _check_limits(number, tag.min, tag.max, show(number))
    if tag.enum and tag.min is None and tag.max is None and number not in tag.enum:
        raise Unwritable("out_of_range", f"{show(number)} is not one of {_choices(tag)}")
    return number


def encode(tag: Tag, wanted: Fraction | str, power: int = 0) -> Raw:
    """The nearest raw value to what `interpret` returned, exactly as it would read back."""
    if isinstance(wanted, str):
        return wanted.rstrip(" ")
    field = tag.write_field
    factor = Fraction(10) ** power
    ideal = (wanted / factor - tag.offset) / tag.scale

    def scaled(raw: Fraction | int) -> Fraction:
        return (raw * tag.scale + tag.offset) * factor

    raw: Raw
    if field.raw_range:
        raw = nearest(ideal)
    else:
        try:
            raw = field.raw(field.unpack(field.pack(ideal)))
        except OverflowError:
            raise Unwritable("out_of_range", f"{show(wanted)} does not fit {field.type}") from None
    assert not isinstance(raw, str)
    written = scaled(exact(field, raw))
    low, high = raw_limits(tag)
    ends = [None if end is None else scaled(end) for end in (low, high)]
    subject = show(wanted) if written == wanted else f"{show(wanted)}, written as {show(written)},"
    _check_limits(written, ends[tag.scale < 0], ends[tag.scale > 0], subject)
    _check_limits(written, tag.min, tag.max, subject)
    if (allowed := tag.write and tag.write.allowed) and not any(a <= raw <= b for a, b in allowed):
        ranges = " or ".join(f"{show(scaled(a))}..{show(scaled(b))}" for a, b in allowed)
        raise Unwritable("out_of_range", f"{subject} is not within {ranges}")
    return raw


def raw_limits(tag: Tag) -> tuple[Fraction | None, Fraction | None]:
    """The raw values that may be written: what the field can hold, within `raw_min`/`raw_max`."""
    low, high = tag.write_field.raw_range or (None, None)
    if tag.write and tag.write.high_byte is not None:
        low, high = 0, 0xFF
    return (
        max((Fraction(end) for end in (low, tag.raw_min) if end is not None), default=None),
        min((Fraction(end) for end in (high, tag.raw_max) if end is not None), default=None),
    )


def show(number: Fraction) -> str:
    if number.denominator == 1 and abs(number) < 10**20:
        return str(number.numerator)
    return f"{(Decimal(number.numerator) / number.denominator).normalize():.15g}"


def _check_limits(number: Fraction, low: Fraction | None, high: Fraction | None, what: str) -> None:
    if low is not None and number < low:
        raise Unwritable("out_of_range", f"{what} is below the minimum of {show(low)}")
    if high is not None and number > high:
        raise Unwritable("out_of_range", f"{what} is above the maximum of {show(high)}")


def _label(tag: Tag, value: object) -> Fraction | None:
    if not tag.enum or not isinstance(value, str):
        return None
    # A label that reads as a number ("9600") yields to a listed number of the same spelling.
    if value in map(str, tag.enum):
        return None
    matches = [n for n, label in tag.enum.items() if label == value] or [
        n for n, label in tag.enum.items() if label.casefold() == value.strip().casefold()
    ]
    if len(matches) > 1:
        raise Unwritable("invalid_payload", f"{value!r} is the label of several values")
    return Fraction(matches[0]) if matches else None


def _truth(value: object) -> Fraction:
    if isinstance(value, str):
        value = _TRUTHS.get(value.strip().lower(), value)
    if isinstance(value, int | float) and value in (0, 1):
        return Fraction(value)
    raise Unwritable(
        "invalid_payload", f"{reprlib.repr(value)} is not true, false, on, off, 1 or 0"
    )


def _number(tag: Tag, value: object) -> Fraction:
    text = str(value).strip() if isinstance(value, str | int | float) else ""
    if _HEX.fullmatch(text):
        return Fraction(int(text, 16))
    if _DECIMAL.fullmatch(text) and abs(number := Fraction(text)) <= sys.float_info.max:
        return number
    expected = f"one of {_choices(tag)}" if tag.enum else "a finite number"
    raise Unwritable("invalid_payload", f"{reprlib.repr(value)} is not {expected}")


def _text(tag: Tag, value: object) -> str:
    if not isinstance(value, str) or not value.isprintable():
        raise Unwritable("invalid_payload", f"{reprlib.repr(value)} is not printable text")
    size = len(value.encode())
    if size > tag.field.length:
        raise Unwritable("out_of_range", f"the text takes {size} bytes of {tag.field.length}")
    return value


def _choices(tag: Tag) -> str:
    return ", ".join(f"{number} ({label})" for number, label in (tag.enum or {}).items())
