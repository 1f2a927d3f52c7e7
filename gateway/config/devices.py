"""From a device's keys, its profile and its tag table to a `Device`."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from gateway.action import Action
from gateway.codec.field import Order
from gateway.codec.tag import Tag
from gateway.config import likely_mistakes
from gateway.config.device_spec import BusSpec, DeviceSpec, HardwareSpec
from gateway.config.formulas import link_formulas
from gateway.config.patterns import Matcher
from gateway.config.problems import Findings, Place
from gateway.config.profile import Options, Profile, load_profile, tag_keys
from gateway.config.tables.reader import read_tag_table
from gateway.config.tags import Draft, TagBuilder, check_tag
from gateway.plant import Bus, Device, Dialect, SerialLine, Station

_REFERENCE = re.compile(r"[34]\d{4}|[134]\d{5}|0\d{4,5}")
_DISCRETE_REFERENCE = re.compile(r"1\d{4}")


@dataclass(frozen=True, slots=True)
class Inherited:
    """The tags that a profile gives a device, for one choice of options and byte order."""

    drafts: Mapping[str, Draft] = field(default_factory=dict)
    tags: Mapping[str, Tag | None] = field(default_factory=dict)
    everyday: frozenset[str] = frozenset()


class DeviceBuilder:
    """Caches profiles and tags, so that many devices of one kind share the same objects."""

    def __init__(self) -> None:
        self._profiles: dict[str, Profile | None] = {}
        self._inherited: dict[object, Inherited] = {}
        self._tags = TagBuilder()

    def build(self, name: str, place: Place, bus: Bus, bus_spec: BusSpec) -> Device | None:
        errors = len(place.findings.errors)
        spec = place.validate(DeviceSpec) or _partial_spec(place)
        if spec is None:
            return None
        profile = None
        options: Options = {}
        if spec.profile:
            profile = self._profile(spec.profile, place / "profile")
            chosen = profile.choose_options(spec.options, place / "options") if profile else None
            if chosen is None:
                return None
            options = chosen
        elif spec.options:
            (place / "options").error("needs a `profile`")
        hardware = _hardware(spec, profile)
        inherited = self._inherit(profile, options, hardware.order) if profile else Inherited()

        table = read_tag_table(spec, place / "tags_file")
        own = _own_drafts(spec, place)
        found = _checked_tags(spec, place, hardware, inherited, table.drafts, own, self._tags)
        while table.skip_bad_rows(found):
            found = _checked_tags(spec, place, hardware, inherited, table.drafts, own, self._tags)
        table.report()
        tags = {tag_name: tag for tag_name, tag in found.items() if tag}
        if not found and len(place.findings.errors) == errors:
            place.error("has no tags: give `tags`, `tags_file` or `profile`")

        unrestricted = {it for it in own if it not in inherited.tags and it not in table.drafts}
        actions = profile.actions if profile and not spec.broadcast else {}
        writable, allowed = _permissions(spec, place / "allow_write", found, unrestricted, actions)
        return Device(
            name=name,
            bus=bus,
            station=_station(spec, place, hardware, bus, bus_spec),
            tags=tags,
            polled=_polled(spec, place / "poll", found, inherited, {**table.drafts, **own}),
            dialect=_dialect(hardware),
            writable=writable,
            actions=actions,
            allowed_actions=allowed,
            profile=profile.name if profile else None,
            manufacturer=profile.spec.manufacturer if profile else None,
            model=profile.spec.model if profile else None,
            options=options,
            interval=spec.interval,
            publish=spec.publish or ("change" if spec.deadband else "always"),
            deadband=abs(spec.deadband) if spec.deadband else None,
            heartbeat=spec.heartbeat,
            verify=hardware.verify,
            verify_within=hardware.verify_within,
            skip_unchanged=hardware.skip_unchanged,
        )

    def _profile(self, reference: str, place: Place) -> Profile | None:
        if not self._profiles.get(reference):
            self._profiles[reference] = load_profile(reference, place)
        return self._profiles[reference]

    def _inherit(self, profile: Profile, options: Options, order: Order) -> Inherited:
        key = profile.place.file, tuple(options.items()), order
        if key not in self._inherited:
            self._inherited[key] = inherit(profile, options, order)
        return self._inherited[key]


def inherit(profile: Profile, options: Options, order: Order) -> Inherited:
    expansion = profile.expand(options)
    drafts, builder = expansion.drafts, TagBuilder()
    tags = {name: builder.build(name, it, order, "zero-based") for name, it in drafts.items()}
    likely_mistakes.warn_of_milliseconds(profile.place / "device")
    likely_mistakes.warn_of_tag_intervals((it.keys, it.place) for it in drafts.values())
    patterns = expansion.poll or [("*", profile.place)]
    return Inherited(drafts, tags, frozenset(_to_poll(patterns, tags)))


def _partial_spec(place: Place) -> DeviceSpec | None:
    """Only the keys that define the tags of an invalid device. With these, the mistakes in its tags
    can be listed in the same run."""
    keys = {key: (place / key).node for key in ("tags", "tags_file", "profile", "addressing")}
    quiet = Place(Findings(), place.file)
    keys |= {"bus": "any", "options": (place / "options").node}
    with_unit_id = {**keys, "unit_id": (place / "unit_id").node}
    return quiet.validate(DeviceSpec, with_unit_id) or quiet.validate(DeviceSpec, keys)


def _hardware(spec: DeviceSpec, profile: Profile | None) -> HardwareSpec:
    if profile is None:
        return spec
    given = spec.model_fields_set & HardwareSpec.model_fields.keys()
    update = {key: getattr(spec, key) for key in given}
    base = profile.spec.device
    update |= {"quirks": base.quirks + spec.quirks, "narrow_on": base.narrow_on + spec.narrow_on}
    return base.model_copy(update=update)


def _dialect(hardware: HardwareSpec) -> Dialect:
    return Dialect(
        max_read=hardware.max_read,
        max_read_bits=hardware.max_read_bits,
        max_write=hardware.max_write,
        max_gap=hardware.max_gap,
        read_unlisted=hardware.read_unlisted,
        narrow_on=Dialect().narrow_on | frozenset(hardware.narrow_on),
        write_function=hardware.write_function,
        coil_write_function=hardware.coil_write_function,
        quirks=frozenset(hardware.quirks),
    )


def _station(
    spec: DeviceSpec, place: Place, hardware: HardwareSpec, bus: Bus, bus_spec: BusSpec
) -> Station:
    unit_id = int(not spec.broadcast) if spec.unit_id is None else spec.unit_id
    on_a_line = isinstance(bus.port, SerialLine) or bus.framing != "tcp"
    if spec.broadcast and unit_id != 0:
        (place / "unit_id").error("a broadcast goes to unit 0")
    elif spec.broadcast and "no_broadcast" in hardware.quirks:
        (place / "broadcast").error("this instrument takes no broadcasts")
    elif unit_id == 0 and on_a_line and not spec.broadcast and "unit_zero" not in hardware.quirks:
        (place / "unit_id").error(
            "0 reaches every device on a line; for that, set `broadcast: true`"
        )
    timeout = spec.timeout or max(hardware.timeout or 0, bus_spec.timeout)
    assumed = spec.unit_id is None and not spec.broadcast
    return Station(
        unit_id, timeout, bus_spec.retries, hardware.request_delay, spec.broadcast, assumed
    )


def _own_drafts(spec: DeviceSpec, place: Place) -> dict[str, Draft]:
    tags = place / "tags"
    drafts = {}
    for name in spec.tags:
        at = tags / name
        if (keys := tag_keys(name, at)) is not None:
            drafts[name] = Draft(keys, at)
    return drafts


def _checked_tags(
    spec: DeviceSpec,
    place: Place,
    hardware: HardwareSpec,
    inherited: Inherited,
    table: dict[str, Draft],
    own: dict[str, Draft],
    builder: TagBuilder,
) -> dict[str, Tag | None]:
    def place_of(tag: str) -> Place:
        return (own.get(tag) or table.get(tag) or inherited.drafts[tag]).place

    found = _merged_tags(spec, place, hardware.order, inherited, [table, own], builder)
    dialect = _dialect(hardware)
    for name, tag in found.items():
        if tag:
            check_tag(tag, found, dialect, place_of(name))
    likely_mistakes.warn_of_overlaps(filter(None, found.values()), place_of)
    return found | {it.name: it for it in link_formulas(found, place_of)}


def _merged_tags(
    spec: DeviceSpec,
    place: Place,
    order: Order,
    inherited: Inherited,
    layers: list[dict[str, Draft]],
    builder: TagBuilder,
) -> dict[str, Tag | None]:
    """The profile's tags, with each layer adding tags and overriding just the keys it gives."""
    drafts: dict[str, Draft] = {}
    for layer in layers:
        for name, draft in layer.items():
            under = drafts.get(name)
            drafts[name] = Draft({**under.keys, **draft.keys}, draft.place) if under else draft
    likely_mistakes.warn_of_tag_intervals((it.keys, it.place) for it in drafts.values())
    if spec.addressing is None:
        _check_for_references(drafts.values(), place, from_table=bool(layers[0]))

    tags = dict(inherited.tags)
    for name, draft in drafts.items():
        if base := inherited.drafts.get(name):
            original = inherited.tags[name]
            keep = {"dangerous": True} if original and original.dangerous else {}
            from_profile = frozenset({"address", "write"} - draft.keys.keys())
            draft = Draft({**base.keys, **draft.keys, **keep}, draft.place, from_profile)
        elif inherited.tags and not draft.keys.keys() & {"address", "formula"}:
            hint = draft.place.hint(name, inherited.tags)
            draft.place.error(f"the profile has no such tag, and a new one needs an address{hint}")
            tags[name] = None
            continue
        tags[name] = builder.build(name, draft, order, spec.addressing or "zero-based")
    return tags


