"""Checking a device's formulas against its other tags, and working out the type of each."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from gateway.codec.decoding import is_whole
from gateway.codec.field import DataType
from gateway.codec.formula import Kind
from gateway.codec.tag import Tag
from gateway.config.problems import Place

_TYPES: dict[Kind, DataType] = {"bool": "bool", "whole": "int64", "fraction": "float64"}
_SHOWN_OF_A_CYCLE = 8


def link_formulas(tags: Mapping[str, Tag | None], place_of: Callable[[str], Place]) -> list[Tag]:
    """The formula tags, with their types. None in `tags` is a tag whose error is recorded."""
    formulas = {name: tag for name, tag in tags.items() if tag and tag.formula}
    if not formulas:
        return []
    hyphenated = {name.partition("-")[0]: name for name in reversed([*tags]) if "-" in name}
    for name, tag in formulas.items():
        _check_inputs(tag, tags, hyphenated, place_of(name) / "formula")
    try:
        order = [*TopologicalSorter({n: it.inputs for n, it in formulas.items()}).static_order()]
    except CycleError as error:
        cycle = error.args[1][::-1]
        way = " -> ".join(cycle[:_SHOWN_OF_A_CYCLE]) + " ..." * (len(cycle) > _SHOWN_OF_A_CYCLE)
        (place_of(cycle[0]) / "formula").error(f"depends on itself, in a cycle: {way}")
        return []
    kinds: dict[str, Kind] = {}
    for name in order:
        found = tags.get(name)
        if found and found.formula:
            found = formulas[name] = _typed(found, found.formula.kind(kinds))
        whole = found and is_whole(found)
        kinds[name] = "bool" if found and found.boolean else "whole" if whole else "fraction"
    return list(formulas.values())


def _check_inputs(
    tag: Tag, tags: Mapping[str, Tag | None], hyphenated: Mapping[str, str], place: Place
) -> None:
    """A formula reads the name a-b as a subtraction. So that the error can suggest quotes,
    `hyphenated` maps the part before the hyphen to the whole name."""
    for name in tag.inputs:
        if name not in tags:
            meant = hyphenated.get(name)
            hint = f"; write `{meant}` with those quotes" if meant else place.hint(name, tags)
            place.error(f"uses {name!r}, which is no tag here{hint}")
        elif (used := tags[name]) and (not used.readable or used.field.type == "string"):
            place.error(f"uses {name!r}, which is not a number that can be read")


def _typed(tag: Tag, kind: Kind) -> Tag:
    """A true/false formula gives a number if the tag is scaled or is a counter."""
    if kind == "bool" and (tag.scale != 1 or tag.offset or tag.scale_sources or tag.counter):
        kind = "whole"
    return tag._replace(field=replace(tag.field, type=_TYPES[kind]), boolean=kind == "bool")
