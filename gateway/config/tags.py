"""From a tag's keys to a `Tag`, refusing the combinations that mean nothing."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Literal

from gateway.codec.field import BIT_TABLES, INTEGER_TYPES, DataType, Field, Order, Raw, Table
from gateway.codec.sample import DeviceReason, Quality
from gateway.codec.tag import Condition, StatusCase, StatusRule, Tag, WriteForm
from gateway.config.problems import Place
from gateway.config.tag_spec import CaseSpec, ConditionSpec, StatusSpec, TagSpec, parse_address
from gateway.config.values import plain_text
from gateway.modbus.requests import ADDRESSES
from gateway.plant import Dialect

Addressing = Literal["zero-based", "one-based", "modicon"]

_MODICON_TABLES: dict[int, Table] = {0: "coil", 1: "discrete", 3: "input", 4: "holding"}
_DEFAULT_REASONS: dict[Quality, DeviceReason] = {
    "bad": "device_failure",
    "uncertain": "device_uncertain",
}
_NUMERIC_KEYS = ("scale", "offset", "decimals_from", "exponent_from", "deadband")
_READING_KEYS = ("counter", "valid_range", "round")
_ADDRESS_KEYS = ("address", "length", "bit", "bits", "write")
_FORMULA_FIELD = Field("holding", -1, "float64")  # a formula has no address; its type is set later
_LIMIT_KEYS = ("min", "max", "raw_min", "raw_max")
_ONE, _ZERO = Fraction(1), Fraction(0)
_NOTHING: frozenset[Any] = frozenset()


@dataclass(slots=True)  # like `Place`, not frozen because that would be slow
class Draft:
    """A tag's keys as a file gave them, with the keys in lower case."""

    keys: dict[str, Any]
    place: Place
    #: Which of `address` and `write` come from a profile, and so are zero-based whatever the
    #: device's `addressing` is.
    on_the_wire: frozenset[str] = frozenset()


class _BadKey(Exception):
    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def build_tag(name: str, draft: Draft, order: Order, addressing: Addressing) -> Tag | None:
    """`order` is the device's, for a tag that has none of its own."""
    spec = draft.place.validate(TagSpec, draft.keys)
    if spec is None:
        return None
    try:
        reading: Addressing = "zero-based" if "address" in draft.on_the_wire else addressing
        writing: Addressing = "zero-based" if "write" in draft.on_the_wire else addressing
        return _tag(name, spec, _field(spec, order, reading), writing)
    except _BadKey as error:
        (draft.place / error.key).error(str(error))
        return None


class TagBuilder:
    """A quicker `build_tag` for large files.

    Most of their tags differ from an earlier one only in address and description. Such a tag is
    copied from the earlier one, so its other keys are not validated again.
    """

    def __init__(self) -> None:
        self._earlier: dict[object, Tag] = {}

    def build(self, name: str, draft: Draft, order: Order, addressing: Addressing) -> Tag | None:
        others = draft.keys.copy()
        others.pop("address", None)
        others.pop("description", None)
        cache_key = order, addressing, _hashable(others)
        earlier = self._earlier.get(cache_key)
        if earlier and (tag := _copy(earlier, name, draft, addressing)):
            return tag
        tag = build_tag(name, draft, order, addressing)
        if tag and not (tag.formula or tag.write):  # `write` can depend on the address
            self._earlier[cache_key] = tag
        return tag


def _hashable(node: Any) -> object:
    if isinstance(node, dict):
        return tuple(node), *[it if type(it) is str else _hashable(it) for it in node.values()]
    return type(node), tuple(map(_hashable, node)) if isinstance(node, list) else node


def _copy(tag: Tag, name: str, draft: Draft, addressing: Addressing) -> Tag | None:
    """`tag` with the draft's name, address and description. Returns None if the draft needs
    `build_tag`, for example to report an error."""
    keys, description = draft.keys, draft.keys.get("description")
    if draft.on_the_wire or not (description is None or isinstance(description, str)):
        return None
    try:
        given = tag.field.table if keys.get("table") else None
        table, address = _wire_address(given, parse_address(keys.get("address")), addressing)
        description = description and plain_text(description)
    except (ValueError, _BadKey):
        return None
    field = tag.field.moved_to(address)
    if table != field.table or field.end > ADDRESSES:
        return None
    return tag.copied(name, field, description)


def check_tag(tag: Tag, tags: Mapping[str, Tag | None], dialect: Dialect, place: Place) -> None:
    """Checks a tag against its device's limits and other tags. None in `tags` is a tag whose error
    is recorded already."""
    if tag.formula:
        return
    for name in tag.sources:
        if name not in tags:
            place.error(f"depends on {name!r}, which is no tag here" + place.hint(name, tags))
        elif source := tags[name]:
            if _depends_further(source, tag):
                place.error(f"depends on {name!r}, which itself depends on another tag")
            elif not source.readable or source.field.type == "string":
                place.error(f"depends on {name!r}, which is not a number that can be read")
    if tag.readable and tag.field.count > dialect.max_read:
        place.error(f"takes {tag.field.count} registers, more than max_read ({dialect.max_read})")
    if tag.access == "r":
        return
    count = tag.write_field.count + bool(tag.write and tag.write.status_word)
    if count > (1 if dialect.write_function == 6 else dialect.max_write):
        limit = "write_function 6" if dialect.write_function == 6 else "max_write"
        place.error(f"is written as {count} registers in one request, more than {limit} allows")


