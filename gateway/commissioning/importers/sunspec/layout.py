"""Where each point of a model lies, with its repeating groups expanded."""

from dataclasses import dataclass

from gateway.commissioning.importers.sunspec.chain import Model
from gateway.commissioning.importers.sunspec.definitions import Definition
from gateway.modbus.requests import MAX_READ_REGISTERS

_UNSUPPORTED = ("eui48", "ipv6addr")


@dataclass(frozen=True, slots=True)
class Point:
    #: Within the model, such as `module_1_DCW`.
    name: str
    address: int
    definition: Definition
    #: The name of the point that holds its scale factor.
    scale_point: str | None


class Layout:
    """The device's length holds: no point beyond it is listed, whatever the definition says."""

    def __init__(self, model: Model) -> None:
        assert model.definition
        self._model = model
        self._at = model.address
        self._cut: list[str] = []
        self.points: list[Point] = []
        self.notes: list[str] = []

        scope = self._place_points(model.definition, "", {})
        groups = model.definition.get("groups", [])
        if self._fit(groups):
            self._place_groups(groups, "", scope)
        else:
            self.notes.append("its repeating groups do not fit its length, so they are left out")
        placed = {it.name for it in self.points}
        unscaled = {it.name for it in self.points if it.scale_point not in {None, *placed}}
        self.points = [it for it in self.points if it.name not in unscaled]
        if self._cut:
            self.notes.append(f"it ends early, without {', '.join(self._cut)}")
        if unscaled:
            self.notes.append(f"left out for want of a scale factor: {', '.join(sorted(unscaled))}")

    def _fit(self, groups: list[Definition]) -> bool:
        """If the sizes do not add up, the device lays the groups out in some other way."""
        if not any("count" in it for it in groups):
            return True
        room = max(self._model.end - self._at, 0)
        needed = sum(self._size(it) * self._repeats(it, room) for it in groups)
        # A count may leave slots unused, which moves nothing unless groups lie within groups.
        flat = len(groups) == 1 and "groups" not in groups[0]
        return needed == room or (flat and needed < room and room % self._size(groups[0]) == 0)

    def _repeats(self, group: Definition, room: int = 0) -> int:
        """A count of 0 means as many as there is `room` for."""
        count = group.get("count", 1)
        count = self._model.counts.get(count, 0) if isinstance(count, str) else count
        return int(count or room // max(self._size(group), 1))

    def _size(self, group: Definition) -> int:
        own: int = sum(it["size"] for it in group.get("points", []))
        return own + sum(self._size(it) * self._repeats(it) for it in group.get("groups", []))

    def _place_groups(self, groups: list[Definition], prefix: str, scope: dict[str, str]) -> None:
        for group in groups:
            room = 0 if prefix else max(self._model.end - self._at, 0)
            for number in range(1, self._repeats(group, room) + 1):
                name = f"{prefix}{group['name']}_" + f"{number}_" * ("count" in group)
                inner = self._place_points(group, name, scope)
                self._place_groups(group.get("groups", []), name, inner)

    def _place_points(
        self, group: Definition, prefix: str, scope: dict[str, str]
    ) -> dict[str, str]:
        """`scope` has the full names of the points around. Returns it with this group's added."""
        points = group.get("points", [])
        scope = scope | {it["name"]: prefix + it["name"] for it in points}
        for point in points:
            name, address = prefix + point["name"], self._at
            self._at += point["size"]
            if point["type"] == "pad" or name in ("ID", "L"):
                continue
            if self._at > self._model.end:
                self._cut.append(name)
            elif point["type"] in _UNSUPPORTED:
                self.notes.append(f"{name} is left out, since no tag type holds an {point['type']}")
            elif point["size"] > MAX_READ_REGISTERS:
                self.notes.append(f"{name} is left out, since it is too long for one request")
            else:
                factor = point.get("sf")
                scale_point = scope.get(factor, factor) if isinstance(factor, str) else None
                self.points.append(Point(name, address, point, scale_point))
        return scope
