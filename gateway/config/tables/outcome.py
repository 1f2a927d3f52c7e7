"""The result of reading a table: its tags and its problems, with similar problems grouped."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby

from gateway.codec.tag import Tag
from gateway.config.problems import Findings, Place, Problem
from gateway.config.tables.entries import Entry
from gateway.config.tables.names import names_of
from gateway.config.tags import Draft
from gateway.text import printable

_RUNS_SHOWN = 8
_QUOTES_AND_NUMBERS = re.compile(r"""'[^']*'|"[^"]*"|(?<![a-z\d])\d[\d.,]*""")
_WORD_KEYS = ("type", "table", "order", "access", "scale", "offset", "min", "max")


@dataclass(slots=True)
class TagTable:
    """Whether a row is good shows only when its tag is built, so `report` comes after that."""

    #: In the table's file, with the configuration's findings.
    place: Place
    sheet: str = ""
    skips: bool = False
    drafts: dict[str, Draft] = field(default_factory=dict)
    #: What is found in the rows, and in the table as a whole.
    row_findings: Findings = field(default_factory=Findings)
    table_findings: Findings = field(default_factory=Findings)
    #: Whether the advice has a better mapping to show, even if the table loads.
    has_proposal: bool = False
    #: The lines that follow the last problem. They take a while to make.
    advice: Callable[[], Iterable[str]] = tuple
    #: The name of the tag on each line.
    names: dict[int, str] = field(default_factory=dict)
    _entries: dict[int, Entry] = field(default_factory=dict)

    def add(self, entries: list[Entry], *, warn_of_repeats: bool = False) -> None:
        self._entries = {entry.row.number: entry for entry in entries}
        named = [entry for entry in entries if entry.name]
        texts = Counter(entry.name for entry in named)
        found = names_of([(entry.name, entry.keys) for entry in named])
        self.names = {entry.row.number: name for entry, name in zip(named, found, strict=True)}
        for line, entry in self._entries.items():
            name = self.names.get(line, "")
            place = Place(self.row_findings, self.place.file, line=line, path=name)
            for key, message in entry.faults:
                (place / key if key else place).error(message)
            for key, message in entry.warnings:
                (place / key).warn(message)
            if entry.faults:
                continue
            if first := self.drafts.get(name):
                place.error(f"appears twice; first in row {first.place.line}")
                continue
            if warn_of_repeats and texts[entry.name] > 1:
                place.warn(f"{entry.name[:40]!r} names several rows, so each has its address added")
            if name != "_".join(entry.name.split()) and "address" in entry.keys:
                entry.keys.setdefault("description", printable(" ".join(entry.name.split())))
            self.drafts[name] = Draft(entry.keys, place)

    def skip_bad_rows(self, tags: Mapping[str, Tag | None]) -> bool:
        """Whether any were left out, so that `tags` have to be built again without them."""
        lines = {it.line for it in self.row_findings.errors} if self.skips else set()
        bad = [name for name, it in self.drafts.items() if it.place.line in lines]
        users = defaultdict(list)
        for user, tag in tags.items() if bad else ():
            for source in (*tag.sources, *tag.inputs) if tag else ():
                users[source].append(user)
        for name in bad:
            del self.drafts[name]
        for name in bad:  # which grows by the rows that depend on it
            for user in users[name]:
                if draft := self.drafts.pop(user, None):
                    draft.place.error(f"depends on {name!r}, which is skipped")
                    bad.append(user)
        return bool(bad)

    def report(self) -> None:
        errors, warnings = self.table_findings.errors, self.table_findings.warnings
        warnings += self._grouped(self.row_findings.warnings)
        if not self.skips or not self.drafts:
            errors += self._grouped(self.row_findings.errors)
        elif count := len({it.line for it in self.row_findings.errors}):
            summary = f"{count} of {len(self._entries)} rows are skipped, and the rest are used"
            warnings.append(Problem(self.place.file, self.place.line, "", summary))
            grouped = self._grouped(self.row_findings.errors, most=None)
            warnings += (replace(it, message=f"skipped: {it.message}") for it in grouped)
        if self.sheet:
            for problems in (errors, warnings):
                problems[:] = [
                    replace(it, message=f"{it.message} (sheet {self.sheet!r})") for it in problems
                ]
        errors.sort(key=lambda it: it.line)
        if last := errors or (warnings if self.has_proposal else None):
            last[-1] = replace(last[-1], notes=tuple(self.advice()))
        self.place.findings.errors += errors
        self.place.findings.warnings += warnings

    def _grouped(self, problems: list[Problem], most: int | None = _RUNS_SHOWN) -> list[Problem]:
        alike: dict[tuple[str, str], list[Problem]] = defaultdict(list)
        for found in sorted(dict.fromkeys(problems), key=lambda it: it.line):
            key = found.path.rpartition(".")[2] if "." in found.path else ""
            problem = self._with_cell(found, key)
            alike[key, _QUOTES_AND_NUMBERS.sub("", problem.message)].append(problem)
        grouped = []
        for first, *others in alike.values():
            rows = f"{len(others)} more row{'s' * (len(others) > 1)}"
            likewise = f"; likewise in {rows}: {_runs([it.line for it in others], most)}"
            grouped.append(replace(first, message=first.message + likewise) if others else first)
        return grouped

    def _with_cell(self, problem: Problem, key: str) -> Problem:
        """The cell in place of the nearest word: uint32 is near uint32sw, but means otherwise."""
        entry = self._entries.get(problem.line)
        cell = entry.cells.get(key) if entry and key in _WORD_KEYS else None
        if not cell or not problem.message.startswith("must be"):
            return problem
        rule = problem.message.partition("; did you mean")[0]
        return replace(problem, message=f"{rule}, not {cell.text[:40]!r}")


def _runs(lines: list[int], most: int | None) -> str:
    """4, 5, 6, 9 as '4-6, 9'."""
    runs = []
    for _, pairs in groupby(enumerate(lines), key=lambda it: it[1] - it[0]):
        first, *rest = (line for _, line in pairs)
        runs.append(f"{first}-{rest[-1]}" if rest else str(first))
    return ", ".join(runs[:most]) + ", ..." * (len(runs) > (most or len(runs)))
