"""YAML to mappings and lists that know their lines.

Every scalar stays text, and the key that takes it decides what it means. So `off` is a fine
label, `010` is ten, and a password of `1e3` is not a number.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from gateway.config.files import decode_text, read_bytes
from gateway.config.problems import Items, Place, Section

MAX_DEPTH = 32
MAX_NODES = 2_000_000  # counted with aliases expanded

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # 32-bit ARM has no C loader
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_VARIABLE = re.compile(r"\$\$\{|\$\{([A-Za-z_]\w*)(?::-([^}]*))?\}", re.ASCII)
_NO_BREAK_SPACE = re.compile(r"^ *\xa0|^[^#\"'\n]*:\xa0", re.MULTILINE)
_MERGE = "<<"


class Refused(Exception):
    pass


def read_yaml(
    path: Path,
    named_at: Place,
    environ: Mapping[str, str] | None = None,
    dialect: "type[Builder] | None" = None,
) -> Place | None:
    """The file's root, or None once it is recorded why there is none.

    With `environ`, `${NAME}` and `${NAME:-default}` are replaced in every value.
    """
    place = Place(named_at.findings, path)
    data = read_bytes(path, named_at)
    text = None if data is None else decode_text(data, place)
    if text is None:
        return None
    if "\xa0" in text and (found := _NO_BREAK_SPACE.search(text)):
        here = replace(place, line=text.count("\n", 0, found.start()) + 1)
        here.error("a no-break space, as pasted from a web page; type an ordinary one")
        return None
    builder = (dialect or Builder)(place, environ)
    try:
        for event in yaml.parse(text, Loader=_LOADER):
            builder.take(event)
    except Refused as error:
        builder.here().error(str(error))
    except yaml.YAMLError as error:
        line, message = _syntax_error(error, text)
        replace(place, line=line).error(f"not valid YAML: {message}")
    else:
        return replace(place, node=builder.root)
    return None


def _syntax_error(error: yaml.YAMLError, text: str) -> tuple[int, str]:
    """Not `str(error)`, which quotes the line and with it any password."""
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        control = re.search(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ufffe\uffff]", text)
        return text.count("\n", 0, control.start() if control else 0) + 1, "a control character"
    mark = error.problem_mark
    source = "".join(text.split("\n")[mark.line : mark.line + 1])
    message = str(error.problem)
    if "\t" in source[: mark.column + 1]:
        message = "a tab; indent with spaces"
    elif source.startswith("```"):
        message = "a Markdown fence; delete this line"
    elif "${" in source and "flow" in str(error.context):
        message = 'inside { } or [ ], a variable needs quotes: "${NAME}"'
    elif error.context_mark and error.context_mark.line != mark.line:
        message += f", {error.context} from line {error.context_mark.line + 1}"
    return mark.line + 1, message


@dataclass(slots=True)
class _Open:
    """A mapping or list whose end has not come yet."""

    node: Section | Items
    anchor: str | None
    line: int
    nodes_before: int
    depth: int = 1
    key: str | None = None
    key_line: int = 0


class Builder:
    """A reader of another program's files overrides `check_tag`, `scalar` and `repeated`."""

    def __init__(self, place: Place, environ: Mapping[str, str] | None) -> None:
        self.root: Any = None
        self._place = place
        self._environ = environ
        self._open: list[_Open] = []
        self._anchors: dict[str, tuple[Any, int, int]] = {}  # the node, its size and its depth
        self._texts: dict[str, str] = {}
        self._nodes = 0
        self._line = 1

    def here(self) -> Place:
        path = ".".join(it.key[:80] for it in self._open if it.key)
        return replace(self._place, line=self._line, path=path)

    def take(self, event: Any) -> None:
        self._line = event.start_mark.line + 1
        if getattr(event, "tag", None) not in (None, "tag:yaml.org,2002:str"):
            self.check_tag(event)
        if isinstance(event, yaml.ScalarEvent):
            self._grow(1, 0)
            self._finish(self.scalar(event), event.anchor, 1, 0, self._line)
        elif isinstance(event, yaml.CollectionStartEvent):
            node = Section() if isinstance(event, yaml.MappingStartEvent) else Items()
            self._grow(1, 1)
            self._open.append(_Open(node, event.anchor, self._line, self._nodes - 1))
        elif isinstance(event, yaml.CollectionEndEvent):
            done = self._open.pop()
            if isinstance(done.node, Section) and _MERGE in done.node:
                _merge(done.node)
            size = self._nodes - done.nodes_before
            self._finish(done.node, done.anchor, size, done.depth, done.line)
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise Refused("an alias of no earlier anchor; quote a value that starts with '*'")
            node, size, depth = self._anchors[event.anchor]
            self._grow(size, depth)
            self._finish(node, None, size, depth, self._line)

    def _grow(self, nodes: int, depth: int) -> None:
        self._nodes += nodes
        if self._nodes > MAX_NODES:
            raise Refused(f"more than the limit of {MAX_NODES:,} values, with aliases expanded")
        if len(self._open) + depth > MAX_DEPTH:
            raise Refused(f"nested deeper than the limit of {MAX_DEPTH} levels")

    def check_tag(self, event: Any) -> None:
        raise Refused("YAML tags are not supported; quote a value that starts with '!'")

    def repeated(self, first_line: int) -> None:
        self.here().error(f"appears twice; first on line {first_line}")

    def scalar(self, event: yaml.ScalarEvent) -> object:
        text = self._texts.setdefault(event.value, event.value)  # one copy of each repeated key
        parent = self._open[-1] if self._open else None
        if parent and isinstance(parent.node, Section) and parent.key is None:
            return text
        if text in _NULLS and not event.style:
            return None
        if self._environ is not None and "${" in text:
            return _VARIABLE.sub(self._variable, text)
        return text

    def _variable(self, match: re.Match[str]) -> str:
        assert self._environ is not None
        name, default = match.groups()
        if name is None:
            return "${"
        if name not in self._environ and default is None:
            self.here().error(f"the environment variable {name} is not set")
        return self._environ.get(name) or default or ""

    def _finish(self, node: Any, anchor: str | None, size: int, depth: int, line: int) -> None:
        if anchor:
            self._anchors[anchor] = node, size, depth
        if not self._open:
            if self.root is not None and node is not None:
                raise Refused("a second YAML document; a file holds one")
            self.root = self.root if node is None else node
            return
        parent = self._open[-1]
        parent.depth = max(parent.depth, depth + 1)
        if isinstance(parent.node, Items):
            parent.node.append(node)
            parent.node.lines.append(line)
        elif parent.key is not None:
            parent.node[parent.key] = node
            parent.node.lines[parent.key] = parent.key_line
            parent.key = None
        elif not isinstance(node, str):
            raise Refused("a key must be text; quote a value that starts with '{' or '['")
        else:
            parent.key, parent.key_line = node, line
            if node in parent.node:
                self.repeated(parent.node.lines[node])


def _merge(section: Section) -> None:
    merged = section.pop(_MERGE)
    for other in merged if isinstance(merged, Items) else [merged]:
        if not isinstance(other, Section):
            raise Refused("'<<' takes a mapping or a list of mappings")
        for key in other:
            if key not in section:
                section[key], section.lines[key] = other[key], other.lines[key]
