"""YAML to mappings and lists that know their lines.

Every scalar stays text, and the key that takes it decides what it means. So `off` is a fine
label, `010` is ten, and a password of `1e3` is not a number.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml
from yaml import AliasEvent, MappingEndEvent, MappingStartEvent, ScalarEvent, SequenceEndEvent

from gateway.config.files import decode_text, read_bytes
from gateway.config.problems import Items, Place, Section

MAX_DEPTH = 32
MAX_NODES = 2_000_000  # counted with aliases expanded

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # 32-bit ARM has no C loader
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_VARIABLE = re.compile(r"\$\$\{|\$\{([A-Za-z_]\w*)(?::-([^}]*))?\}", re.ASCII)
_NO_BREAK_SPACE = re.compile(r"^ *\xa0|^[^#\"'\n]*:\xa0", re.MULTILINE)
_MERGE = "<<"
_TEXT_TAG = "tag:yaml.org,2002:str"


class Refused(Exception):
    pass


def read_yaml(
    path: Path,
    named_at: Place,
    environ: Mapping[str, str] | None = None,
    dialect: "type[Builder] | None" = None,
) -> Place | None:
    """The file's root, or None if an error was recorded.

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
    try:
        builder = (dialect or Builder)(_LOADER(text).get_event, place, environ)
        return replace(place, node=builder.document())
    except Refused as error:
        builder.here().error(str(error))
    except yaml.YAMLError as error:
        line, message = _syntax_error(error, text)
        replace(place, line=line).error(f"not valid YAML: {message}")
    return None


def _syntax_error(error: yaml.YAMLError, text: str) -> tuple[int, str]:
    """The line number and a message. `str(error)` would quote the line, password and all."""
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


class Builder:
    """Builds the document from the parser's events, one by one.

    Letting PyYAML compose the whole file in C would be no quicker, would keep other threads
    waiting, and would put no limit on the depth.

    A reader of another program's files overrides `check_tag`, `scalar` and `repeated`.
    """

    def __init__(
        self, next_event: Callable[[], Any], place: Place, environ: Mapping[str, str] | None
    ) -> None:
        self._next = next_event
        self._event: Any = None  # the start of the latest node
        self._place = place
        self._environ = environ
        self._path: list[str] = []  # the current key of each open mapping, and "" for a list
        self._anchors: dict[str, tuple[Any, int, int]] = {}  # the node, its size and its depth
        self._texts: dict[str, str] = {}  # one copy of each repeated text
        self._nodes = 0
        self._deepest = 0

    def here(self) -> Place:
        path = ".".join(it[:80] for it in self._path if it)
        return replace(self._place, line=self._event.start_mark.line + 1, path=path)

    def document(self) -> Any:
        root = None
        while event := self._next():
            if isinstance(event, yaml.NodeEvent) and (node := self._node(event)) is not None:
                if root is not None:
                    raise Refused("a second YAML document; a file holds one")
                root = node
        return root

    def check_tag(self, event: Any) -> None:
        raise Refused("YAML tags are not supported; quote a value that starts with '!'")

    def repeated(self, key: str, first_line: int) -> str:
        """Returns the key under which the later value goes."""
        self.here().error(f"appears twice; first on line {first_line}")
        return key

    def scalar(self, event: ScalarEvent) -> object:
        text: str = event.value
        if text in _NULLS and not event.style:
            return None
        if "${" in text and self._environ is not None:
            return _VARIABLE.sub(self._variable, text)
        return self._texts.setdefault(text, text)

    def _node(self, event: Any, is_key: bool = False) -> Any:
        self._event, kind = event, type(event)
        if kind is AliasEvent:
            return self._alias(event)
        if event.tag and event.tag != _TEXT_TAG:
            self.check_tag(event)
        if kind is not ScalarEvent:
            return self._collection(event)
        node = self._texts.setdefault(event.value, event.value) if is_key else self.scalar(event)
        if event.anchor:
            self._anchors[event.anchor] = node, 0, 0
        return node

    def _collection(self, start: Any) -> Section | Items:
        nodes, deepest, level = self._nodes, self._deepest, len(self._path)
        self._deepest = level
        self._descend(1)
        self._path.append("")
        node = self._section() if type(start) is MappingStartEvent else self._items()
        self._path.pop()
        self._count(2 * len(node) if type(node) is Section else len(node))
        if type(node) is Section and _MERGE in node:
            _merge(node)
        if start.anchor:
            self._anchors[start.anchor] = node, self._nodes - nodes, self._deepest - level
        if deepest > self._deepest:
            self._deepest = deepest
        return node

    def _section(self) -> Section:
        """Most of a large file is bare scalars, so they are spared the call of `_node`."""
        section, path, next_event, texts = Section(), self._path, self._next, self._texts
        lines = section.lines
        while type(event := next_event()) is not MappingEndEvent:
            self._event = event
            if type(event) is ScalarEvent and not (event.tag or event.anchor):
                key = texts.setdefault(event.value, event.value)
            elif not isinstance(key := self._node(event, is_key=True), str):
                raise Refused("a key must be text; quote a value that starts with '{' or '['")
            path[-1] = key
            if key in lines:
                key = self.repeated(key, lines[key])
            lines[key] = event.start_mark.line + 1
            self._event = event = next_event()
            bare = type(event) is ScalarEvent and not (event.tag or event.anchor)
            section[key] = self.scalar(event) if bare else self._node(event)
            path[-1] = ""
        return section

    def _items(self) -> Items:
        items = Items()
        while type(event := self._next()) is not SequenceEndEvent:
            items.lines.append(event.start_mark.line + 1)
            items.append(self._node(event))
        return items

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise Refused("an alias of no earlier anchor; quote a value that starts with '*'")
        node, size, depth = self._anchors[event.anchor]
        self._count(size)
        self._descend(depth)
        return node

    def _count(self, nodes: int) -> None:
        self._nodes += nodes
        if self._nodes > MAX_NODES:
            limit = f"more than the limit of {MAX_NODES:,} values, with aliases expanded"
            raise Refused(limit)

    def _descend(self, levels: int) -> None:
        if (depth := len(self._path) + levels) > self._deepest:
            self._deepest = depth
            if depth > MAX_DEPTH:
                raise Refused(f"nested deeper than the limit of {MAX_DEPTH} levels")

    def _variable(self, match: re.Match[str]) -> str:
        assert self._environ is not None
        name, default = match.groups()
        if name is None:
            return "${"
        if name not in self._environ and default is None:
            self.here().error(f"the environment variable {name} is not set")
        return self._environ.get(name) or default or ""


def _merge(section: Section) -> None:
    merged = section.pop(_MERGE)
    for other in merged if isinstance(merged, Items) else [merged]:
        if not isinstance(other, Section):
            raise Refused("'<<' takes a mapping or a list of mappings")
        for key in other:
            if key not in section:
                section[key], section.lines[key] = other[key], other.lines[key]
