"""A value as another program gives it: a tag's keys, and a formula where keys are not enough."""

from dataclasses import dataclass, field, replace

from gateway.commissioning.writer import Keys, number_text

_READING_KEYS = ("table", "address", "type", "order", "bits", "signed", "invalid")
_SCALING_KEYS = ("scale", "offset")
# IEEE 754 binary16. The last term divides by zero for NaN and infinity, which makes them bad.
_FLOAT16 = (
    "(1 - 2 * ({x} >> 15)) * (({x} & 1023) + 1024 * ({x} >> 10 & 31 > 0))"
    " * 2 ** (max({x} >> 10 & 31, 1) - 25) / ({x} >> 10 & 31 < 31)"
)


@dataclass(frozen=True, slots=True)
class Value:
    keys: Keys
    #: In it, `{x}` stands for an internal tag that reads the register.
    formula: str | None = None
    #: The keys of that internal tag.
    source: Keys = field(default_factory=dict)

    @classmethod
    def of(cls, keys: Keys) -> "Value":
        """Its `type` may be `float16`, which tags do not have."""
        if keys.get("type") != "float16":
            return cls(keys)
        source, rest = _split(keys | {"type": "uint16"}, _READING_KEYS)
        return cls(rest, _FLOAT16, source)

    def having(self, **keys: object) -> "Value":
        return replace(self, keys=self.keys | keys)

    def then(self, step: str) -> "Value":
        """Adds a step to the formula. In `step`, `{x}` stands for the scaled value so far."""
        taken, rest = _split(self.keys, _READING_KEYS + _SCALING_KEYS)
        if not self.formula:
            return Value(rest, step, taken)
        so_far = f"({self.formula})"
        if taken.get("scale", 1) != 1 or taken.get("offset"):
            scale, offset = number_text(taken["scale"]), number_text(taken.get("offset", 0))
            so_far = f"({so_far} * {scale} + {offset})"
        return Value(rest, step.format(x=so_far), self.source)

    def tags(self, name: str, source_name: str) -> dict[str, Keys]:
        if not self.formula:
            return {name: self.keys}
        quoted = source_name if source_name.isidentifier() else f"`{source_name}`"
        return {
            source_name: self.source | {"internal": True},
            name: {"formula": self.formula.format(x=quoted)} | self.keys,
        }


def _split(keys: Keys, names: tuple[str, ...]) -> tuple[Keys, Keys]:
    named = {key: it for key, it in keys.items() if key in names}
    return named, {key: it for key, it in keys.items() if key not in named}
