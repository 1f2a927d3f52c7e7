"""Names for buses, devices, tags and variables, from any text."""

import itertools
import re
import unicodedata
from collections.abc import Container

_LONGEST = 100  # which leaves room for suffixes


def name_from(text: str, otherwise: str) -> str:
    letters = unicodedata.normalize("NFKD", text.replace("ß", "ss"))
    bare = "".join(it for it in letters if not unicodedata.combining(it))
    return re.sub(r"[^A-Za-z0-9]+", "_", bare).strip("_")[:_LONGEST] or otherwise


def unused(name: str, taken: Container[str]) -> str:
    numbered = (f"{name}_{number}" for number in itertools.count(2))
    return next(it for it in itertools.chain([name], numbered) if it not in taken)
