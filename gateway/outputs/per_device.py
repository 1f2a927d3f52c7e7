"""What an output works out from each device, kept for as long as the device stays the same."""

from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

from gateway.plant import Device

T = TypeVar("T")


class PerDevice(Generic[T]):
    """An output calls it in `prepare`, so that its call in `configure` finds the work done."""

    def __init__(self, work: Callable[[Device], T]) -> None:
        self._work = work
        self._known: dict[str, tuple[Device, T]] = {}  # replaced, never changed: threads share it

    def __call__(self, devices: Mapping[str, Device]) -> dict[str, T]:
        before = self._known
        known = self._known = {
            name: old if (old := before.get(name)) and old[0] == it else (it, self._work(it))
            for name, it in devices.items()
        }
        return {name: result for name, (_, result) in known.items()}
