"""Whether a device is there, what to ask it to find out, and what to log about it."""

import logging
from collections.abc import Sequence
from typing import Literal

from gateway.modbus.errors import ModbusError
from gateway.modbus.requests import Request
from gateway.polling.plan import Span
from gateway.polling.planner import Planner

log = logging.getLogger(__name__)

#: A device is `online` while anything of it answers, and `unknown` until its first poll has ended.
State = Literal["unknown", "online", "offline"]
#: The requests that gave no data.
Failures = list[tuple[Request, ModbusError]]

_CROSS_CHECKS = 2
_FAULT_OVER_AFTER = 30.0  # so that a noisy line is one fault, not one for each frame


class Health:
    def __init__(self, name: str, planners: Sequence[Planner] = ()) -> None:
        self._name = name
        self._planners = planners
        self.state: State = "unknown"
        #: The latest fault, while it lasts.
        self.fault: str | None = None
        #: How many requests in a row have had no valid reply, their retries aside.
        self.misses = 0
        self._last_answered: Span | None = None
        self._probes = 0  # since it went offline
        self._fault_over_at = 0.0
        self._read_apart: set[str] = set()

    def answered(self, span: Span) -> None:
        self._last_answered, self.misses = span, 0

    def missed(self) -> None:
        self.misses += 1

    def cross_checks(self, failed: Span) -> list[Span]:
        """What else to ask, to tell a request that fails alone from a device that has gone."""
        others = dict.fromkeys(filter(None, [self._last_answered, *self._likeliest(failed)]))
        return [it for it in others if it != failed][:_CROSS_CHECKS]

    def next_probe(self) -> Span:
        """What to ask an offline device.

        Every second probe repeats the request that worked last; if none ever has, the requests
        take turns. The probes between ask for single tags, since the device may come back with
        only some of its addresses.
        """
        turn, other = divmod(self._probes, 2)
        self._probes += 1
        blocks = [block for it in self._planners for block in it.plan.blocks]
        usual = self._last_answered or blocks[turn % len(blocks)].span
        others = self._likeliest(usual)
        return others[turn % len(others)] if other and others else usual

    def polled(self, failures: Failures, now: float, interval: float) -> None:
        if self.state == "offline":
            log.info("device %s is back online", self._name)
            self.fault = None
        self.state = "online"
        if failures:
            request, error = failures[0]
            fault = f"{request.meaning}: {error}"
            if self.fault is None:
                log.warning("device %s: %s", self._name, fault)
            self.fault = fault
            self._fault_over_at = max(self._fault_over_at, now + interval + _FAULT_OVER_AFTER)
        elif self.fault and now > self._fault_over_at:
            log.info("device %s: its requests succeed again", self._name)
            self.fault = None

    def reads_apart(self, formulas: Sequence[str]) -> None:
        if news := [it for it in formulas if it not in self._read_apart]:
            self._read_apart.update(news)
            log.warning(
                "device %s does not take the tags of the formula %s in one request, so they may "
                "change in between",
                *(self._name, ", ".join(news[:5])),
            )

    def lost(self, request: Request, error: ModbusError) -> None:
        self.fault = f"{request.meaning}: {error}"
        if self._planners and self._last_answered is None:
            self.fault += self._planners[0].device.station.advice(error)
        if self.state != "offline":
            log.warning("device %s is offline: %s", self._name, self.fault)
            self.state, self._probes = "offline", 0
        for planner in self._planners:
            planner.narrowing.clear_failures()

    def _likeliest(self, failed: Span) -> list[Span]:
        """All that could be asked in place of `failed`, with the likeliest to be answered first.

        That is one tag of each healthy request, from the far end, as neighbours fail together.
        Then come the other tags, and last the whole requests.
        """
        blocks = [
            (block.span in planner.narrowing.failing, block.span == failed, block)
            for planner in reversed(self._planners)
            for block in reversed(planner.plan.blocks)
        ]
        ranked = [it[2] for it in sorted(blocks, key=lambda it: it[:2])]
        spans = [block.fields[-1] for block in ranked]
        spans += [field for block in ranked for field in block.fields]
        spans += [block.span for block in ranked]
        return [it for it in dict.fromkeys(spans) if it != failed]
