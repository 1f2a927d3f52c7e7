"""What the demo needs around it: a folder, free ports and a broker."""

import contextlib
import signal
import socket
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click
import iotcore

from gateway.config import Config, load_config

_PLANT = Path(__file__).with_name("plant.yaml")
_LOOPBACK = "127.0.0.1"
_MAX_PAYLOAD = 4 * 2**20
_BROKER_START_TIMEOUT = 60.0


@contextlib.contextmanager
def set_up() -> Iterator[Config]:
    """Yields the demo's configuration, with its broker running."""
    ports = _free_ports("BROKER_PORT", "WEB_PORT", "RECORDER_PORT")
    with tempfile.TemporaryDirectory(prefix="tagbridge-demo-") as folder:
        config = load_config(_PLANT, "run", {"FOLDER": folder, **ports})
        broker = iotcore.Broker(
            config.mqtt.urls[0].address.port, _LOOPBACK, max_payload_size=_MAX_PAYLOAD
        )
        try:
            _start(broker)
            yield config
        finally:
            broker.stop()


def _free_ports(*names: str) -> dict[str, str]:
    with contextlib.ExitStack() as stack:  # all held at once, so that they differ
        held = {name: stack.enter_context(socket.create_server((_LOOPBACK, 0))) for name in names}
        return {name: str(it.getsockname()[1]) for name, it in held.items()}


def _start(broker: iotcore.Broker) -> None:
    # The broker's process inherits the blocked signals. So Ctrl-C does not end it, and it is still
    # there when the gateway publishes its last messages.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGHUP})
    try:
        broker.start(_BROKER_START_TIMEOUT)
    except (OSError, RuntimeError) as error:
        raise click.ClickException(f"the embedded broker did not start: {error}") from None
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
