"""A live SunSpec device to a configuration."""

from collections import Counter

from gateway.commissioning import proposal
from gateway.commissioning.contact import opened
from gateway.commissioning.importers.result import Imported, ImportFailed
from gateway.commissioning.importers.sunspec.chain import Chain, Model
from gateway.commissioning.importers.sunspec.definitions import Definitions
from gateway.commissioning.importers.sunspec.layout import Layout
from gateway.commissioning.importers.sunspec.points import is_everyday, point_keys
from gateway.commissioning.writer import DeviceText, Hex, Keys
from gateway.plant import Bus, Station


async def import_sunspec(bus: Bus, station: Station) -> Imported:
    """Raises `ImportFailed` and `PortFault`."""
    definitions = Definitions()
    async with opened(bus) as link:
        chain = Chain(link, station, definitions)
        models = await chain.walk()
        nameplate = await chain.nameplate(models)

    names = _names(models)
    tags: dict[str, Keys] = {}
    everyday, settings, notes = [], [], []
    for model in models:
        where = f"model {model.id} at {model.address}"
        if model not in names:
            notes.append(f"{where} is unknown, so its {model.length} registers are passed over")
            continue
        name, layout = names[model], Layout(model)
        notes += [f"{where} ({name}): {it}" for it in layout.notes]
        tags[f"{name}_header"] = {"address": model.address, "type": "uint32", "internal": True}
        guard = _guard(model, names)
        for point in layout.points:
            tag = f"{name}_{point.name}"
            tags[tag] = point_keys(point, name) | {"valid_when": guard}
            if is_everyday(model, point):
                everyday.append(tag)
            # The points of curves could be allowed too, but would fill pages.
            if "access" in tags[tag] and point.name == point.definition["name"]:
                settings.append(tag)
    if not tags:
        found = ", ".join(str(it.id) for it in models) or "none"
        raise ImportFailed(f"unit {station.unit_id} has no model that is known; it has: {found}")

    keys = proposal.device_keys(bus.name, station.unit_id, station.timeout)
    if station.unit_id == 0 and bus.framing != "tcp":
        keys["quirks"] = ["unit_zero"]
    keys["addressing"] = "zero-based"
    if everyday:
        keys["poll"] = everyday
    return Imported(
        f"Imported from the SunSpec models of {nameplate or 'a device'} on {bus.port}.",
        {bus.name: proposal.bus_keys(bus)},
        {f"unit{station.unit_id}": DeviceText(keys, tags, writable=settings)},
        notes,
    )


def _names(models: list[Model]) -> dict[Model, str]:
    """Of the known models. One that repeats is numbered from its second time on."""
    seen: Counter[str] = Counter()
    names = {}
    for model in models:
        if model.definition:
            seen[name := model.definition["name"]] += 1
            names[model] = name if seen[name] == 1 else f"{name}_{seen[name]}"
    return names


def _guard(model: Model, names: dict[Model, str]) -> Keys | list[Keys]:
    """The conditions under which the model is still where it was.

    An id alone is too easily met by a measurement, so the length counts too. One meter may also
    move to exactly where its twin was, but then the first or the last of them has left its place.
    """
    twins = [it for it in names if it.header == model.header]
    landmarks = dict.fromkeys([model, twins[0], twins[-1]])
    conditions = [{"from": f"{names[it]}_header", "is": Hex(it.header)} for it in landmarks]
    return conditions if len(conditions) > 1 else conditions[0]
