"""`tagbridge reload`, and the socket on which the running gateway answers it.

SIGHUP reloads too, but cannot tell the sender whether that worked. On the socket, the client sends
the line `reload`. Once the gateway has dealt with it, it answers with one line of JSON,
`{"problems": [...]}`. The list is empty if the new file is in force.
"""

import asyncio
import contextlib
import logging
import os
import socket
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

import click
import orjson

from gateway.cli.logs import echo_at
from gateway.cli.options import BAD_CONFIGURATION, trace_option

log = logging.getLogger(__name__)

_REQUEST = b"reload\n"
_SERVICE_SOCKET = Path("/run/tagbridge/control")


def socket_option(text: str, default: Path | None = None) -> Callable[[Any], Any]:
    return click.option(
        "--control-socket",
        type=click.Path(dir_okay=False, readable=False, path_type=Path),
        default=default,
        envvar="TAGBRIDGE_CONTROL_SOCKET",
        show_default=True,
        show_envvar=True,
        help=text,
    )


@click.command()
@socket_option("The one that `tagbridge run` was given.", _SERVICE_SOCKET)
@click.option("--quiet", is_flag=True, help="Leave out what the gateway logs itself.")
@trace_option
def reload(control_socket: Path, quiet: bool) -> None:
    """Have the running gateway read its configuration again, and say whether it took it."""
    try:
        with socket.socket(socket.AF_UNIX) as sock, sock.makefile("rb") as answers:
            sock.connect(str(control_socket))
            sock.sendall(_REQUEST)
            problems = orjson.loads(answers.readline())["problems"]
    except OSError as error:
        echo_at("ERROR", f"cannot reach a gateway at {control_socket}: {error.strerror or error}")
        raise SystemExit(1) from None
    except orjson.JSONDecodeError:
        echo_at("ERROR", "the gateway stopped before it answered")
        raise SystemExit(1) from None
    if problems:
        if not quiet:
            echo_at(
                "ERROR", "\n".join([*problems, "not reloaded; the running configuration stays"])
            )
        raise SystemExit(BAD_CONFIGURATION)
    if not quiet:
        click.echo("reloaded")


class Reloads:
    """The requests for a reload.

    Requests that arrive during a reload are all answered by the next one, so that nobody gets an
    answer about a file that was read before they asked.
    """

    def __init__(self) -> None:
        self._asked = asyncio.Event()
        self._waiting: list[asyncio.StreamWriter] = []
        self._being_served: list[asyncio.StreamWriter] = []

    def ask(self) -> None:
        self._asked.set()

    async def wait(self) -> None:
        await self._asked.wait()
        self._asked.clear()
        self._being_served, self._waiting = self._waiting, []

    def answer(self, problems: list[str]) -> None:
        for client in self._being_served:
            client.write(orjson.dumps({"problems": problems}) + b"\n")
            client.close()

    @contextlib.asynccontextmanager
    async def listening(self, path: Path | None) -> AsyncIterator[None]:
        """Takes requests on a socket at `path`. If it cannot be made, the gateway logs that and
        goes on polling."""
        with contextlib.ExitStack() as stack:
            if path:
                try:
                    sock = stack.enter_context(socket.socket(socket.AF_UNIX))
                    _listen(sock, path)
                    server = await asyncio.start_unix_server(self._read_request, sock=sock)
                    stack.callback(server.close)
                except OSError as error:
                    reason = error.strerror or error
                    log.error("cannot listen at %s: %s; only SIGHUP reloads", path, reason)
            yield

    async def _read_request(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        with contextlib.suppress(OSError, asyncio.IncompleteReadError):
            if await reader.readexactly(len(_REQUEST)) == _REQUEST:
                self._waiting.append(writer)
                self.ask()
                return
        writer.close()


def _listen(sock: socket.socket, path: Path) -> None:
    """Replaces a socket that an earlier run left, but not one that is in use."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(str(path))
        except ConnectionRefusedError:
            if path.is_socket():
                path.unlink()
        except FileNotFoundError:
            pass
    os.fchmod(sock.fileno(), 0o600)  # Linux gives the file this mode
    sock.bind(str(path))
    sock.listen()
