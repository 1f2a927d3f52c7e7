"""`tagbridge demo`: the real gateway between simulated instruments and an embedded broker."""

import asyncio
import importlib.util
import sys

import click

from gateway.cli.demo.mqtt_client import set_tag
from gateway.cli.options import trace_option

_EXTRA = ("iotcore", "starlette", "uvicorn", "prometheus_client")


@click.group(invoke_without_command=True, subcommand_metavar="", commands=[set_tag])
@click.option(
    "--seconds",
    type=click.FloatRange(min=0),
    metavar="N",
    help="End after N seconds; exit with 1 unless every device has delivered a good value.",
)
@trace_option
@click.pass_context
def demo(context: click.Context, seconds: float | None) -> None:
    """Run a small simulated plant, a broker and the gateway, all on loopback."""
    if context.invoked_subcommand:
        return
    if not all(map(importlib.util.find_spec, _EXTRA)):
        raise click.ClickException(
            "the demo needs tagbridge's `demo` extra. In the source folder, run `make demo` or\n"
            f"  {sys.executable} -m pip install '.[demo]'"
        )
    from gateway.cli.demo import environment, scenario  # only now: they import the extra

    with environment.set_up() as config:
        waiting_for = asyncio.run(scenario.run_scenario(config, seconds))
    if seconds is not None and waiting_for:
        raise click.ClickException(f"no good value came from {', '.join(waiting_for)}")
