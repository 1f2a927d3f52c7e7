"""What is done to the samples of a poll as a whole: formulas, counters, and last the rounding."""

from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction
from graphlib import TopologicalSorter
from typing import Any, cast

from gateway.codec.counters import Counters, Period
from gateway.codec.decoding import Dependent, Sources, decode, exact_value
from gateway.codec.field import nearest
from gateway.codec.formula import Number
from gateway.codec.sample import SEVERITY, Sample, bad
from gateway.codec.tag import Tag


class Derivation:
    """From the tags that are `wanted` to those that must be read, and back."""

    def __init__(self, wanted: Sequence[Tag], tags: Mapping[str, Tag]) -> None:
        needed, waiting = {it.name: it for it in wanted}, [it for it in wanted if it.formula]
        uses: dict[str, Sequence[str]] = {}
        while waiting:
            tag = waiting.pop()
            uses[tag.name] = tag.inputs
            for name in tag.inputs:
                if name not in needed:
                    needed[name] = tags[name]
                    waiting += [tags[name]] * bool(tags[name].formula)
        #: The tags that have an address.
        self.to_read = [it for it in needed.values() if not it.formula]
        #: Each formula, after those that it uses.
        self.formulas = [tags[it] for it in TopologicalSorter(uses).static_order() if it in uses]
        self._dependents = {it.name: Dependent(it) for it in self.formulas if it.sources}
        self._counters = [it for it in self.to_read if it.counter]
        self._rounded = [it for it in wanted if it.round is not None]
        self._unwanted = needed.keys() - {it.name for it in wanted} if uses else ()
        #: Whether `finish` has anything to do.
        self.is_needed = bool(self.formulas or self._counters or self._rounded)

    def finish(
        self,
        samples: dict[str, Sample],
        counters: Counters,
        poll: Period | None,
        torn: Collection[str] = (),
    ) -> None:
        """The `torn` formulas have no value that could be trusted."""
        for tag in self._counters:
            samples[tag.name] = counters.check(tag, samples[tag.name], poll)
        exact: dict[str, Number] = {}  # one formula hands its result to the next unrounded
        for tag in self.formulas:
            sample = self._compute(tag, samples, exact)
            if tag.name in torn and sample["quality"] != "bad":
                sample = bad("invalid_value")
            samples[tag.name] = counters.check(tag, sample, poll) if tag.counter else sample
        for tag in self._rounded:
            samples[tag.name] = _rounded(samples[tag.name], tag.round or 0)
        for name in self._unwanted:
            del samples[name]

    def _compute(self, tag: Tag, samples: Sources, exact: dict[str, Number]) -> Sample:
        assert tag.formula
        used = {name: samples[name] for name in tag.formula.names}
        worst = max(used.values(), key=lambda it: SEVERITY[it["quality"]])
        if worst["quality"] == "bad":
            return cast(Sample, {key: it for key, it in worst.items() if key != "limit"})
        values = {name: exact.get(name) or exact_value(it["value"]) for name, it in used.items()}
        try:
            result = tag.formula.evaluate(values)
        except ArithmeticError:
            return bad("invalid_value")
        if (limits := tag.field.raw_range) and not limits[0] <= result <= limits[1]:
            return bad("invalid_value")
        if not tag.scale_sources:
            exact[tag.name] = result * tag.scale + tag.offset
        dependent = self._dependents.get(tag.name)
        sample = dependent.decode(result, samples) if dependent else decode(tag, result)
        if sample["quality"] == "good" and worst["quality"] != "good":
            return {**sample, "quality": worst["quality"], "reason": worst["reason"]}
        return sample


def _rounded(sample: Sample, places: int) -> Sample:
    """By its decimals, with halves away from zero: 2.675 gives 2.68, unlike `round`."""
    value: Any = sample["value"]
    if not isinstance(value, float) or abs(value) >= 2**53:
        return sample
    steps = nearest(Fraction(exact_value(value)) * 10**places)
    return {**sample, "value": steps / 10**places if places else steps}
