"""A way in which a table may mean something else than it is read as."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, slots=True)
class Doubt:
    line: int
    path: str
    what: str
    cure: str
    stops: bool = False
    #: The changes to the mapping that are likeliest to be right. No titles remove a key.
    columns: Mapping[str, list[str]] = field(default_factory=dict)
    words: Mapping[str, dict[str, Any]] = field(default_factory=dict)
    defaults: Mapping[str, str] = field(default_factory=dict)
