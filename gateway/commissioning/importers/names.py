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


class VariableNames:
    """Environment variables for what a file does not say. No two things share one."""

    def __init__(self) -> None:
        #: By name, what each stands for.
        self.meanings: dict[str, str] = {}
        self._names: dict[str, str] = {}

    def for_secret(self, secret: str) -> str:
        if secret not in self._names:
            self._names[secret] = self.new(name_from(secret, "secret"), f"the secret {secret}")
        return self._names[secret]

    def new(self, wanted: str, meaning: str) -> str:
        name = unused(re.sub(r"^(?=\d)", "_", wanted.upper()), self.meanings)
        self.meanings[name] = meaning
        return name


def unused(name: str, taken: Container[str]) -> str:
    numbered = (f"{name}_{number}" for number in itertools.count(2))
    return next(it for it in itertools.chain([name], numbered) if it not in taken)
