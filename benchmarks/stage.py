"""The processes of one measurement, and what is read off them."""

import contextlib
import ctypes
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import orjson
import paho.mqtt.client as paho

from tests.support.brokers import find_program, mosquitto_conf
from tests.support.gateways import write_config
from tests.support.waiting import free_port, listening


def wait_for(condition, patience=120):
    deadline = time.monotonic() + patience
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("the benchmark's processes did not get going")
        time.sleep(0.01)


def cpu_seconds(process):
    """User and system time, of all its threads. `/proc` would give it only to 10 ms."""
    clock = ctypes.c_int()
    if error := ctypes.CDLL(None).clock_getcpuclockid(process.pid, ctypes.byref(clock)):
        raise OSError(error, os.strerror(error))
    return time.clock_gettime(clock.value)


def resident_mib(process, which="VmRSS"):
    return (
        int(Path(f"/proc/{process.pid}/status").read_text().split(f"{which}:")[1].split()[0]) / 1024
    )


class Subscriber:
    """Counts the values that `check(device, message)` says are right. A wrong one is an error."""

    def __init__(self, port, check):
        self.values = self.wrong = self.gaps = 0
        self.seq = Counter()
        self.latest = self.stats = None
        self._check = check
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        subscribed = []
        self.client.on_subscribe = lambda *_: subscribed.append(True)
        self.client.on_message = self._hear
        self.client.connect("127.0.0.1", port)
        self.client.subscribe([("+/+/data", 0), ("+/+/+/data", 0), ("+/+/stats", 0)])
        self.client.loop_start()
        wait_for(lambda: subscribed)

    def _hear(self, client, userdata, message):
        device, kind = message.topic.split("/")[-2:]
        body = orjson.loads(message.payload)
        if kind == "stats":
            self.stats = body
            return
        seq = body.get("seq", self.seq[device] + 1)
        self.gaps += seq > self.seq[device] + 1
        if seq > self.seq[device]:
            self.seq[device] = seq
            self.latest = body
            count = self._check(device, body)
            self.wrong += count is None
            self.values += count or 0


class Stage(contextlib.ExitStack):
    def __enter__(self):
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.broker_port = free_port()
        return self

    def start(self, *command):
        log = self.enter_context((self.folder / "log").open("a"))
        process = subprocess.Popen([str(it) for it in command], stdout=log, stderr=log)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def start_module(self, name, *arguments):
        return self.start(sys.executable, "-m", f"benchmarks.{name}", *arguments)

    def start_broker(self, check):
        """Returns its subscriber."""
        self.start(find_program("mosquitto"), "-c", mosquitto_conf(self.folder, self.broker_port))
        wait_for(lambda: listening(self.broker_port))
        subscriber = Subscriber(self.broker_port, check)

        def finish():
            subscriber.client.disconnect()
            subscriber.client.loop_stop()
            assert (subscriber.wrong, subscriber.gaps) == (0, 0), "wrong or missing messages"

        self.callback(finish)
        return subscriber

    def start_gateway(self, text, mqtt="", python=(sys.executable,)):
        self.config = write_config(self.folder, text, f"mqtt://127.0.0.1:{self.broker_port}", mqtt)
        return self.start(*python, "-m", "gateway", "run", self.config)
