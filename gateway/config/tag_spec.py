"""The keys of a tag, in a configuration, a profile or a tag table alike."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, WithJsonSchema

from gateway.codec.field import DataType, Order, Table
from gateway.codec.formula import Formula, compile_formula
from gateway.codec.sample import DeviceReason, Limit, Quality
from gateway.codec.tag import Access, Publish, StateClass
from gateway.config.tables import words
from gateway.config.values import (
    Duration,
    Integer,
    Interval,
    Model,
    Name,
    Number,
    Text,
    Values,
    integer,
    keyword,
    listed,
)

_LONGEST_VERIFY = 60


class _Padded(int):
    """An address with leading zeros. It keeps how many digits it was written with: the reference
    010001 is a coil, whereas 10001 is a discrete input."""

    digits = 0


def parse_address(value: Any) -> int:
    address = integer(value)
    if address < 0:
        raise ValueError("must not be negative")
    if isinstance(value, str) and (text := value.strip())[0] == "0" and text.isdecimal():
        address = _Padded(address)
        address.digits = len(text)
    return address


def _formula(value: Any) -> Formula:
    if not isinstance(value, str):
        raise ValueError("must be text such as high * 65536 + low")
    formula = compile_formula(value)
    if not formula.names:
        raise ValueError("uses no tag")
    return formula


def _of_one_width(kind: Any) -> Any:
    """Refuses type names whose width differs between makers. A tag table accepts them, since there
    the addresses show which width is meant."""
    if isinstance(kind, str) and (word := words.folded(kind)) in words.LOOSE_TYPES:
        raise ValueError(
            f"makers differ on the width of {word}; did you mean {words.TYPES[word]!r}?"
        )
    return kind


def _device_class(text: str) -> str:
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,63}", text := text.strip().lower()):
        raise ValueError("must be one of Home Assistant's classes, such as energy")
    return text


def _verify_within(seconds: float) -> float:
    if seconds > _LONGEST_VERIFY:
        raise ValueError(f"must be at most {_LONGEST_VERIFY}s, since the device's commands wait")
    return seconds


FormulaKey = Annotated[Formula, PlainValidator(_formula), WithJsonSchema({"type": "string"})]
DeviceClassKey = Annotated[Text, AfterValidator(_device_class)]
VerifyWithin = Annotated[Duration, AfterValidator(_verify_within)]
AddressKey = Annotated[int, PlainValidator(parse_address), WithJsonSchema({"type": "integer"})]
TableKey = Annotated[Table, keyword(Table, words.TABLES)]
TypeKey = Annotated[DataType, keyword(DataType, words.TYPES), BeforeValidator(_of_one_width)]
OrderKey = Annotated[Order, keyword(Order, words.ORDERS)]
PublishKey = Annotated[Publish, keyword(Publish, words.PUBLISH)]
QualityKey = Annotated[Quality, keyword(Quality)]
Bit = Annotated[Integer, Field(ge=0, le=63)]


class ConditionSpec(Model):
    source: Name = Field(alias="from", description="The tag to look at.")
    values: Values = Field(alias="is", description="A value, a range low..high, or a list of them.")


Conditions = Annotated[
    list[ConditionSpec],
    BeforeValidator(listed, json_schema_input_type=ConditionSpec | list[ConditionSpec]),
]


class CaseSpec(Model):
    values: Values | None = Field(
        None, alias="is", description="The status values meant. Default: all but zero."
    )
    quality: QualityKey = Field("bad", description="The quality that they give.")
    reason: Annotated[DeviceReason, keyword(DeviceReason)] | None = Field(
        None, description="Default: device_failure if bad, device_uncertain if uncertain."
    )
    limit: Annotated[Limit, keyword(Limit)] | None = Field(
        None, description="The limit that the value has passed."
    )
    code: bool = Field(False, description="Publish the status value as `code`.")


class StatusSpec(CaseSpec):
    source: Name = Field(alias="from", description="The tag that holds the status.")
    cases: list[CaseSpec] | None = Field(
        None, description="Several cases instead of one; the first that fits counts."
    )
    only_when: ConditionSpec | None = Field(None, description="When the rule applies at all.")


class WriteSpec(Model):
    table: TableKey | None = Field(None, description="The table that writes go to.")
    address: AddressKey | None = Field(None, description="The address that writes go to.")
    type: TypeKey | None = Field(None, description="The type at that address.")
    high_byte: Annotated[Integer, Field(ge=0, le=0xFF)] | None = Field(
        None, description="A constant for the register's high byte; the value is the low byte."
    )
    status_word: dict[QualityKey, Annotated[Integer, Field(ge=0, le=0xFFFF)]] | None = Field(
        None, description="By the command's quality, the word to write just before the value."
    )
    unverified: Annotated[list[Integer], BeforeValidator(listed)] = Field(
        [], description="Raw values that never read back."
    )
    allowed: Values | None = Field(None, description="The raw values that may be written.")


class TagSpec(Model):
    table: TableKey | None = Field(None, description="Default: holding.")
    address: AddressKey | None = Field(
        None, description="Zero-based, unless the device sets `addressing`."
    )
    formula: FormulaKey | None = Field(
        None, description="In place of `address`: arithmetic over the device's other tags."
    )
    type: TypeKey | None = Field(None, description="Default: uint16; bool for coils and inputs.")
    length: Annotated[Integer, Field(ge=1, le=250)] | None = Field(
        None, description="A string's length in characters."
    )
    order: OrderKey | None = Field(None, description="The order of the bytes; A is the highest.")
    bit: Bit | None = Field(None, description="One bit, as true or false; 0 is the lowest.")
    bits: Annotated[list[Bit], Field(min_length=2, max_length=2)] | None = Field(
        None, description="[low, high]: a run of bits, as a number."
    )
    signed: bool = Field(False, description="With `bits`: they are in two's complement.")
    scale: Number | None = Field(None, description="value = raw x scale + offset")
    offset: Number | None = Field(None, description="value = raw x scale + offset")
    decimals_from: Name | None = Field(None, description="A tag whose value n divides by 10^n.")
    exponent_from: Name | None = Field(None, description="A tag whose value n multiplies by 10^n.")
    invalid: Annotated[
        list[Number], BeforeValidator(listed), WithJsonSchema({"type": ["array", "number"]})
    ] = Field(default_factory=list, description="Raw values that mean 'no value'.")
    valid_range: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = Field(
        None, description="[low, high], scaled. A reading outside it is bad."
    )
    counter: bool = Field(False, description="It only rises, so a reading that falls is bad.")
    round: Annotated[Integer, Field(ge=0, le=15)] | None = Field(
        None, description="Decimal places to publish."
    )
    status: Annotated[list[StatusSpec], BeforeValidator(listed)] = Field(
        default_factory=list,
        description="Rules by which other tags give this one its quality; the worst counts.",
    )
    valid_when: Conditions = Field(
        default_factory=list,
        description="Unless all of these hold, the tag is not_available and cannot be written.",
    )
    enum: dict[Integer, Text] | None = Field(None, description="Labels for values.")
    unit: Text | None = Field(None, description="The engineering unit.")
    description: Text | None = Field(None, description="What the tag is.")
    device_class: DeviceClassKey | None = Field(
        None, description="For Home Assistant, in place of what the unit implies; or none."
    )
    state_class: Annotated[StateClass, keyword(StateClass)] | None = Field(
        None, description="For Home Assistant, in place of what the unit implies."
    )
    access: Annotated[Access, keyword(Access, words.ACCESS)] = Field(
        "r", description="Read, write, or both."
    )
    min: Number | None = Field(None, description="The least that may be written, scaled.")
    max: Number | None = Field(None, description="The most that may be written, scaled.")
    raw_min: Number | None = Field(None, description="The least that may be written, unscaled.")
    raw_max: Number | None = Field(None, description="The most that may be written, unscaled.")
    write: WriteSpec | None = Field(None, description="For a tag not written as it is read.")
    verify: bool | None = Field(None, description="Read a write back. Default: the device's.")
    verify_within: VerifyWithin | None = Field(
        None, description="How long a written value may take to read back. Default: the device's."
    )
    skip_unchanged: bool | None = Field(
        None, description="Do not write a value that is already there. Default: the device's."
    )
    dangerous: bool = Field(False, description="`allow_write` must name it exactly.")
    internal: bool = Field(
        False, description="It feeds other tags, so is not polled unless asked for."
    )
    interval: Interval | None = Field(None, description="Default: the device's.")
    publish: PublishKey | None = Field(None, description="Every poll, or on change.")
    deadband: Number | None = Field(None, description="Publish only a move larger than this.")
