"""The demo's MQTT client, and `tagbridge demo set`, which uses it to write a tag.

That lets a user try a write on a machine that has no other MQTT client.
"""

import asyncio
import math
import secrets
import shlex
import sys
from pathlib import Path

import aiomqtt
import click
import orjson

from gateway.commands.command import Result
from gateway.config.values import name
from gateway.text import printable

BASE = "tagbridge/demo"

_RESULT_TIMEOUT = 30.0


def connect(port: int) -> aiomqtt.Client:
    return aiomqtt.Client("127.0.0.1", port, identifier=secrets.token_hex(8), timeout=math.inf)


def line_to_copy(port: int) -> str:
    """A `demo set` command that works from any folder, with or without the venv being active."""
    script = Path(sys.executable).with_name("tagbridge")
    program = [str(script)] if script.exists() else [sys.executable, "-m", "gateway"]
    return shlex.join([*program, "demo", "set", f"--port={port}", "oven", "setpoint", "250"])


@click.command("set", context_settings={"ignore_unknown_options": True})
@click.option("--port", type=click.IntRange(1, 65535), required=True, help="The demo's broker.")
@click.argument("device", type=name)
@click.argument("tag", type=name)
@click.argument("value")
def set_tag(port: int, device: str, tag: str, value: str) -> None:
    """Write a tag of a running demo over MQTT, and print the result."""
    try:
        result = asyncio.run(_set(port, device, tag, printable(value)))
    except (aiomqtt.MqttError, TimeoutError):
        raise click.ClickException(
            f"no demo answers on port {port}; is it still running?"
        ) from None
    if result["status"] != "ok":
        raise SystemExit(1)


async def _set(port: int, device: str, tag: str, value: str) -> Result:
    command_id = secrets.token_hex(2)
    topic, payload = f"{BASE}/{device}/set/{tag}", orjson.dumps({"value": value, "id": command_id})
    async with asyncio.timeout(_RESULT_TIMEOUT), connect(port) as mqtt:
        await mqtt.subscribe(f"{BASE}/{device}/result")
        await mqtt.publish(topic, payload)
        click.echo(f"{topic} {payload.decode()}")
        while True:
            message = await anext(mqtt.messages)
            result: Result = orjson.loads(message.payload)
            if result.get("id") == command_id:
                click.echo(f"{message.topic} {message.payload.decode()}")
                return result
