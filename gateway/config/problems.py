"""Places in a file, and what is wrong at them."""

import typing
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from gateway.suggestions import nearest_hint
from gateway.text import printable

M = TypeVar("M", bound=BaseModel)

_MAX_HINTS = 200


class Section(dict[str, Any]):
    """A mapping that knows the line of each key."""

    __slots__ = ("lines",)

    def __init__(self) -> None:
        self.lines: dict[str, int] = {}


class Items(list[Any]):
    """A list that knows the line of each item."""

    __slots__ = ("lines",)

    def __init__(self) -> None:
        self.lines: list[int] = []


@dataclass(frozen=True, slots=True)
class Problem:
    file: Path
    line: int
    path: str
    message: str
    #: Further lines, such as YAML to paste. They are indented as a device's keys are.
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        first = ": ".join(filter(None, (f"{self.file}:{self.line}", self.path, self.message)))
        return "\n    ".join(map(printable, (first, *self.notes)))


class ConfigError(Exception):
    def __init__(self, problems: Sequence[Problem]) -> None:
        self.problems = sorted(dict.fromkeys(problems), key=lambda it: (it.file, it.line))
        super().__init__("\n".join(map(str, self.problems)))


@dataclass(slots=True)
class Findings:
    errors: list[Problem] = field(default_factory=list)
    warnings: list[Problem] = field(default_factory=list)
    hints: dict[tuple[Path, str, str], str] = field(default_factory=dict)


# A place is never changed. It is not frozen because there is one for each tag, and frozen
# dataclasses are slow to create.
@dataclass(slots=True)
class Place:
    """A node of a file, with its line, at which errors and warnings can be recorded.

    `place / key` is the place of a child. If there is no such child, its `node` is None and its
    line is the parent's.
    """

    findings: Findings
    file: Path
    node: Any = None
    line: int = 1
    path: str = ""

    def __truediv__(self, key: str | int) -> "Place":
        node, line = None, self.line
        if isinstance(self.node, Section):
            name = str(key)
            if name not in self.node:
                name = next((it for it in self.node if it.lower() == name), name)
            node, line = self.node.get(name), self.node.lines.get(name, line)
        elif isinstance(self.node, Items) and isinstance(key, int) and key < len(self.node):
            node, line = self.node[key], self.node.lines[key]
        path = f"{self.path}[{key}]" if isinstance(key, int) else f"{self.path}.{key[:80]}"
        return Place(self.findings, self.file, node, line, path.removeprefix("."))

    def error(self, message: str) -> None:
        self.findings.errors.append(Problem(self.file, self.line, self.path, message))

    def warn(self, message: str) -> None:
        self.findings.warnings.append(Problem(self.file, self.line, self.path, message))

    def hint(self, word: str, known: Iterable[str]) -> str:
        """Like `nearest_hint`, but only for the first mistakes, since each searches every name."""
        hints, key = self.findings.hints, (self.file, self.path, word)
        if key not in hints and len(hints) < _MAX_HINTS:
            hints[key] = nearest_hint(word, known)
        return hints.get(key, "")

    def resolve(self, path: str) -> Path:
        """Resolves a path that this file names, relative to the file's folder."""
        return self.file.parent / path

    def validate(self, model: type[M], data: Any = None) -> M | None:
        """Validates the node, or `data` in its place. If that fails, it records the errors and
        returns None."""
        data = self.node if data is None else data
        try:
            return model.model_validate({} if data is None else data)
        except ValidationError as error:
            # Without the input, since it may be a password.
            for detail in error.errors(include_input=False, include_url=False):
                parent = place = self
                for key in detail["loc"]:
                    parent, place = place, place if key == "[key]" else place / key
                if detail["type"] == "extra_forbidden" and _is_fragment(place, str(key)):
                    # Under `mqtt` the stray text is not shown, since it may be part of a password.
                    shown = "" if parent.path.startswith("mqtt") else f" {str(key)[:40]!r}"
                    replace(parent, line=place.line).error(
                        f"has a stray entry{shown}; put a space after each ':', a point for the "
                        "decimals, and quotes round text with a comma"
                    )
                else:
                    place.error(_in_words(model, detail, place))
            return None


_WORDS = {
    "missing": "is required",
    "model_type": "must be a mapping of keys to values",
    "dict_type": "must be a mapping of keys to values",
    "list_type": "must be a list",
    "string_type": "must be text",
    "bool_type": "must be true or false",
    "bool_parsing": "must be true or false",
}


@cache
def keys_of(model: type[BaseModel]) -> tuple[str, ...]:
    return tuple(info.alias or name for name, info in model.model_fields.items())


def _is_fragment(place: Place, key: str) -> bool:
    """Whether an unknown key is what YAML makes of a missing space or an unquoted comma."""
    return place.node is None and (not key.isidentifier() or place.path.startswith("mqtt."))


def _in_words(model: type[BaseModel], detail: ErrorDetails, place: Place) -> str:
    if detail["type"] == "extra_forbidden":
        *parents, key = detail["loc"]
        for parent in parents:
            if parent in model.model_fields:
                model = _model_in(model.model_fields[str(parent)].annotation) or model
        return "unknown key" + place.hint(str(key), keys_of(model))
    message = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return _WORDS.get(detail["type"], message)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if typing.get_origin(annotation) is None and isinstance(annotation, type):
        return annotation if issubclass(annotation, BaseModel) else None
    return next(filter(None, map(_model_in, typing.get_args(annotation))), None)
