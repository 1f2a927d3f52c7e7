"""Wall-clock times as they appear in messages."""

import time
from functools import cache, lru_cache


def rfc3339(seconds: float) -> str:
    """UTC to the millisecond: 2026-03-01T12:00:00.123Z."""
    whole, milliseconds = divmod(int(seconds * 1000), 1000)
    return _to_the_second(whole) + _fraction(milliseconds)


@cache
def _fraction(milliseconds: int) -> str:
    return f".{milliseconds:03}Z"


@lru_cache(maxsize=2)
def _to_the_second(whole: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(whole))
