"""Counting and logging messages that will never arrive."""

import logging
import math
from collections import Counter
from collections.abc import Callable

log = logging.getLogger(__name__)

_LOG_EVERY = 600.0


class Losses:
    """Each cause is logged the first time, and then at most every ten minutes. `log_total`
    reports the losses since."""

    def __init__(self, name: str, clock: Callable[[], float]) -> None:
        self._name = name
        self._clock = clock
        self.by_cause: Counter[str] = Counter()
        self._logged: Counter[str] = Counter()
        self._quiet_until: dict[str, float] = {}

    @property
    def count(self) -> int:
        return self.by_cause.total()

    def add(self, count: int, cause: str, message: str | None = None) -> None:
        if not count:
            return
        self.by_cause[cause] += count
        if self._clock() >= self._quiet_until.get(cause, -math.inf):
            self._note_logged(cause)
            message = message or f"dropping messages, since {cause}"
            log.error("%s: %s (%d so far)", self._name, message, self.by_cause[cause])

    def log_total(self, *, final: bool = False) -> None:
        unlogged = self.by_cause - self._logged
        if unlogged and (final or all(self._clock() >= self._quiet_until[it] for it in unlogged)):
            for cause in unlogged:
                self._note_logged(cause)
            log.error("%s: %d messages have been dropped in all", self._name, self.count)

    def _note_logged(self, cause: str) -> None:
        self._logged[cause] = self.by_cause[cause]
        self._quiet_until[cause] = self._clock() + _LOG_EVERY
