"""`tagbridge probe`: what is in these registers?"""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import click
from click.core import ParameterSource

from gateway.cli import port_options as ports
from gateway.cli import terminal
from gateway.cli.options import echo_json, json_option, trace_option
from gateway.codec.field import BIT_TABLES, DataType, Table
from gateway.commissioning.candidates import (
    NEARLY,
    TYPES,
    Candidate,
    Expectation,
    fields_at,
    find_candidates,
    value_at,
)
from gateway.commissioning.probe import Dump, Progress, read_dump, search
from gateway.commissioning.writer import flow_mapping
from gateway.config.tables.numbers import decimal
from gateway.config.tables.rows import Cell
from gateway.modbus.requests import ADDRESSES
from gateway.plant import Bus, Station

_MAX_COUNT = 2000
_SEARCH_STEP = 10
_SEARCH_TIMEOUT = 0.2
_SHOWN_CANDIDATES = 8


def _expectation(text: str) -> Expectation:
    text = decimal(Cell(text.strip()), ".")
    if not re.fullmatch(r"[+-]?(\d{1,30}(\.\d{1,30})?|\.\d{1,30})([eE][+-]?\d\d?)?", text):
        raise ValueError("must be a number, as the device displays it, without its unit")
    if not Decimal(text):
        raise ValueError("zero looks the same in every type and order; choose another value")
    return Expectation.as_displayed(Decimal(text))


