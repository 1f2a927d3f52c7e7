"""A doubt is a sign that a table may be misread. It is reported, and never changes the reading.

A table that loads must go on loading, so a new doubt about such a table may only warn.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Doubt:
    line: int
    #: The key of that line's tag. Empty if the doubt is about a column or the whole table.
    key: str
    reason: str
    cure: str
    is_error: bool = False
    #: The changes for the proposed mapping. In `columns`, an empty list removes the key.
    columns: dict[str, list[str]] = field(default_factory=dict)
    words: dict[str, dict[str, str]] = field(default_factory=dict)
    defaults: dict[str, str] = field(default_factory=dict)
