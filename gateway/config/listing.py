"""A profile as people read it: one row for each tag, or for each numbered run of tags."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gateway.codec.encoding import show
from gateway.codec.tag import Tag
from gateway.config.devices import inherit
from gateway.config.problems import ConfigError, Findings, Place
from gateway.config.profile import Profile, load_profile

COLUMNS = ("Tag", "Address", "Type", "Access", "Polled", "Description")

_DIGITS = re.compile(r"(\d+)")
_SHORTEST_RUN = 3


@dataclass(frozen=True, slots=True)
class Listing:
    profile: Profile
    tags: Mapping[str, Tag]
    everyday: frozenset[str]

    def rows(self, *, folded: bool) -> list[tuple[str, ...]]:
        """Folded, `in_{1..8}` at `200 (+3)` stands for eight tags, three addresses apart."""
        rows = [_Row.of(n, it, it.name in self.everyday) for n, it in enumerate(self.tags.values())]
        for position in range(max(len(it.name) for it in rows) - 2, 0, -2) if folded else ():
            rows = _fold(rows, position)
        return [it.cells() for it in sorted(rows, key=lambda it: it.order)]


def list_profile(reference: str, given: Mapping[str, Any] | None = None) -> Listing:
    """Raises `ConfigError`. A problem with `reference` or the options has an empty `file`."""
    findings = Findings()
    place = Place(findings, Path())
    profile = load_profile(reference, place)
    options = profile.choose_options(given or {}, place) if profile else None
    if profile and options is not None:
        inherited = inherit(profile, options, profile.spec.device.order)
        if tags := {name: tag for name, tag in inherited.tags.items() if tag}:
            if not findings.errors:
                return Listing(profile, tags, inherited.everyday)
        else:
            profile.place.error("has no tags")
    raise ConfigError(findings.errors)


@dataclass(frozen=True, slots=True)
class _Row:
    order: int
    #: Split at the numbers in them: `in_12_raw` is ("in_", "12", "_raw").
    name: tuple[str, ...]
    description: tuple[str, ...]
    address: int
    bit: int
    #: Table, type, access, polled and details. Only tags that share all of these are folded.
    facts: tuple[str, ...]
    steps: tuple[str, ...] = ()

    @classmethod
    def of(cls, order: int, tag: Tag, polled: bool) -> "_Row":
        field = tag.field
        kind: str = "bool" if tag.boolean else field.type
        if field.bits and not tag.boolean:
            kind = f"{field.bits[1] - field.bits[0] + 1} bits"
        if tag.formula:
            kind = tag.formula.text
        if tag.scale != 1:
            kind += f" x {show(tag.scale)}"
        if tag.scale_sources:
            kind += f", scaled by {' and '.join(tag.scale_sources)}"
        access = tag.access + ", dangerous" * tag.dangerous
        return cls(
            order,
            tuple(_DIGITS.split(tag.name)),
            tuple(_DIGITS.split(tag.description or "")),
            field.address,
            field.bits[0] if field.bits else -1,
            (field.table, kind, access, "yes" if polled and tag.readable else "", _details(tag)),
        )

    def cells(self) -> tuple[str, ...]:
        table, kind, access, polled, details = self.facts
        address = f"{table} {self.address}".removeprefix("holding ")
        address = address if self.address >= 0 else "formula"
        address += f" {'bit' if kind == 'bool' else 'from bit'} {self.bit}" * (self.bit >= 0)
        address += f" ({', '.join(self.steps)})" * bool(self.steps)
        text = " ".join(filter(None, ("".join(self.description), details)))
        return "".join(self.name), address, kind, access, polled, text


def _details(tag: Tag) -> str:
    parts = [tag.unit] if tag.unit else []
    if tag.enum:
        parts.append(", ".join(f"{number} {label}" for number, label in tag.enum.items()))
    for note, limits in (("", (tag.min, tag.max)), ("raw ", (tag.raw_min, tag.raw_max))):
        low, high = (None if it is None or tag.access == "r" else show(it) for it in limits)
        if low and high:
            parts.append(f"{note}{low}..{high}")
        elif low or high:
            parts.append(f"{note}at least {low}" if low else f"{note}at most {high}")
    return f"({'; '.join(parts)})" if parts else ""


def _fold(rows: Iterable[_Row], position: int) -> list[_Row]:
    """Joins rows whose names differ only in the number at `position`, if that counts up by one."""
    alike: dict[object, list[_Row]] = {}
    folded = []
    for row in rows:
        if position < len(row.name):
            others = row.name[:position], row.name[position + 1 :], row.description[::2]
            alike.setdefault((others, row.facts, row.steps), []).append(row)
        else:
            folded.append(row)
    for group in alike.values():
        group.sort(key=lambda it: int(it.name[position]))
        while group:
            length = _run_length(group, position)
            length = length if length >= _SHORTEST_RUN else 1
            folded.append(_join(group[:length]) if length > 1 else group[0])
            del group[:length]
    return folded


def _run_length(rows: list[_Row], position: int) -> int:
    for length in range(1, len(rows)):
        this, last = rows[length], rows[length - 1]
        counts_up = int(this.name[position]) == int(last.name[position]) + 1
        if not counts_up or _step(last, this) != _step(rows[0], rows[1]):
            return length
    return len(rows)


def _step(first: _Row, second: _Row) -> str:
    addresses, bits = second.address - first.address, second.bit - first.bit
    return " ".join(
        [f"{addresses:+}"] * bool(addresses or not bits) + [f"{bits:+} bit"] * bool(bits)
    )


def _join(run: list[_Row]) -> _Row:
    first, last = run[0], run[-1]

    def spanned(low: tuple[str, ...], high: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(a if a == b else f"{{{a}..{b}}}" for a, b in zip(low, high, strict=True))

    return replace(
        first,
        name=spanned(first.name, last.name),
        description=spanned(first.description, last.description),
        steps=(_step(first, run[1]), *first.steps),
    )