def _check_for_references(drafts: Iterable[Draft], place: Place, *, from_table: bool) -> None:
    addresses = [str(it.keys["address"]).strip() for it in drafts if "address" in it.keys]
    # One address that looks like a reference is enough. Not all of them need to: a spreadsheet
    # turns the coil 00001 into 1, which looks like any other address.
    suspects = [it for it in addresses if len(it) > 4 and _REFERENCE.fullmatch(it)]
    if all(_DISCRETE_REFERENCE.fullmatch(it) for it in addresses):
        suspects = addresses
    if suspects:
        report = (place / "tags_file").error if from_table else (place / "tags").warn
        report(
            f"addresses such as {suspects[0]} look like references; set `addressing: modicon` "
            "if they are, or `addressing: zero-based` if they go on the wire as they stand"
        )


def _polled(
    spec: DeviceSpec,
    place: Place,
    tags: Mapping[str, Tag | None],
    inherited: Inherited,
    site: Mapping[str, Draft],
) -> tuple[str, ...]:
    if spec.broadcast:
        if spec.poll:
            place.error("a broadcast device cannot be read")
        return ()
    if spec.poll is not None:
        names = _to_poll(((it, place / at) for at, it in enumerate(spec.poll)), tags)
    else:
        names = set(inherited.everyday)
        for name, draft in site.items():
            tag = tags[name]
            # A tag with its own address stays polled when a later profile gains one of that name.
            own = "address" in draft.keys or name not in inherited.tags
            if tag and ("interval" in draft.keys or (own and not tag.internal)):
                names.add(name)
    return tuple(name for name, tag in tags.items() if name in names and tag and tag.readable)


