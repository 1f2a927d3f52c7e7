"""`tagbridge profiles`: the bundled profiles, or what one of them offers."""

from pathlib import Path

import click

from gateway.cli import terminal
from gateway.cli.options import BAD_CONFIGURATION, trace_option
from gateway.config import ConfigError
from gateway.config.listing import COLUMNS, Listing, list_profile
from gateway.config.profile import OptionSpec
from gateway.instruments import bundled
from gateway.text import printable


@click.command()
@click.argument("name", required=False)
@click.option(
    "--option", "-o", "options", multiple=True, metavar="KEY=VALUE", help="Set one of its options."
)
@click.option("--fold", is_flag=True, help="Show each numbered run of tags as one row.")
@trace_option
def profiles(name: str | None, options: tuple[str, ...], fold: bool) -> None:
    """List the bundled profiles, or the tags and actions of one: a NAME, or a file's path."""
    if name is None:
        table = terminal.table("Profile", "Description")
        for each in bundled():
            table.add_row(each, list_profile(each).profile.spec.description)
        terminal.console().print(table)
        return
    pairs = (option.partition("=") for option in options)
    try:
        listing = list_profile(name, {k: v.split(",") if "," in v else v for k, _, v in pairs})
    except ConfigError as error:
        for it in error.problems:
            own = printable(f"{it.path or name}: {it.message}")
            click.echo(own if it.file == Path() else it, err=True)
        raise SystemExit(BAD_CONFIGURATION) from None
    _print_profile(listing, folded=fold)


def _print_profile(listing: Listing, *, folded: bool) -> None:
    profile = listing.profile
    options = [(name, _values(it), it.description) for name, it in profile.spec.options.items()]
    actions = [
        (
            it.name,
            ", ".join(it.arguments.model_fields),
            "by exact name" if it.dangerous else "yes" if it.writes else "",
            it.description,
        )
        for it in profile.actions.values()
    ]
    console = terminal.console()
    console.print(printable(f"{profile.name}: {profile.spec.description}"), style="bold")
    for headers, rows in (
        (COLUMNS, listing.rows(folded=folded)),
        (("Option", "Values", "Description"), options),
        (("Action", "Arguments", "Needs allow_write", "Description"), actions),
    ):
        if rows:
            table = terminal.table(*headers)
            for row in rows:
                table.add_row(*map(printable, row))
            console.print()
            console.print(table)


def _values(option: OptionSpec) -> str:
    values = " | ".join(option.choices) or f"{option.min}..{option.max}"
    values = f"a list of {values}" if option.type == "list" else values
    return f"{values} (default {option.default})" if option.default else values
