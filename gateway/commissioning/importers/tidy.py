"""A device as one would write it by hand: shared settings at the top, and no defaults."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from gateway.commissioning.writer import DeviceText, Keys

_DEFAULTS = {"table": "holding", "type": "uint16", "scale": 1, "offset": 0, "signed": False}
# From here on, `check` would ask whether an address is a reference such as 40001.
_FIRST_LIKE_A_REFERENCE = 10_000
# What each order means within one register.
_BYTES_ONLY = {"ABCD": "ABCD", "CDAB": "ABCD", "BADC": "BADC", "DCBA": "BADC"}


def tidy_device(keys: Keys, tags: Mapping[str, Keys], widths: Mapping[str, int]) -> DeviceText:
    wide = {name for name, it in tags.items() if widths[name] > 1 and it["type"] != "string"}
    order = _commonest((it["order"] for name, it in tags.items() if name in wide), "ABCD")
    interval = _commonest((it["interval"] for it in tags.values() if "interval" in it), "1s")

    shared = dict(keys)
    if any(it.get("address", 0) >= _FIRST_LIKE_A_REFERENCE for it in tags.values()):
        shared["addressing"] = "zero-based"
    if order != "ABCD":
        shared["order"] = order
    if interval != "1s":
        shared["interval"] = interval

    tidied = {}
    for name, tag in tags.items():
        tag = dict(tag)
        if widths[name] and tag.get("table") not in ("coil", "discrete"):
            tag.setdefault("order", "ABCD")
        if widths[name] == 1 and "order" in tag:  # one register has no words to swap
            tag["order"] = _BYTES_ONLY[tag["order"]]
        inherited = {"interval": interval, "order": order if name in wide else _BYTES_ONLY[order]}
        implied = _DEFAULTS | inherited | {"unit": "", "description": name}
        tidied[name] = {
            key: it for key, it in tag.items() if it is not None and it != implied.get(key)
        }
    return DeviceText(shared, tidied, writable=[n for n, it in tags.items() if "access" in it])


def _commonest(found: Iterable[Any], default: str) -> Any:
    return next((it for it, _ in Counter(found).most_common(1)), default)