def _depends_further(source: Tag, tag: Tag) -> bool:
    """Whether `source` itself depends on another tag, which is not supported.

    A source is decoded without looking at other tags. Its `valid_when` is allowed only if `tag` has
    the same conditions, since they are then checked there.
    """
    covered = source.name != tag.name and set(source.valid_when) <= set(tag.valid_when)
    conditions = source.valid_when and not covered
    return bool(source.formula or source.scale_sources or source.status or conditions)


def _tag(name: str, spec: TagSpec, field: Field, addressing: Addressing) -> Tag:
    boolean = spec.bit is not None or field.type == "bool"
    if boolean or field.type == "string":
        kind = "a boolean" if boolean else "a string"
        for key in _NUMERIC_KEYS if boolean else (*_NUMERIC_KEYS, *_LIMIT_KEYS, "enum", "invalid"):
            neutral = not getattr(spec, key) or (key == "scale" and spec.scale == 1)
            _require(neutral, key, f"does not apply to {kind}")
        for key in _READING_KEYS:
            _require(not getattr(spec, key), key, f"does not apply to {kind}")
    valid_range = (spec.valid_range[0], spec.valid_range[1]) if spec.valid_range else None
    _require(not valid_range or valid_range[0] <= valid_range[1], "valid_range", "is [low, high]")
    _require(spec.scale != 0, "scale", "must not be 0")
    _require(not spec.deadband or spec.deadband > 0, "deadband", "must not be negative")
    for key, low, high in (("min", spec.min, spec.max), ("raw_min", spec.raw_min, spec.raw_max)):
        _require(low is None or high is None or low <= high, key, "is above the maximum")
    invalid, invalid_cells = _sentinels(field, spec.invalid)
    tag = Tag(
        name=name,
        field=field,
        boolean=boolean,
        scale=spec.scale or _ONE,
        offset=spec.offset or _ZERO,
        decimals_from=spec.decimals_from,
        exponent_from=spec.exponent_from,
        invalid=invalid,
        invalid_cells=invalid_cells,
        status=tuple(map(_status_rule, spec.status)),
        valid_when=tuple(Condition(it.source, it.values) for it in spec.valid_when),
        enum=spec.enum or None,
        unit=spec.unit,
        description=spec.description,
        access=spec.access,
        min=spec.min,
        max=spec.max,
        raw_min=spec.raw_min,
        raw_max=spec.raw_max,
        write=_write_form(spec, field, addressing),
        dangerous=spec.dangerous,
        internal=spec.internal,
        formula=spec.formula,
        valid_range=valid_range,
        counter=spec.counter,
        round=spec.round,
        device_class=spec.device_class,
        state_class=spec.state_class,
        verify=spec.verify,
        verify_within=spec.verify_within,
        skip_unchanged=spec.skip_unchanged,
        interval=spec.interval,
        publish=spec.publish,
        deadband=spec.deadband,
    )
    target = tag.write_field
    if tag.access != "r":
        writable = target.table in ("holding", "coil")
        _require(writable, "access", f"the {target.table} table cannot be written")
        readable = tag.readable or not target.bits
        _require(readable, "access", "bits are written from a fresh read, so need rw")
    return tag


def _field(spec: TagSpec, order: Order, addressing: Addressing) -> Field:
    _require(
        not spec.signed or bool(spec.bits), "signed", "goes with `bits`; or use int16 or int32"
    )
    # `table`, `type` and `order` are ignored, since they may be a group's defaults.
    if spec.formula:
        for key in _ADDRESS_KEYS:
            _require(getattr(spec, key) is None, key, "does not go with a formula")
        _require(spec.access == "r", "access", "a formula is read-only")
        return _FORMULA_FIELD
    if spec.address is None:
        raise _BadKey("address", "is required")
    table, address = _wire_address(spec.table, spec.address, addressing)
    _require(spec.bit is None or spec.bits is None, "bits", "give either bit or bits")
    bits = (spec.bits[0], spec.bits[1]) if spec.bits else None
    bits = bits if spec.bit is None else (spec.bit, spec.bit)
    bits_key = "bits" if spec.bits else "bit"
    if table in BIT_TABLES:
        _require(spec.type in (None, "bool"), "type", f"the {table} table holds only bool")
        _require(bits is None, bits_key, f"does not apply to the {table} table")
        return Field(table, address, "bool")

    kind: DataType = spec.type or "uint16"
    if kind == "bool" and spec.bit is not None:
        kind = "uint16"
    if kind == "string":
        _require(spec.length is not None, "length", "is required for a string")
        # A device that puts a number's low word first still spells text from the start.
        order = "BADC" if order in ("BADC", "DCBA") else "ABCD"
    else:
        _require(spec.length is None, "length", "applies only to a string")
    field = Field(table, address, kind, spec.order or order, spec.length or 0, bits, spec.signed)
    _require(field.end <= ADDRESSES, "address", f"the value runs past address {ADDRESSES - 1}")
    if bits:
        _require(kind in INTEGER_TYPES, bits_key, f"does not apply to {kind}")
        _require(bits[0] <= bits[1], bits_key, "must be [low, high]")
        last = 16 * field.count - 1
        _require(bits[1] <= last, bits_key, f"{kind} has bits 0 to {last}")
    return field


