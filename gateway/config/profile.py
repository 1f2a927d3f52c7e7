"""The profile format, and its expansion into one draft per tag."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, SkipValidation

from gateway import instruments
from gateway.action import Action
from gateway.config import values
from gateway.config.device_spec import HardwareSpec
from gateway.config.problems import Place
from gateway.config.tags import Draft
from gateway.config.values import Integer, Model, Patterns, Text, keyword, listed
from gateway.config.yaml_reader import read_yaml
from gateway.suggestions import nearest_hint

MAX_EXPANSION = 100_000  # counts both tags and repetitions

Options = Mapping[str, Any]
_OptionType = Literal["choice", "integer", "list"]
_When = dict[str, Annotated[list[Text], BeforeValidator(listed)]]
_INDEX = re.compile(r"\{(\w+)([+-]\d{1,5})?(?::(0\d))?\}")


class OptionSpec(Model):
    description: Text = ""
    type: Annotated[_OptionType, keyword(_OptionType)] = "choice"
    choices: list[Text] = Field([])
    min: Integer = 0
    max: Integer = 0xFFFF
    default: Any = None
    #: Another list option, with which this one may share no number.
    excludes: Text | None = None

    def parse(self, given: Any) -> Any:
        """A choice's text, an int, or a tuple of ints; None for no value."""
        if self.type == "list":
            items = given if isinstance(given, list) else [] if given is None else [given]
            return tuple(sorted({self._integer(item) for item in items}))
        if given is None:
            return None
        if self.type == "integer":
            return self._integer(given)
        for choice in self.choices:
            if isinstance(given, str) and choice.lower() == given.lower():
                return choice
        raise ValueError(f"must be one of {', '.join(self.choices)}")

    def _integer(self, given: Any) -> int:
        if not self.min <= (number := values.integer(given)) <= self.max:
            raise ValueError(f"must be from {self.min} to {self.max}")
        return number


class RepeatSpec(Model):
    index: Text = "n"
    first: Integer = Field(1, alias="from")
    #: The last index: a number, or the name of an integer option.
    to: Text | None = None
    #: Instead of `to`: a list of indexes, or the name of a list option.
    over: Annotated[list[Text], BeforeValidator(listed)] | None = None
    stride: Integer = 0


class VariantSpec(Model):
    when: _When = Field({})
    shift: Integer = 0
    defaults: dict[str, Any] = Field({})


class GroupSpec(VariantSpec):
    repeat: RepeatSpec | None = None
    variants: list[VariantSpec] = Field([])
    tags: dict[str, SkipValidation[Any]] = Field({})
    poll: Patterns = Field([])
    groups: list["GroupSpec"] = Field([])


class ProfileSpec(GroupSpec):
    description: Text = ""
    manufacturer: Text | None = None
    model: Text | None = None
    device: HardwareSpec = Field(default_factory=lambda: HardwareSpec.model_validate({}))
    options: dict[str, OptionSpec] = Field({})
    definitions: Any = None


@dataclass(slots=True)
class Expansion:
    drafts: dict[str, Draft] = field(default_factory=dict)
    #: The patterns of the everyday set.
    poll: list[tuple[str, Place]] = field(default_factory=list)
    size: int = 0


@dataclass(frozen=True, slots=True)
class Profile:
    name: str
    spec: ProfileSpec
    place: Place
    actions: Mapping[str, Action]

    def choose_options(self, given: Mapping[str, Any], place: Place) -> Options | None:
        """The value of every option, or None if an error was recorded."""
        before = len(place.findings.errors)
        specs = self.spec.options
        for name in given:
            if name.lower() not in specs:
                hint = nearest_hint(name, specs) or "; it has none"
                (place / name).error(f"{self.name} has no such option{hint}")
        given = {name.lower(): value for name, value in given.items() if value is not None}
        options = {}
        for name, spec in specs.items():
            try:
                options[name] = spec.parse(given.get(name, spec.default))
            except ValueError as error:
                at = place / name if name in given else self.place / "options" / name / "default"
                at.error(str(error))
        for name, spec in specs.items():
            pair = options.get(name), options.get(spec.excludes or "")
            ours, theirs = (set(it) if isinstance(it, tuple) else set() for it in pair)
            if both := ours & theirs:
                (place / name).error(
                    f"{min(both)} is in {spec.excludes} too, but can only be in one"
                )
        return options if len(place.findings.errors) == before else None

    def expand(self, options: Options) -> Expansion:
        expansion = Expansion()
        try:
            _Scope(self.spec.options, options, expansion).enter(self.spec, self.place)
        except _TooLarge:
            self.place.error(f"expands to more than the limit of {MAX_EXPANSION:,} tags")
            return Expansion()
        return expansion


def load_profile(reference: str, place: Place) -> Profile | None:
    """A bundled profile by its name, or a user's by its path."""
    bundled = instruments.bundled()
    actions = {}
    if reference.lower() in bundled:
        name = reference.lower()
        path, actions = bundled[name], instruments.actions_of(name)
    elif "/" in reference or Path(reference).suffix.lower() in (".yaml", ".yml"):
        path = place.resolve(reference)
        name = path.stem
    else:
        hint = nearest_hint(reference, bundled)
        place.error(f"neither a bundled profile nor the path of a .yaml file{hint}")
        return None
    root = read_yaml(path, place)
    spec = root and root.validate(ProfileSpec)
    return Profile(name, spec, root, actions) if root and spec else None


