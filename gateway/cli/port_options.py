"""The options that describe a port, for the commands that work without a configuration file."""

import itertools
import logging
import os
import re
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, TypeVar, get_args

import click
from click.core import ParameterSource

from gateway.cli.loop import run_loop
from gateway.codec.field import Table
from gateway.commissioning.contact import PortFault
from gateway.config import values
from gateway.modbus.framing import Framing
from gateway.plant import Bus, Parity, SerialLine, UdpAddress
from gateway.text import printable

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_SERIAL_OPTIONS = ("baud", "parity", "data_bits", "stop_bits", "rs485")


class Parsed(click.ParamType[Any]):
    """An option's value, which `parse` reads just as it would in a configuration file."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(f"{printable(value)}: {error}", param, ctx)


def whole_number(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not low <= (number := values.integer(text)) <= high:
            raise ValueError(f"must be from {low} to {high}")
        return number

    return parse


def _parity(text: str) -> str:
    for parity in get_args(Parity):
        if text.strip().lower() in (parity, parity[0]):
            return str(parity)
    raise ValueError("must be none, even or odd")


def _timeout(text: str) -> float:
    if not 0.001 <= (seconds := values.duration(text)) <= 60:
        raise ValueError("must be from 1ms to 60s")
    return seconds


def port_options(*, several: bool, timeout: str) -> Callable[[F], F]:
    """Adds PORT and its options to a command. With `several`, --baud and --parity take lists.

    The command passes all of them but --timeout on to `buses`.
    """

    def setting(name: str, parse: Callable[[str], Any]) -> Parsed:
        if several:
            return Parsed(f"{name},...", lambda text: [*dict.fromkeys(map(parse, text.split(",")))])
        return Parsed(name, lambda text: [parse(text)])

    def option(*names: str, **more: Any) -> Callable[[F], F]:
        return click.option(*names, show_default=True, **more)

    duration = Parsed("duration", values.duration)
    decorators: list[Callable[[F], F]] = [
        click.argument("port"),
        option("--baud", type=setting("rate", whole_number(50, 12_000_000)), default="9600"),
        option("--parity", type=setting("parity", _parity), default="none", help="Or even, odd."),
        option("--data-bits", type=click.Choice([7, 8]), default=8),
        option("--stop-bits", type=click.Choice([1, 2]), default=1),
        option(
            "--framing",
            type=click.Choice(get_args(Framing), case_sensitive=False),
            help="Default: rtu on a serial port, tcp on a TCP address.",
        ),
        option("--rs485", is_flag=True, help="The kernel's RS-485 mode drives the transmitter."),
        option("--connect-delay", type=duration, default="0s", help="The wait after connecting."),
        option(
            "--timeout",
            type=Parsed("duration", _timeout),
            default=timeout,
            help="The wait for a reply.",
        ),
    ]

    def decorate(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


table_option = click.option(
    "--table",
    type=click.Choice(get_args(Table), case_sensitive=False),
    default="holding",
    show_default=True,
)
address_option = click.option(
    "--address",
    type=Parsed("number", whole_number(0, 0xFFFF)),
    default="0",
    show_default=True,
    help="Zero-based, as on the wire.",
)


def buses(
    port: str,
    baud: Sequence[int],
    parity: Sequence[Parity],
    data_bits: int,
    stop_bits: int,
    framing: Framing | None,
    rs485: bool,
    connect_delay: float,
) -> list[Bus]:
    """A bus for each combination of baud rate and parity, or one for a network address."""
    udp, port = port.startswith("udp://"), port.removeprefix("udp://")
    if "://" in port:
        raise click.BadParameter("must be a path or host:port, not a URL", param_hint="PORT")
    if "/" not in port and not re.fullmatch(r"tty\w*|COM\d+", port) and not _is_device(port):
        _refuse(_SERIAL_OPTIONS, "a TCP address; a converter has its own serial settings")
        try:
            address = values.tcp_address(port)
        except ValueError as error:
            raise click.BadParameter(f"is no path, so {error}", param_hint="PORT") from None
        address = UdpAddress(address.host, address.port) if udp else address
        return [Bus("net1", address, framing or "tcp", connect_delay=connect_delay)]

    _refuse(["connect_delay"], "a serial port")
    if framing == "tcp":
        raise click.UsageError("a serial port takes --framing rtu or ascii")
    if data_bits == 7 and framing != "ascii":
        raise click.UsageError("RTU needs 8 data bits; 7 go with --framing ascii")
    path = os.path.abspath(port)
    return [
        Bus("line1", SerialLine(path, rate, data_bits, bit, stop_bits, rs485), framing or "rtu")
        for rate, bit in itertools.product(baud, parity)
    ]


def run_on_port(work: Coroutine[Any, Any, T]) -> T:
    # The link would log that it cannot open its port. The command ends with that same error, so it
    # would be printed twice.
    logging.getLogger("gateway.bus.link").setLevel(logging.CRITICAL)
    try:
        return run_loop(work)
    except PortFault as fault:
        raise click.ClickException(printable(str(fault))) from None


def _is_device(path: str) -> bool:
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def _refuse(names: Sequence[str], kind: str) -> None:
    context = click.get_current_context()
    for name in names:
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT:
            raise click.UsageError(f"--{name.replace('_', '-')} does not apply to {kind}")
