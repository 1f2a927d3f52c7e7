"""The gateway under test: as a process, or in the test's own event loop."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys
import textwrap

from gateway.config import Config, load_config
from gateway.service import Service
from tests.support.waiting import until

TAGBRIDGE = [sys.executable, "-m", "gateway"]


def write_config(folder, text, url="mqtt://127.0.0.1:1", mqtt=""):
    """`text` has the buses, the devices and any optional section; `mqtt` has more keys."""
    path = folder / "gateway.yaml"
    head = f"gateway: {{id: test, state_dir: state}}\nmqtt: {{url: {url!r}, {mqtt}}}\n"
    path.write_text(head + textwrap.dedent(text))
    return path


def load_device(folder, keys, bus="{tcp: '127.0.0.1:1'}"):
    """The one device, `d`, that has these flow-style keys."""
    text = f"buses: {{b: {bus}}}\ndevices:\n  d: {{bus: b, {keys}}}\n"
    return load_config(write_config(folder, text)).devices["d"]


@contextlib.asynccontextmanager
async def running(config):
    """`config` is a path, or what was loaded from one."""
    service = Service(config if isinstance(config, Config) else load_config(config, "run"))
    task = asyncio.create_task(service.run())
    await until(lambda: service.started.is_set() or (task.done() and task.result()))
    try:
        yield service
    finally:
        service.stop()
        await task


async def tagbridge(*arguments, **options):
    """Run a command to its end, while the test's loop goes on serving."""
    command = [*TAGBRIDGE, *map(str, arguments)]
    return await asyncio.to_thread(
        subprocess.run, command, capture_output=True, text=True, timeout=100, **options
    )


class GatewayProcess:
    def __init__(self, path, *arguments, env=None, quiet=False):
        self._quiet = quiet
        self._command = [*TAGBRIDGE, "run", path, *arguments]
        self._env = {**os.environ, **(env or {})}
        self._log = path.with_suffix(".log")

    async def __aenter__(self):
        with self._log.open("w") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log, env=self._env)
        return self

    async def __aexit__(self, *_):
        self.process.kill()
        self.process.wait()
        if not self._quiet:
            print(self.log)  # pytest shows it if the test has failed

    @property
    def log(self):
        return self._log.read_text()

    async def logged(self, text, times=1):
        await until(lambda: self.log.count(text) >= times, f"{text!r} in the log")

    async def stop(self, with_signal=signal.SIGTERM):
        """Return the exit status."""
        self.process.send_signal(with_signal)
        await until(lambda: self.process.poll() is not None, "the gateway to end")
        return self.process.returncode