def _wire_address(table: Table | None, given: int, addressing: Addressing) -> tuple[Table, int]:
    address = int(given)
    if addressing == "modicon":
        six_digits = address > 99999 or getattr(given, "digits", 0) == 6
        prefix, address = divmod(address, 100_000 if six_digits else 10_000)
        known = prefix in _MODICON_TABLES and address > 0
        _require(known, "address", f"{given} is no reference such as 40001, 30001 or 400001")
        # Without its leading zeros, a coil's reference looks like any other address.
        clear = prefix or table == "coil" or getattr(given, "digits", 0) >= 5
        _require(bool(clear), "address", f"{given} is no reference; for a coil write {given:05}")
        named = _MODICON_TABLES[prefix]
        _require(table in (None, named), "table", f"{given} is a reference to the {named} table")
        table = named
    if addressing != "zero-based":
        _require(address > 0, "address", "one-based addresses start at 1")
        address -= 1
    if address >= ADDRESSES:
        hint = "; for references set `addressing: modicon`" * (addressing != "modicon")
        raise _BadKey("address", f"{given} is past the last address{hint}")
    return table or "holding", address


def _sentinels(field: Field, given: list[Fraction]) -> tuple[frozenset[Raw], frozenset[int]]:
    """Sorts the values of `invalid` into two sets: raw values of the field, and values outside the
    field's range, which are compared with its whole registers.

    For an int16, 0x8000 and -32768 mean the same.
    """
    if not given:
        return _NOTHING, _NOTHING
    raws: set[Raw] = set()
    cells: set[int] = set()
    size = 1 << 16 * field.count
    if field is _FORMULA_FIELD:
        return frozenset(given), _NOTHING
    for value in given:
        if field.raw_range is None:
            try:
                raws.add(field.raw(field.unpack(field.pack(value))))
            except (OverflowError, struct.error):
                raise _BadKey("invalid", f"lists a value that does not fit {field.type}") from None
            continue
        fits = value.denominator == 1 and -size // 2 <= value < size
        _require(fits, "invalid", f"lists a value that does not fit {field.type}")
        if field.raw_range[0] <= value <= field.raw_range[1]:
            raws.add(int(value))
        elif field.signed and 0 < value < -2 * field.raw_range[0]:
            raws.add(int(value) + 2 * field.raw_range[0])
        else:
            cells |= {int(value) % size, int(value) % size - size}
    return frozenset(raws), frozenset(cells)


def _status_rule(spec: StatusSpec) -> StatusRule:
    inline = spec.model_fields_set & CaseSpec.model_fields.keys()
    _require(not (spec.cases and inline), "status", "a rule has either `cases` or one case's keys")
    cases = tuple(
        StatusCase(
            it.values, it.quality, it.reason or _DEFAULT_REASONS.get(it.quality), it.limit, it.code
        )
        for it in spec.cases or [spec]
    )
    return StatusRule(spec.source, cases, _condition(spec.only_when))


def _condition(spec: ConditionSpec | None) -> Condition | None:
    return Condition(spec.source, spec.values) if spec else None


def _write_form(spec: TagSpec, field: Field, addressing: Addressing) -> WriteForm | None:
    write = spec.write
    if write is None:
        return None
    if write.address is None:
        _require(not (write.table or write.type), "write", "`table` and `type` need an `address`")
    else:
        like: Table = "coil" if field.table in BIT_TABLES else "holding"
        given = write.table or (None if addressing == "modicon" else like)
        table, address = _wire_address(given, write.address, addressing)
        kind = "bool" if table in BIT_TABLES else write.type or field.type
        same_kind = (kind == "string") == (field.type == "string")
        _require(same_kind, "write", "text and numbers cannot be written as each other")
        field = replace(field, table=table, address=address, type=kind, bits=None, signed=False)
        _require(field.end <= ADDRESSES, "write", f"the value runs past address {ADDRESSES - 1}")
    whole_registers = field.table == "holding" and not field.bits
    if write.high_byte is not None:
        one = whole_registers and field.type in ("uint16", "bool")
        _require(one, "write", "`high_byte` needs one whole uint16 register to write to")
    if write.status_word is not None:
        fits = whole_registers and field.address > 0 and "good" in write.status_word
        _require(fits, "write", "`status_word` needs a word for good, and whole registers")
    return WriteForm(
        field, write.high_byte, write.status_word, frozenset(write.unverified), write.allowed
    )


def _require(condition: bool, key: str, message: str) -> None:
    if not condition:
        raise _BadKey(key, message)
