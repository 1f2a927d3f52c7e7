"""The keys of a tag, in a configuration, a profile or a tag table alike."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from gateway.codec.field import DataType, Order, Table
from gateway.codec.sample import DeviceReason, Limit, Quality
from gateway.codec.tag import Access, Publish
from gateway.config.values import (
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


class Address(int):
    """Remembers its digits, since the reference 010001 is a coil and 10001 a discrete input."""

    digits = 0


def _address(value: Any) -> Address:
    address = Address(integer(value))
    if address < 0:
        raise ValueError("must not be negative")
    if isinstance(value, str) and value.strip().isdecimal():
        address.digits = len(value.strip())
    return address


AddressKey = Annotated[int, PlainValidator(_address), WithJsonSchema({"type": "integer"})]
TableKey = Annotated[Table, keyword(Table)]
TypeKey = Annotated[DataType, keyword(DataType)]
OrderKey = Annotated[Order, keyword(Order)]
PublishKey = Annotated[Publish, keyword(Publish)]
QualityKey = Annotated[Quality, keyword(Quality)]
Bit = Annotated[Integer, Field(ge=0, le=63)]


class ConditionSpec(Model):
    source: Name = Field(alias="from", description="The tag to look at.")
    values: Values = Field(alias="is", description="A value, a range low..high, or a list of them.")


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
    address: AddressKey = Field(description="Zero-based, unless the device sets `addressing`.")
    type: TypeKey | None = Field(None, description="Default: uint16; bool for coils and inputs.")
    length: Annotated[Integer, Field(ge=1, le=250)] | None = Field(
        None, description="A string's length in characters."
    )
    order: OrderKey | None = Field(None, description="The order of the bytes; A is the highest.")
    bit: Bit | None = Field(None, description="One bit, as true or false; 0 is the lowest.")
    bits: Annotated[list[Bit], Field(min_length=2, max_length=2)] | None = Field(
        None, description="[low, high]: a run of bits, as a number."
    )
    scale: Number | None = Field(None, description="value = raw x scale + offset")
    offset: Number | None = Field(None, description="value = raw x scale + offset")
    decimals_from: Name | None = Field(None, description="A tag whose value n divides by 10^n.")
    exponent_from: Name | None = Field(None, description="A tag whose value n multiplies by 10^n.")
    invalid: Annotated[
        list[Number], BeforeValidator(listed), WithJsonSchema({"type": ["array", "number"]})
    ] = Field([], description="Raw values that mean 'no value'.")
    status: Annotated[list[StatusSpec], BeforeValidator(listed)] = Field(
        [], description="Rules by which other tags give this one its quality; the worst counts."
    )
    valid_when: ConditionSpec | None = Field(
        None, description="At other times the tag is not_available and cannot be written."
    )
    enum: dict[Integer, Text] | None = Field(None, description="Labels for values.")
    unit: Text | None = Field(None, description="The engineering unit.")
    description: Text | None = Field(None, description="What the tag is.")
    access: Annotated[Access, keyword(Access)] = Field("r", description="Read, write, or both.")
    min: Number | None = Field(None, description="The least that may be written, scaled.")
    max: Number | None = Field(None, description="The most that may be written, scaled.")
    raw_min: Number | None = Field(None, description="The least that may be written, unscaled.")
    raw_max: Number | None = Field(None, description="The most that may be written, unscaled.")
    write: WriteSpec | None = Field(None, description="For a tag not written as it is read.")
    verify: bool | None = Field(None, description="Read a write back. Default: the device's.")
    dangerous: bool = Field(False, description="`allow_write` must name it exactly.")
    internal: bool = Field(
        False, description="It feeds other tags, so is not polled unless asked for."
    )
    interval: Interval | None = Field(None, description="Default: the device's.")
    publish: PublishKey | None = Field(None, description="Every poll, or on change.")
    deadband: Number | None = Field(None, description="Publish only a move larger than this.")
