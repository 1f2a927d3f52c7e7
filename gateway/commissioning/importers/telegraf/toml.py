"""Telegraf's TOML to mappings and lists that know their lines. Every scalar stays text.

`tomllib` gives no lines, and refuses what Telegraf takes: inline tables over several lines or with
a comma at the end, and a `${VARIABLE}` without quotes.
"""

import re
import tomllib
from dataclasses import replace
from typing import Any

from gateway.commissioning.writer import Variable
from gateway.config.files import decode_text, read_bytes
from gateway.config.problems import ConfigError, Items, Place, Section
from gateway.config.yaml_reader import MAX_DEPTH, MAX_NODES

_BLANK = re.compile(r"(?:\s+|#.*)*+")
_STRING = re.compile(
    r'"""(?:[^\\]|\\.)*?"{3,5}|' r"'''.*?'{3,5}|" r'"(?:[^"\\\n]|\\.)*+"|' r"'[^'\n]*'", re.DOTALL
)
_BARE_KEY = re.compile(r"[\w-]+")
_BARE_VALUE = re.compile(r"\$\{[^}\n]*\}|\d{4}-\d\d-\d\d \d[\w:.+-]*|[\w$:.+-]+")
_END_OF_LINE = re.compile(r"[^\S\n]*(?:#|\n|\Z)")
_VARIABLE = re.compile(
    r"\$([A-Za-z_]\w*)|\$\{([A-Za-z_]\w*)(?::?-([\w.:/-]*)|:?\?[^}]*)?\}", re.ASCII
)


def read_toml(root: Place) -> Place:
    """Raises `ConfigError`."""
    data = read_bytes(root.file, root)
    text = None if data is None else decode_text(data, root)
    if text is not None:
        parser = _Parser(text)
        try:
            return replace(root, node=parser.document())
        except ValueError as error:
            replace(root, line=parser.line).error(f"not a Telegraf file in TOML: {error}")
    raise ConfigError(root.findings.errors)


class _Parser:
    """Its messages quote nothing, since the file may hold passwords."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._at = 0
        self._nodes = 0
        self.line = 1

    def document(self) -> Section:
        root = table = Section()
        depth = 0
        while self._match(_BLANK) is not None and self._at < len(self._text):
            if self._skip("["):
                repeats = self._skip("[")
                path = self._key()
                table, depth = self._table(root, path, repeats), len(path)
                self._expect("]]" if repeats else "]")
            else:
                self._pair(table, depth)
            if not _END_OF_LINE.match(self._text, self._at):
                raise ValueError("expected the end of the line")
        return root

    def _table(self, table: Section, path: list[str], repeats: bool = False) -> Section:
        for number, key in enumerate(path, 1):
            adds_one = repeats and number == len(path)
            if key not in table:
                self._count(number)
                table[key], table.lines[key] = Items() if adds_one else Section(), self.line
            node = table[key]
            if adds_one:
                if not isinstance(node, Items):
                    raise ValueError("this name is taken by a value or a single table")
                node.append(Section())
                node.lines.append(self.line)
            table = node[-1] if isinstance(node, Items) and node else node
            if not isinstance(table, Section):
                raise ValueError("this name is taken by a value")
        return table

    def _pair(self, table: Section, depth: int) -> None:
        *path, key = self._key()
        table = self._table(table, path)
        if key in table:
            raise ValueError(f"this key appears twice; first on line {table.lines[key]}")
        table.lines[key] = self.line
        self._expect("=")
        table[key] = self._value(depth + len(path) + 1)

    def _key(self) -> list[str]:
        path: list[str] = []
        while not path or self._skip("."):
            self._match(_BLANK)
            if (part := self._match(_BARE_KEY) or self._string()) is None:
                raise ValueError("expected a key or a [section]")
            path.append(part)
        return path

    def _value(self, depth: int) -> Any:
        self._count(depth)
        if self._skip("["):
            found = Items()
            while not self._ends("]", bool(found)):
                found.lines.append(self.line)
                found.append(self._value(depth + 1))
            return found
        if self._skip("{"):
            table = Section()
            while not self._ends("}", bool(table)):
                self._pair(table, depth)
            return table
        if (text := self._match(_BARE_VALUE) or self._string()) is None:
            raise ValueError("expected a value")
        return _with_variables(text)

    def _ends(self, bracket: str, after_item: bool) -> bool:
        if after_item and not self._skip(","):
            self._expect(bracket)
            return True
        return self._skip(bracket)

    def _string(self) -> str | None:
        if (quoted := self._match(_STRING)) is None:
            return None
        try:
            return str(tomllib.loads(f"text = {quoted}")["text"]) if quoted[1:-1] else ""
        except tomllib.TOMLDecodeError:
            raise ValueError("this text has a wrong escape or a control character") from None

    def _count(self, depth: int) -> None:
        self._nodes += 1
        if self._nodes > MAX_NODES:
            raise ValueError(f"more than the limit of {MAX_NODES:,} values")
        if depth > MAX_DEPTH:
            raise ValueError(f"nested deeper than the limit of {MAX_DEPTH} levels")

    def _expect(self, sign: str) -> None:
        if not self._skip(sign):
            raise ValueError(f"expected {sign!r}")

    def _skip(self, sign: str) -> bool:
        self._match(_BLANK)
        found = self._text.startswith(sign, self._at)
        self._at += len(sign) * found
        return found

    def _match(self, pattern: re.Pattern[str]) -> str | None:
        if not (match := pattern.match(self._text, self._at)):
            return None
        self._at = match.end()
        self.line += match[0].count("\n")
        return match[0]


def _with_variables(text: str) -> str | Variable:
    """Telegraf's ways to name a variable, in our one way."""
    spelled, count = _VARIABLE.subn(
        lambda it: "${" + (it[1] or it[2]) + (f":-{it[3]}" if it[3] else "") + "}", text
    )
    return Variable(spelled) if count else text
