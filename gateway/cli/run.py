"""`tagbridge run`: the service, with its signals and its watchdog."""

import asyncio
import contextlib
import gc
import logging
import os
import resource
import signal
from pathlib import Path
from typing import NoReturn, get_args

import click

from gateway import __version__
from gateway.cli import control, systemd
from gateway.cli.logs import LogFormat, start_logging
from gateway.cli.loop import keep_pauses_short, run_loop
from gateway.cli.options import config_argument, load_or_exit, trace_option
from gateway.config import Config, ConfigError
from gateway.mqtt.outboxes import taken
from gateway.service import Service

log = logging.getLogger(__name__)

_CHECK_EVERY = 10.0
_COLLECT_EVERY = 60.0
_LONGEST_READ = 300.0  # a file on a network drive that has hung is never read to its end


@click.command()
@config_argument
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
    default="info",
    envvar="TAGBRIDGE_LOG_LEVEL",
    show_default=True,
    show_envvar=True,
)
@click.option(
    "--log-format",
    type=click.Choice(get_args(LogFormat), case_sensitive=False),
    default="text",
    envvar="TAGBRIDGE_LOG_FORMAT",
    show_default=True,
    show_envvar=True,
)
@click.option(
    "--heartbeat-file",
    type=click.Path(dir_okay=False, path_type=Path),
    envvar="TAGBRIDGE_HEARTBEAT_FILE",
    show_envvar=True,
    help="Touch this file every 10 s while every bus makes progress, for a health check.",
)
@control.socket_option("Listen here for `tagbridge reload`.")
@trace_option
def run(
    path: Path,
    log_level: str,
    log_format: LogFormat,
    heartbeat_file: Path | None,
    control_socket: Path | None,
) -> None:
    """Run the gateway. SIGTERM stops it cleanly, and SIGHUP reloads CONFIG."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is something to reload
    start_logging(logging.getLevelNamesMapping()[log_level.upper()], log_format)
    # A socket for each TCP bus soon passes the usual soft limit of 1024.
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    keep_pauses_short()
    config = load_or_exit(path, "run")
    gc.freeze()  # the modules and the tags will leave no cycles, so no collection need see them
    run_loop(_serve_and_exit(config, heartbeat_file, control_socket))


async def _serve_and_exit(
    config: Config, heartbeat_file: Path | None, control_socket: Path | None
) -> NoReturn:
    """The service has closed all that it had open, so Python's own shutdown is skipped.

    That shutdown aborts the process if a reload's thread is still inside pydantic's Rust code. It
    also runs without our signal handlers, so a second SIGTERM would make a clean stop look failed.
    """
    await _serve(config, heartbeat_file, control_socket)
    logging.shutdown()
    os._exit(0)


async def _serve(
    config: Config, heartbeat_file: Path | None, control_socket: Path | None = None
) -> None:
    service = Service(config)
    reloads = control.Reloads()

    def stop() -> None:
        log.info("stopping")
        reloading.cancel()
        systemd.notify("STOPPING=1")
        service.stop()

    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, stop)
    loop.add_signal_handler(signal.SIGINT, stop)
    loop.add_signal_handler(signal.SIGHUP, reloads.ask)
    async with asyncio.TaskGroup() as tasks:
        # Before the watch, so that the socket is there when systemd hears READY=1.
        reloading = tasks.create_task(_serve_reloads(service, reloads, control_socket))
        chores = [
            reloading,
            tasks.create_task(_watch(service, heartbeat_file)),
            tasks.create_task(_collect(service)),
        ]
        await service.run()
        for chore in chores:
            chore.cancel()


async def _watch(service: Service, heartbeat_file: Path | None) -> None:
    """Feeds the watchdog only while every bus makes progress."""
    await service.started.wait()
    polled = [len(device.polled) for device in service.config.devices.values()]
    log.info("tagbridge %s polls %d tags of %d devices", __version__, sum(polled), len(polled))
    systemd.notify("READY=1")
    period = systemd.watchdog_period()
    reported: list[str] = []
    while True:
        stalled = service.stalled()
        if not stalled:
            systemd.notify("WATCHDOG=1")
            if heartbeat_file:
                with contextlib.suppress(OSError):  # the health check says so, by failing
                    await asyncio.to_thread(heartbeat_file.touch)
        elif stalled != reported:
            log.error("bus %s has stopped making progress", ", ".join(stalled))
        reported = stalled
        await asyncio.sleep(min(_CHECK_EVERY, period / 3) if period else _CHECK_EVERY)


async def _serve_reloads(service: Service, reloads: control.Reloads, socket: Path | None) -> None:
    # A gateway that waits for another must neither take its socket nor say that it is ready.
    await service.started.wait()
    async with reloads.listening(socket):
        while True:
            await reloads.wait()
            systemd.notify("RELOADING=1")
            problems = await _reload(service)
            refused = "the last reload was refused; the earlier configuration runs"
            systemd.notify("READY=1", f"STATUS={refused if problems else ''}")
            reloads.answer(problems)


async def _reload(service: Service) -> list[str]:
    """Returns why the running configuration stays, or nothing if it was replaced."""
    try:
        async with asyncio.timeout(_LONGEST_READ):
            config = await service.read_again()
    except TimeoutError:
        problems = [f"{service.config.path} with its files was not read within {_LONGEST_READ:g} s"]
    except ConfigError as error:
        problems = [str(it) for it in error.problems]
    except Exception:
        log.exception("the configuration could not be read")
        problems = ["the gateway met an unexpected error, which is in its log"]
    else:
        for warning in config.warnings:
            log.warning("%s", warning)
        return [] if await service.reload(config) else [taken(config)]
    for problem in problems:
        log.error("%s", problem)
    log.error("not reloaded; the running configuration stays")
    return problems


async def _collect(service: Service) -> None:
    """A lost broker connection leaves a cycle with buffers and a TLS context in it. Python starts a
    full collection by counting objects, not bytes, and would let hundreds of them pile up."""
    while True:
        await asyncio.sleep(_COLLECT_EVERY)
        if not service.reading:  # or the polls would wait while it goes through the whole file
            gc.collect()