@click.command()
@ports.port_options(several=False, timeout="1s")
@click.option("--unit", type=click.IntRange(0, 255), default=1, show_default=True, help="Unit id.")
@ports.table_option
@ports.address_option
@click.option(
    "--count", type=click.IntRange(1, ADDRESSES), help="Default: 10, or all with --search."
)
@click.option(
    "--search", "searching", is_flag=True, help="List the ranges of addresses that answer."
)
@click.option(
    "--step",
    type=click.IntRange(1, ADDRESSES),
    help=f"With --search, try every so many addresses. Default: {_SEARCH_STEP}, "
    f"or 1 for a --count of up to {_MAX_COUNT}.",
)
@click.option(
    "--expect",
    type=ports.Parsed("number", _expectation),
    help="A value that the device displays, with as many digits as hold still.",
)
@click.option(
    "--type",
    "kinds",
    type=click.Choice(list(TYPES), case_sensitive=False),
    metavar="TYPE",
    multiple=True,
    help="Show this type, such as float32; may be repeated. Default: all, or none with --expect.",
)
@json_option
@trace_option
def probe(
    timeout: float,
    unit: int,
    table: Table,
    address: int,
    count: int | None,
    searching: bool,
    step: int | None,
    expect: Expectation | None,
    kinds: Sequence[DataType],
    as_json: bool,
    **port: Any,
) -> None:
    """Show a device's registers under every type and byte order.

    PORT is a serial port or host:port. Nothing is written. Exits with 1 if nothing could be
    read, or nothing fits --expect.

    \b
        tagbridge probe /dev/ttyUSB0 --unit 3 --table input --count 20 --expect 230.1
        tagbridge probe /dev/ttyUSB0 --unit 3 --search
    """
    [bus] = ports.buses(**port)
    if table in BIT_TABLES and (expect or kinds):
        raise click.UsageError(f"the {table} table holds bits, so takes no --expect or --type")
    count = count or (ADDRESSES if searching else 10)
    addresses = range(address, min(address + count, ADDRESSES))
    if searching:
        if expect or kinds:
            raise click.UsageError("--search only lists ranges, so takes no --expect or --type")
        if click.get_current_context().get_parameter_source("timeout") is ParameterSource.DEFAULT:
            timeout = _SEARCH_TIMEOUT
        step = step or (1 if len(addresses) <= _MAX_COUNT else _SEARCH_STEP)
        _search(bus, Station(unit, timeout), Dump(table, addresses), step, as_json)
        return
    if step or count > _MAX_COUNT:
        raise click.UsageError(f"--step, and a --count above {_MAX_COUNT}, need --search")
    with _progress(lambda: f"unit {unit}") as progress:
        dump = ports.run_on_port(read_dump(bus, Station(unit, timeout), table, addresses, progress))

    candidates = find_candidates(dump, expect) if expect else []
    if as_json:
        registers = [_as_json(dump, at, kinds or list(TYPES)) for at in addresses]
        found = [{"tag": it.keys, "value": it.value, "exact": it.exact} for it in candidates]
        echo_json({"unit_id": unit, "table": table, "registers": registers, "fits": found})
    elif dump.values:
        _print_registers(dump)
        for kind in kinds or ([] if expect or table in BIT_TABLES else TYPES):
            _print_type(dump, kind)
        if expect:
            _print_candidates(candidates, expect)
    if not dump.values:
        advice = "try another --table or --address" if dump.answered else "try `tagbridge scan`"
        advice += ", or --search"
        if dump.answered and (named := {3: "input", 4: "holding"}.get((address - 1) // 10_000)):
            advice = (
                f"if {address} is a reference: --table {named} --address {(address - 1) % 10_000}"
            )
        cause = dump.errors[address]
        raise click.ClickException(f"unit {unit} on {bus.port} gave nothing: {cause}; {advice}")
    if expect and not candidates:
        raise SystemExit(1)


@contextlib.contextmanager
def _progress(describe: Callable[[], str]) -> Iterator[Progress]:
    with terminal.progress_bar() as bar:
        task = bar.add_task(describe(), total=None)
        yield lambda done, total: bar.update(
            task, description=describe(), completed=done, total=total
        )


def _search(bus: Bus, station: Station, dump: Dump, step: int, as_json: bool) -> None:
    def state() -> str:
        found = f"{len(dump.values)} addresses found" if dump.answered else "no reply yet"
        return f"unit {station.unit_id}, {dump.table}: {found} (Ctrl-C stops and lists them)"

    try:
        with _progress(state) as progress:
            ports.run_on_port(search(bus, station, dump, step, progress))
    except KeyboardInterrupt:
        dump.given_up = "interrupted"
    except click.ClickException as fault:  # the port has gone, but what was found still holds
        if not dump.values:
            raise
        dump.given_up = fault.message

    if as_json:
        ranges = [{"address": it.start, "count": len(it)} for it in dump.ranges()]
        found = {"ranges": ranges, "step": step, "given_up": dump.given_up}
        echo_json({"unit_id": station.unit_id, "table": dump.table, **found})
    elif dump.values:
        _print_ranges(dump, step)
    if not dump.values:
        cause = dump.given_up or ("it refused each address" if dump.answered else "no reply")
        advice = "another --table or a smaller --step" if dump.answered else "a longer --timeout"
        raise click.ClickException(
            f"unit {station.unit_id} on {bus.port} gave nothing: {cause}; try {advice}"
        )


def _print_ranges(dump: Dump, step: int) -> None:
    table = terminal.table(dump.table, "count", "to see the values")
    for it in dump.ranges():
        options = f"--table {dump.table} --address {it.start} --count {min(len(it), _MAX_COUNT)}"
        table.add_row(f"{it.start}-{it[-1]}", str(len(it)), options)
    console = terminal.console()
    console.print(table)
    if dump.given_up:
        console.print(f"The search did not finish: {dump.given_up}")
    elif step > 1:
        console.print(f"A range of fewer than {step} may have been missed; --step 1 tries all.")


def _as_json(dump: Dump, address: int, kinds: Sequence[DataType]) -> dict[str, Any]:
    if address in dump.errors:
        return {"address": address, "raw": None, "error": dump.errors[address]}
    decoded: dict[str, Any] = {
        kind: {field.order: value_at(dump, field) for field in fields_at(dump, address, kind)}
        for kind in (() if dump.table in BIT_TABLES else kinds)
    }
    return {"address": address, "raw": dump.values[address], **decoded}


def _print_registers(dump: Dump) -> None:
    bits = dump.table in BIT_TABLES
    table = terminal.table("address", *(["value"] if bits else ["hex", "decimal", "bits", "text"]))
    for address, raw in sorted(dump.values.items()):
        text = "".join(chr(byte) if 32 <= byte < 127 else "." for byte in raw.to_bytes(2))
        cells = [str(raw)] if bits else [f"{raw:04X}", str(raw), f"{raw:019_b}", text]
        table.add_row(str(address), *cells)
    console = terminal.console()
    console.print(table)
    for error, run in itertools.groupby(dump.addresses, dump.errors.get):
        first, *rest = run
        if error:
            console.print(f"not read: {first}{f'-{rest[-1]}' if rest else ''}: {error}")
    if dump.too_wide and dump.too_wide > dump.widest:
        key = "max_read_bits" if bits else "max_read"
        console.print(f"The device gave no {dump.too_wide} at once; `{key}: {dump.widest}` works.")


def _print_type(dump: Dump, kind: DataType) -> None:
    table = terminal.table(kind, *(field.order for field in fields_at(dump, 0, kind)))
    for address in sorted(dump.values):
        fields = fields_at(dump, address, kind)
        if dump.data(address, fields[0].count):
            table.add_row(str(address), *(_number(value_at(dump, it)) for it in fields))
    if table.row_count:
        terminal.console().print("", table)


def _print_candidates(candidates: Sequence[Candidate], expected: Expectation) -> None:
    console = terminal.console()
    wanted = _number(float(expected.value))
    if not candidates:
        console.print(f"\nNothing comes near {wanted}. Try another --table, --address or --count.")
        return
    how = "give" if all(it.exact for it in candidates) else f"come within {float(NEARLY):.0%} of"
    console.print(f"\nThese tags {how} {wanted}, the most plausible first:")
    table = terminal.table("value", "tag")
    for candidate in candidates[:_SHOWN_CANDIDATES]:
        table.add_row(_number(candidate.value), flow_mapping(candidate.keys))
    console.print(table)
    if len(candidates) > _SHOWN_CANDIDATES:
        console.print(
            f"and {len(candidates) - _SHOWN_CANDIDATES} less plausible; more digits narrow it down"
        )


def _number(value: int | float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
