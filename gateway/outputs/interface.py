"""What outputs get from the polling side, and what they must do in return."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, Self

from gateway.bus import Exchange
from gateway.commands.command import Command, Result
from gateway.commands.shared import Client
from gateway.modbus.framing import Frame
from gateway.plant import Device
from gateway.polling.health import Health
from gateway.polling.report import Report


class Gateway(Protocol):
    """The running gateway, as an output sees it."""

    def submit(self, command: Command) -> asyncio.Future[Result]:
        """The one command path, with all the write rules. The future is not to be cancelled."""

    def relay(
        self, bus: str, client: Client, frame: Frame, arrived: float
    ) -> asyncio.Future[bytes | None]:
        """Pass on a request from a client of a shared bus. The future gets the reply's PDU."""

    def republish(self) -> None:
        """Have each tag count as news at its next poll."""

    def stats(self) -> dict[str, Any]:
        """`buses`, and whatever the outputs add."""

    def health(self) -> Mapping[str, Health]:
        """By device."""

    def exchanges(self) -> Mapping[str, Sequence[Exchange]]:
        """The latest, by bus."""

    def stalled(self) -> list[str]:
        """The buses that have work and are making no progress. A dead device is no stall."""


class Output(Protocol):
    def take_over(self, predecessor: Self) -> None:
        """Called first, if a reload has it replace another of its kind."""

    def prepare(self, devices: Mapping[str, Device]) -> None:
        """Called in a thread ahead of a reload, to do what would make `configure` slow. The output
        is running meanwhile, and the reload may never come."""

    def configure(self, devices: Mapping[str, Device]) -> None:
        """Called before the first report, and again after each reload."""

    def report(self, report: Report) -> None:
        """Must be quick, since the bus waits for it. It may come before `run`."""

    def stats(self) -> dict[str, Any]: ...

    async def run(self) -> None:
        """Returns soon after `stop`. What it has not delivered stays in its outbox."""

    def stop(self) -> None: ...
