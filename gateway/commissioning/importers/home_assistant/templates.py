"""What a template says of the values that it writes, without running Jinja."""

import contextlib
import re

from gateway.commissioning.importers.entry import Entry, Unfit
from gateway.commissioning.writer import Keys

# A template that shows a sensor's value as it is.
_MIRROR = re.compile(
    r"\{\{\s*states\(\s*['\"]sensor\.(\w+)['\"]\s*\)\s*(\|\s*(int|float)(\(\d*\))?\s*)?\}\}"
)
# One that looks the chosen option up in a mapping.
_LOOKUP = re.compile(
    r"\{\{\s*(\w+)(?:\[option\]|\.get\(option\b[^|]*\))\s*(?:\|\s*int\s*)?\}\}", re.ASCII
)
_STATEMENT_OR_COMMENT = re.compile(r"\{[%#](?:(?!\{[%#]).)*?[%#]\}", re.DOTALL)


def list_length(written: object) -> int | None:
    """Of a list, or of the one that a template such as `{{ [high, low] }}` gives. Else None."""
    if isinstance(written, list):
        return len(written)
    for part in _STATEMENT_OR_COMMENT.split(str(written)):
        if not (text := part.strip("{}- \n")).startswith("["):
            continue
        depth, length = 0, 1
        for at, character in enumerate(text):
            depth += (character in "([") - (character in ")]")
            length += character == "," and depth == 1
            if depth == 0:
                filters = text[at + 1 :]  # `[x, 100] | min` is one value
                return length if not filters or filters.endswith("list") else None
    return None


def number_limits(number: Entry, tag: str) -> Keys:
    """They are in the tag's units only if the number shows that tag as it is."""
    mirror = _MIRROR.fullmatch(str(number.take("state")).strip())
    limits = {}
    if mirror and mirror[1] == tag:
        for key, default in (("min", 0), ("max", 100)):
            with contextlib.suppress(Unfit):  # a limit may be a template too
                limits[key] = number.number(key, default)
    return limits


def select_labels(select: Entry, written: object) -> Keys:
    lookup = _LOOKUP.fullmatch(str(written).strip())
    with contextlib.suppress(Unfit):
        options = select.child("variables").child(lookup[1]) if lookup else None
        if options and (labels := {options.integer(it): it for it in options}):
            return {"enum": labels}
    return {}
