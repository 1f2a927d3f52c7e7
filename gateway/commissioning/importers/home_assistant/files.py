"""Home Assistant's YAML: `!secret`, `!include`, and the numbers of YAML 1.1."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from gateway.commissioning.importers.entry import items
from gateway.commissioning.importers.names import VariableNames
from gateway.commissioning.writer import Variable
from gateway.config.files import MAX_FILE_SIZE
from gateway.config.problems import ConfigError, Items, Place, Section
from gateway.config.yaml_reader import MAX_DEPTH, MAX_NODES, Builder, Refused, read_yaml

_MAX_FILES = 1000
_OCTAL = re.compile(r"[+-]?0[0-7]{1,20}")
_MERGE = "<<"


@dataclass(frozen=True, slots=True)
class _Include:
    tag: str
    path: str


class _Dialect(Builder):
    variables: VariableNames

    def check_tag(self, event: Any) -> None:
        if not isinstance(event, yaml.ScalarEvent):
            raise Refused("Home Assistant has no YAML tag for a list or a mapping")

    def repeated(self, key: str, first_line: int) -> str:
        if key == _MERGE:  # a mapping may have it several times, so each gets a key of its own
            return f"{_MERGE} {self._event.start_mark.index}"
        self.here().warn(f"replaces the same key on line {first_line}, as in Home Assistant")
        return key

    def scalar(self, event: yaml.ScalarEvent) -> object:
        if event.tag == "!secret":
            return _variable(self.variables.for_secret(event.value))
        if event.tag == "!env_var":
            name, _, default = event.value.partition(" ")
            usable = re.fullmatch(r"[\w.:/-]+", default)
            return _variable(re.sub(r"\W", "_", name, flags=re.ASCII), default if usable else "")
        if event.tag and event.tag.startswith("!include"):
            return _Include(event.tag, event.value)
        if not event.style and _OCTAL.fullmatch(event.value):
            return str(int(event.value, 8))
        return super().scalar(event)

    def _section(self) -> Section:
        """Joins each `<<` into one with a list. The last goes first, since it wins."""
        section, merged = super()._section(), Items()
        for key in reversed([it for it in section if it.partition(" ")[0] == _MERGE]):
            node = section.pop(key)
            merged += node if isinstance(node, Items) else [node]
        if merged:
            section[_MERGE] = merged
        return section


class Files:
    """Follows an include only when asked, so the rest of a home's files need not be there."""

    def __init__(self, names: VariableNames) -> None:
        class Dialect(_Dialect):
            variables = names

        self._dialect = Dialect
        self._files = self._bytes = self._items = 0

    def read(self, path: Path, named_at: Place) -> Place:
        """Raises `ConfigError`."""
        root = read_yaml(path, named_at, dialect=self._dialect)
        if root is None:
            raise ConfigError(named_at.findings.errors)
        return root

    def items(self, place: Place, depth: int = 0) -> list[Place]:
        """The items of a list, with each include replaced by what its files hold."""
        if depth > MAX_DEPTH:
            raise _failure(place, f"includes nested deeper than the limit of {MAX_DEPTH} levels")
        found = []
        for item in items(place):
            self._items += 1
            if self._items > MAX_NODES:
                raise _failure(item, f"more than the limit of {MAX_NODES:,} values")
            if isinstance(item.node, _Include):
                found += [it for root in self._included(item) for it in self.items(root, depth + 1)]
            else:
                found.append(item)
        return found

    def items_if_readable(self, place: Place) -> list[Place]:
        """For files that the import can do without. What is wrong in them becomes a note."""
        findings, earlier = place.findings, len(place.findings.errors)
        try:
            return self.items(place)
        except ConfigError:
            return []
        finally:
            findings.warnings += findings.errors[earlier:]
            del findings.errors[earlier:]

    def named(self, place: Place) -> list[Place]:
        """The values of a mapping, likewise."""
        if isinstance(place.node, _Include) and place.node.tag == "!include_dir_named":
            return self.items(place)
        mappings = [it for it in self.items(place) if isinstance(it.node, dict)]
        return [value for it in mappings for key in it.node for value in self.items(it / key)]

    def _included(self, place: Place) -> list[Place]:
        target = place.resolve(place.node.path)
        try:
            if place.node.tag == "!include":
                paths = [target] if target.is_file() else []
            else:
                paths = _yaml_files(target)
            self._bytes += sum(it.stat().st_size for it in paths)
        except (OSError, ValueError):
            paths = []
        if not paths:
            place.warn(f"left out: found nothing to include at {target}")
        self._files += len(paths)
        if self._files > _MAX_FILES or self._bytes > MAX_FILE_SIZE:
            limit = f"{_MAX_FILES} files or {MAX_FILE_SIZE // 2**20} MiB"
            raise _failure(place, f"includes more than the limit of {limit}")
        return [self.read(it, replace(place, node=None)) for it in paths]


def _yaml_files(folder: Path) -> list[Path]:
    def wanted(path: Path) -> bool:
        hidden = any(it.startswith(".") for it in path.relative_to(folder).parts)
        return path.is_file() and not hidden and path.name != "secrets.yaml"

    return sorted(filter(wanted, folder.rglob("*.yaml")))


def _variable(name: str, default: str = "") -> Variable:
    name = name if name.isidentifier() else f"_{name}"
    return Variable(f"${{{name}:-{default}}}" if default else f"${{{name}}}")


def _failure(place: Place, message: str) -> ConfigError:
    place.error(message)
    return ConfigError(place.findings.errors)
