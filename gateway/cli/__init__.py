"""The `tagbridge` command."""

import importlib
import keyword

import click

from gateway import __version__
from gateway.cli.options import trace_option

# A command's module is imported only when the command is used, so that `tagbridge run` never loads
# rich, which only draws the other commands' tables.
_MODULES = {
    "run": "run",
    "reload": "control",
    "check": "check",
    "read": "read",
    "write": "write",
    "call": "write",
    "scan": "scan",
    "probe": "probe",
    "import": "importing",
    "profiles": "profiles",
    "schema": "schema",
    "simulate": "simulate",
    "demo": "demo",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f"{__name__}.{_MODULES[cmd_name]}")
        command: click.Command = getattr(module, cmd_name + "_" * keyword.iskeyword(cmd_name))
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="tagbridge", message="%(prog)s %(version)s")
@trace_option
def main() -> None:
    """Poll Modbus devices, publish their tags to MQTT, and take writes back."""
