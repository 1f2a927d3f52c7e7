"""The SunSpec Alliance's model definitions, as the pysunspec2 package ships them."""

import json
from importlib import resources
from typing import Any

from gateway.commissioning.importers.result import ImportFailed

#: A group or a point, with the keys of the SunSpec Device Information Model Specification.
Definition = dict[str, Any]


class Definitions:
    def __init__(self) -> None:
        try:
            self._folder = resources.files("sunspec2") / "models" / "json"
        except ModuleNotFoundError:
            raise ImportFailed(
                "the SunSpec models need an extra; in the source folder: pip install '.[sunspec]'"
            ) from None

    def find(self, model_id: int) -> Definition | None:
        """The model's outermost group."""
        file = self._folder / f"model_{model_id}.json"
        return json.loads(file.read_bytes())["group"] if file.is_file() else None


def count_names(group: Definition) -> set[str]:
    """The points that tell how often the groups within repeat."""
    inner = group.get("groups", [])
    named = {it["count"] for it in inner if isinstance(it.get("count"), str)}
    return named.union(*map(count_names, inner))
