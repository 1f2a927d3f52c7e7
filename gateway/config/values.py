"""The kinds of value that keys take, each parsed from the text in the file."""

import re
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Annotated, Any, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from gateway.codec.tag import Ranges
from gateway.config.problems import keys_of
from gateway.config.tables.words import folded
from gateway.plant import TcpAddress
from gateway.suggestions import nearest_hint

_NUMBER = r"[+-]?(?:\d{1,40}\.?\d{0,40}|\.\d{1,40})(?:e[+-]?\d{1,3})?"
_DECIMAL = re.compile(_NUMBER, re.ASCII)
_TOO_LARGE = Decimal("1e308")  # for a float
_NAME = re.compile(r"[A-Za-z0-9_.-]{1,128}")
_SECONDS = {"": 1, "ms": Fraction(1, 1000), "s": 1, "min": 60, "h": 3600}
_BYTES = {"": 1, "b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9, "kib": 2**10, "mib": 2**20}
_BYTES["gib"] = 2**30
_MAX_DURATION = 366 * 86400


class Model(BaseModel):
    """Keys may be in any letter case, and a key with nothing after it counts as absent."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, defer_build=True, arbitrary_types_allowed=True
    )

    @model_validator(mode="before")
    @classmethod
    def _fold_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        folded = fold_keys(data)
        for key in [key for key, value in folded.items() if value is None]:
            # An unknown key is kept, so that it is refused. YAML makes such a key with no value out
            # of the typos `{scale:0.1}` and `{scale: 1,5}`.
            if key in keys_of(cls):
                del folded[key]
        return folded


def fold_keys(data: dict[str, Any]) -> dict[str, Any]:
    if "".join(data).islower():
        return data.copy()
    folded = {key.lower(): value for key, value in data.items()}
    if len(folded) < len(data):
        raise ValueError("has the same key twice, in different letter case")
    return folded


@lru_cache(maxsize=1024)
def _parse_number(text: str) -> Fraction:
    if _DECIMAL.fullmatch(text) and (exact := Decimal(text)).copy_abs() < _TOO_LARGE:
        return Fraction(*exact.as_integer_ratio())
    if re.fullmatch(r"[+-]?(0x[0-9a-f]{1,16}|0b[01]{1,64})", text):
        return Fraction(int(text, 0))
    comma = re.fullmatch(r"[+-]?\d+,\d+", text)
    raise ValueError("must be a number" + (", with a point for the decimals" if comma else ""))


def number(value: object) -> Fraction:
    if isinstance(value, Fraction):
        return value
    return _parse_number(str(value).strip().lower() if isinstance(value, str | int | float) else "")


def integer(value: object) -> int:
    if isinstance(value, str) and value.isascii() and value.isdecimal() and len(value) <= 40:
        return int(value)  # the usual case, and many times quicker than a Fraction
    parsed = number(value)
    if parsed.denominator != 1:
        raise ValueError("must be a whole number")
    return int(parsed)


def _quantity(value: object, units: dict[str, Any], example: str) -> Fraction:
    text = str(value).strip().lower() if isinstance(value, str | int | float) else ""
    match = re.fullmatch(rf"({_NUMBER})\s*([a-z]*)", text, re.ASCII)
    if not match or match[2] not in units:
        raise ValueError(f"must be {example}")
    amount: Fraction = number(match[1]) * units[match[2]]
    if amount < 0:
        raise ValueError("must not be negative")
    return amount


def duration(value: object) -> float:
    seconds = _quantity(value, _SECONDS, "a duration such as 200ms, 1.5s, 5min or 1h")
    if seconds > _MAX_DURATION:
        raise ValueError("must be at most a year")
    return float(seconds)


def _at_least_1ms(seconds: float) -> float:
    if seconds < 0.001:
        raise ValueError("must be at least 1ms")
    return seconds


def _interval(seconds: float) -> float:
    if 0 < seconds < 0.001:
        raise ValueError("must be at least 1ms, or 0 for as fast as the bus allows")
    return seconds


def _size(value: object) -> int:
    return int(_quantity(value, _BYTES, "a size such as 500kB, 256MB or 1GiB"))


def name(value: object) -> str:
    if not isinstance(value, str) or not _NAME.fullmatch(value):
        raise ValueError("a name is 1 to 128 letters, digits, '_', '-' and '.'")
    return value


def plain_text(given: str) -> str:
    if not given.isprintable() and re.search("[\0\ud800-\udfff]", given):
        raise ValueError("holds a character that is not text")
    return given


def listed(value: object) -> object:
    """One item stands for a list of one."""
    return value if isinstance(value, list) else [value]


def _ranges(value: object) -> Ranges:
    ranges = []
    for item in value if isinstance(value, list) else [value]:
        text = str(item).lower() if isinstance(item, str | int) else ""
        low, _, high = {"true": "1", "false": "0"}.get(text, text).partition("..")
        ranges.append((integer(low), integer(high or low)))
        if ranges[-1][0] > ranges[-1][1]:
            raise ValueError("a range is written low..high")
    return tuple(ranges)


def tcp_address(value: object, default_port: int = 502) -> TcpAddress:
    pattern = r"(?:\[([0-9A-Fa-f:.]+(?:%\w+)?)\]|((?:[\w-]{1,63}\.)*[\w-]{1,63}\.?))(?::(\d{1,5}))?"
    match = re.fullmatch(pattern, value.strip(), re.ASCII) if isinstance(value, str) else None
    if not match and isinstance(value, str) and "://" in value:
        raise ValueError("must be host:port, not a URL; leave out all up to the ://")
    if not match and isinstance(value, str) and value.startswith("/dev/"):
        raise ValueError("must be host:port; a port of this machine goes under `serial`")
    if not match or not 0 < (port := int(match[3] or default_port)) < 65536:
        raise ValueError("must be host:port, with an IPv6 address in brackets")
    return TcpAddress((match[1] or match[2]).lower(), port)


def listening_address(value: object, default_port: int = 502) -> TcpAddress:
    """A port number alone means that port on 127.0.0.1."""
    return tcp_address(f"127.0.0.1:{value}" if str(value).isdecimal() else value, default_port)


def keyword(literal: Any, spellings: Mapping[str, str] | None = None) -> BeforeValidator:
    """Takes the words of a `Literal` in any letter case, and a tag table's `spellings` of them."""
    words = {str(word).lower(): word for word in get_args(literal)}

    def choose(value: object) -> Any:
        text = str(value).strip().lower() if isinstance(value, str | int) else ""
        if text in words:
            return words[text]
        if spellings and folded(text) in spellings:
            return spellings[folded(text)]
        raise ValueError(refusal(text[:80]))

    @lru_cache(maxsize=64)  # a mistake that is made once is often made on every tag
    def refusal(text: str) -> str:
        choices = [str(word) for word in words.values()]
        hint = nearest_hint(text, choices)
        # A suffix changes a type's meaning, so uint32 is not suggested for uint32sw.
        helps = hint.endswith("?") and not re.match(r"(u?int|float|bcd)\d+\D", text)
        return f"must be one of {', '.join(choices)}" + hint * helps

    return BeforeValidator(choose)


def _schema(*types: str, **more: Any) -> WithJsonSchema:
    return WithJsonSchema({"type": list(types) if len(types) > 1 else types[0], **more})


Text = Annotated[str, AfterValidator(plain_text)]
Name = Annotated[str, PlainValidator(name), _schema("string", pattern=f"^{_NAME.pattern}$")]
Integer = Annotated[int, BeforeValidator(integer)]
Number = Annotated[Fraction, PlainValidator(number), _schema("number")]
Duration = Annotated[float, PlainValidator(duration), _schema("string", "number")]
Timeout = Annotated[Duration, AfterValidator(_at_least_1ms)]
Interval = Annotated[Duration, AfterValidator(_interval)]
Size = Annotated[int, PlainValidator(_size), _schema("string", "integer")]
Values = Annotated[
    Ranges, PlainValidator(_ranges), _schema("array", "string", "integer", "boolean")
]
Patterns = Annotated[
    list[Text], BeforeValidator(listed), _schema("array", "string", items={"type": "string"})
]
HostAndPort = Annotated[TcpAddress, PlainValidator(tcp_address), _schema("string")]
