"""Report on change: which samples of a poll are worth publishing."""

from collections.abc import Mapping
from fractions import Fraction

from gateway.codec.sample import Brief, in_full
from gateway.plant import Device


class ChangeFilter:
    def __init__(self, device: Device) -> None:
        self._heartbeat = device.heartbeat
        self._deadbands: dict[str, Fraction | None] = {}  # of the tags published on change
        self._published: dict[str, tuple[Brief, float]] = {}
        for name in device.polled:
            tag = device.tags[name]
            if (tag.publish or ("change" if tag.deadband else device.publish)) == "change":
                measured = not (tag.boolean or tag.enum)
                inherited = device.deadband if measured else None
                self._deadbands[name] = inherited if tag.deadband is None else tag.deadband

    def select(self, samples: Mapping[str, Brief], now: float) -> Mapping[str, Brief]:
        if not self._deadbands:
            return samples
        return {name: it for name, it in samples.items() if self._is_news(name, it, now)}

    def forget(self) -> None:
        """Have the next sample of every tag published."""
        self._published.clear()

    def _is_news(self, name: str, sample: Brief, now: float) -> bool:
        if name not in self._deadbands:
            return True
        if name in self._published:
            last, when = self._published[name]
            if now - when < self._heartbeat and _same(last, sample, self._deadbands[name]):
                return False
        self._published[name] = sample, now
        return True


def _same(last: Brief, sample: Brief, deadband: Fraction | None) -> bool:
    if last == sample or not deadband:
        return last == sample
    last, sample = in_full(last), in_full(sample)
    old, new = last["value"], sample["value"]
    if not (isinstance(old, int | float) and isinstance(new, int | float)):
        return False
    # By their decimals: as floats, 20.1 - 20.0 is more than 0.1.
    moved = abs(Fraction(repr(new)) - Fraction(repr(old)))
    return moved <= deadband and {**last, "value": new} == sample
