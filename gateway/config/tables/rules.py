"""A mapping, checked and made ready for reading rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gateway.config.problems import Place
from gateway.config.tables.cells import cell_keys
from gateway.config.tables.derived import Keys
from gateway.config.tables.mapping import (
    COLUMN_KEYS,
    TABLE_ONLY_KEYS,
    UNDECIDED,
    Columns,
    TableSpec,
)
from gateway.config.tables.rows import Cell
from gateway.config.tables.words import plain
from gateway.config.tag_spec import TagSpec
from gateway.config.values import number
from gateway.suggestions import nearest_hint

_SPELT_AS_CELLS = ("type", "table", "order", "access", "scale", "divisor")


@dataclass(frozen=True, slots=True)
class Rules:
    columns: Columns
    #: By key and `plain` cell, the keys that the cell stands for.
    words: dict[str, dict[str, Keys]]
    defaults: Keys

    def meaning(self, key: str, text: str) -> Keys | None:
        return self.words[key].get(plain(text)) if key in self.words else None


def read_rules(spec: TableSpec, place: Place) -> Rules | None:
    """None once the mapping's mistakes are recorded."""
    errors = len(place.findings.errors)
    for section, keys in (("columns", spec.columns or {}), ("words", spec.words)):
        for key in keys:
            if key == UNDECIDED:
                (place / section).error(
                    "put the key that the column gives for the ?, with its cells in `words` if "
                    "need be; take it out only if the column changes no value"
                )
            elif key.lower() not in COLUMN_KEYS:
                hint = nearest_hint(key, COLUMN_KEYS)
                (place / section / key).error(f"unknown key, where ours goes before the ':'{hint}")
    if spec.columns is not None and "name" not in spec.columns:
        (place / "columns").error("needs `name`; any column of text will do")
    words: dict[str, dict[str, Keys]] = {}
    for key, meanings in spec.words.items():
        found = words.setdefault(key.lower(), {})
        for cell, meaning in meanings.items():
            here = place / "words" / key / cell
            keys = _meaning(key.lower(), meaning, here)
            if found.setdefault(plain(cell), keys) != keys:
                here.error("appears twice, since letter case and spaces do not count")
    rules = Rules(spec.columns or {}, words, _checked(spec.defaults, place / "defaults"))
    return rules if len(place.findings.errors) == errors else None


def _meaning(key: str, meaning: object, place: Place) -> Keys:
    if isinstance(meaning, dict):
        return _checked(meaning, place)
    if not meaning:
        return {}
    if key == "name" or not isinstance(meaning, str):
        return _checked({key: meaning}, place)
    try:
        return _checked(cell_keys(key, Cell(meaning), "."), place)
    except ValueError as error:
        place.error(str(error))
        return {}


def _checked(given: Mapping[str, Any], place: Place) -> Keys:
    """A tag's keys, spelt as cells give them so that the two can be compared."""
    keys = {key.lower(): value for key, value in given.items() if value is not None}
    for key, value in list(keys.items()):
        try:
            if key in _SPELT_AS_CELLS and isinstance(value, str):
                keys |= cell_keys(key, Cell(value), ".")
            if key in TABLE_ONLY_KEYS:
                number(keys[key])
        except ValueError as error:
            (place / key).error(str(error))
            del keys[key]
    own = {key: it for key, it in keys.items() if key not in (*TABLE_ONLY_KEYS, "bit_count")}
    if isinstance(own.get("name"), str):
        del own["name"]
    place.validate(TagSpec, own)
    return keys
