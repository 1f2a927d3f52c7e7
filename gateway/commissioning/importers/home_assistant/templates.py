"""What a template number or select says of the values that it writes, without running Jinja."""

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