def tag_keys(name: str, place: Place) -> dict[str, Any] | None:
    """The tag at `place` with its keys in lower case, or None if an error was recorded."""
    try:
        values.name(name)
        if not isinstance(place.node, dict):
            raise ValueError("must be a mapping such as {address: 100, type: int16}")
        return values.fold_keys(place.node)
    except ValueError as error:
        place.error(str(error))
        return None


class _TooLarge(Exception):
    pass


@dataclass(frozen=True, slots=True)
class _Scope:
    """What a group inherits from the groups around it."""

    option_specs: Mapping[str, OptionSpec]
    options: Options
    expansion: Expansion
    indexes: Mapping[str, int] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)
    #: What all shifts and strides add to an address, except the innermost repeat's stride.
    shift: int = 0
    #: The innermost repeat's stride, and how many times it is added. It is kept apart from `shift`,
    #: since a tag may override it.
    stride: int = 0
    steps: int = 0

    def enter(self, group: GroupSpec, place: Place) -> None:
        if not self._applies(group.when, place / "when"):
            return
        scope = self._with(group)
        for number, variant in enumerate(group.variants):
            if self._applies(variant.when, place / "variants" / number / "when"):
                scope = scope._with(variant)
        for inner in scope._repetitions(group.repeat, place / "repeat"):
            for name in group.tags:
                inner._add(inner._substitute(name), place / "tags" / name)
            self.expansion.poll += [(inner._substitute(it), place / "poll") for it in group.poll]
            for number, child in enumerate(group.groups):
                inner.enter(child, place / "groups" / number)

    def _with(self, part: VariantSpec) -> "_Scope":
        defaults = {**self.defaults, **{key.lower(): it for key, it in part.defaults.items()}}
        return replace(self, shift=self.shift + part.shift, defaults=defaults)

    def _applies(self, when: Mapping[str, list[str]], place: Place) -> bool:
        for name, wanted in when.items():
            spec = self.option_specs.get(name)
            if spec is None:
                (place / name).error("no such option" + nearest_hint(name, self.option_specs))
                return False
            if spec.choices and not {*wanted} <= {*spec.choices, "none"}:
                (place / name).error(f"must be none or among {', '.join(spec.choices)}")
            value = self.options[name]
            chosen = value if isinstance(value, tuple) else ["none" if value is None else value]
            if not any(str(item) in wanted for item in chosen):
                return False
        return True

    def _repetitions(self, repeat: RepeatSpec | None, place: Place) -> Iterator["_Scope"]:
        if repeat is None:
            yield self
            return
        try:
            if (repeat.to is None) == (repeat.over is None):
                raise ValueError
            indexes: Any
            if repeat.to is not None:
                indexes = range(
                    repeat.first, values.integer(self.options.get(repeat.to, repeat.to)) + 1
                )
            elif repeat.over and isinstance(self.options.get(repeat.over[0]), tuple):
                indexes = self.options[repeat.over[0]]
            else:
                indexes = [values.integer(item) for item in repeat.over or ()]
        except ValueError:
            place.error("needs `to` (a number or integer option) or `over` (a list or list option)")
            return
        for index in indexes:
            self._count_entry()
            yield replace(
                self,
                indexes={**self.indexes, repeat.index: index},
                shift=self.shift + self.stride * self.steps,
                stride=repeat.stride,
                steps=index - repeat.first,
            )

    def _add(self, name: str, place: Place) -> None:
        """Adds a tag. If the name exists already, the new keys override the earlier ones."""
        self._count_entry()
        own = tag_keys(name, place)
        if own is None:
            return
        keys = self._substitute({**self.defaults, **own})
        try:
            stride = self._shift_address(keys, self.stride)
            if isinstance(keys.get("write"), dict):
                self._shift_address(keys["write"], stride)
        except ValueError as error:
            place.error(f"an address or stride {error}")
            return
        earlier = self.expansion.drafts.get(name)
        if earlier and earlier.place.node is place.node:
            place.error(f"the repeat gives {name!r} twice; put its index in the name")
        self.expansion.drafts[name] = Draft({**earlier.keys, **keys} if earlier else keys, place)

    def _shift_address(self, keys: dict[str, Any], stride: int) -> int:
        stride = values.integer(keys.pop("stride", stride))
        if "address" in keys:
            keys["address"] = values.integer(keys["address"]) + self.shift + stride * self.steps
        return stride

    def _substitute(self, node: Any) -> Any:
        """A copy with each {n}, {n-1} or {n:02} (two digits) replaced."""
        if isinstance(node, dict):
            return {key: self._substitute(value) for key, value in node.items()}
        if isinstance(node, list):
            return [self._substitute(item) for item in node]
        if isinstance(node, str) and "{" in node:
            return _INDEX.sub(self._index, node)
        return node

    def _index(self, match: re.Match[str]) -> str:
        name, addend, width = match.groups("")
        if name not in self.indexes:
            return match[0]
        return format(self.indexes[name] + int(addend or 0), width)

    def _count_entry(self) -> None:
        self.expansion.size += 1
        if self.expansion.size > MAX_EXPANSION:
            raise _TooLarge