def _to_poll(patterns: Iterable[tuple[str, Place]], tags: Mapping[str, Tag | None]) -> set[str]:
    matcher = Matcher(tags)
    names: set[str] = set()
    for pattern, place in patterns:
        if (named := tags.get(pattern)) and not named.readable:
            place.error(f"{pattern!r} is write-only")
        matches = matcher.matching(pattern)
        if not matches and tags:
            place.error(f"{pattern!r} matches no tag" + place.hint(pattern, tags))
        names.update([it for it in matches if (tag := tags[it]) and not tag.internal] or matches)
    return names


def _permissions(
    spec: DeviceSpec,
    place: Place,
    tags: Mapping[str, Tag | None],
    unrestricted: set[str],
    actions: Mapping[str, Action],
) -> tuple[frozenset[str], frozenset[str]]:
    """The tags and the actions that commands may use.

    The `unrestricted` tags need no `allow_write`, unless they are dangerous.
    """
    writable = {name: tag for name, tag in tags.items() if tag and tag.access != "r"}
    matcher, offered = Matcher({**tags, **actions}), [*writable, *actions]
    exact, matched = set(spec.allow_write), set[str]()
    for number, pattern in enumerate(spec.allow_write):
        matches = matcher.matching(pattern)
        matched.update(matches)
        if tags.get(pattern) and pattern not in writable and pattern not in actions:
            (place / number).error(f"{pattern!r} is read-only")
        elif not matches:
            hint = place.hint(pattern, offered)
            (place / number).error(f"{pattern!r} matches no tag or action{hint}")

    def named(name: str, dangerous: bool) -> bool:
        return name in (exact if dangerous else matched)

    return (
        frozenset(
            name
            for name, tag in writable.items()
            if (name in unrestricted and not tag.dangerous) or named(name, tag.dangerous)
        ),
        frozenset(
            name for name, it in actions.items() if not it.writes or named(name, it.dangerous)
        ),
    )
