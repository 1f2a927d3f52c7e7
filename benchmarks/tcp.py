"""Many TCP devices, where the CPU is the limit."""

import contextlib
import os
import signal
import sqlite3
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from statistics import median
from typing import NamedTuple

from benchmarks.release import COMMIT, release_python
from benchmarks.stage import Stage, cpu_seconds, resident_mib, wait_for
from benchmarks.values import are_right, tag_names
from tests.support.waiting import free_port, listening

MODPOLL = os.environ.get("MODPOLL", ".venv-modpoll/bin/modpoll")
WINDOW = 10
ROUNDS = 5
# A ratio varies more from one launch to the next than within one, so many short rounds beat few
# long ones.
SHORT_WINDOW, SHORT_ROUNDS = 3, 41


class Figures(NamedTuple):
    rate: float
    microseconds: float
    mib: float
    start_up: float

    def __str__(self):
        return f"{self.rate:,.0f} values/s, {self.microseconds:.2f} µs a value, {self.mib:.0f} MiB"


def start_devices(stage, kind, count=1):
    ports = sorted({free_port() for _ in range(2 * count)})[:count]
    stage.start_module("tcp_devices", kind, *ports)
    wait_for(lambda: listening(ports[-1]))
    return ports


def configuration(kind, ports, units, interval, tags=100):
    """Each device spells its tags out, as if no two were alike."""
    keys = {"uint16": "address: {0}, scale: 0.1", "float32": "address: {1}, type: float32"}
    if kind == "linax":
        body = "    profile: linax-dr3000\n    poll: ['universal_?', 'universal_??']\n"
    else:
        lines = (f"      t{n}: {{{keys[kind].format(n, 2 * n)}}}\n" for n in range(tags))
        body = "    tags:\n" + "".join(lines)
    text = (
        "buses:\n" + "".join(f"  b{it}: {{tcp: '127.0.0.1:{it}'}}\n" for it in ports) + "devices:\n"
    )
    for port in ports:
        for unit in range(1, units + 1):
            text += f"  d{port}-{unit}:\n    bus: b{port}\n    unit_id: {unit}\n"
            text += f"    interval: {interval}\n{body}"
    return text


def checker(kind, payload="full"):
    names = tag_names(kind)

    def check(device, message):
        values = [message["values"][it] for it in names]
        if payload == "full":
            values = [it["value"] if it["quality"] == "good" else None for it in values]
        return len(names) if "problems" not in message and are_right(kind, values) else None

    return check


def measure(process, subscriber, devices, window=WINDOW):
    began = time.monotonic()
    wait_for(lambda: len(subscriber.seq) == devices)
    start_up = time.monotonic() - began
    time.sleep(2.05)
    marks = []
    for pause in (window, 0):
        marks.append((time.monotonic(), cpu_seconds(process), subscriber.values))
        time.sleep(pause)
    seconds, cpu, values = (last - first for first, last in zip(*marks, strict=True))
    return Figures(values / seconds, 1e6 * cpu / values, resident_mib(process, "VmHWM"), start_up)


def tagbridge(
    kind="uint16",
    ports=1,
    units=50,
    interval=0.1,
    payload="full",
    python=(sys.executable,),
    window=WINDOW,
):
    with Stage() as stage:
        text = configuration(kind, start_devices(stage, kind, ports), units, interval)
        subscriber = stage.start_broker(checker(kind, payload))
        mqtt = "" if payload == "full" else f"payload: {payload}"  # the release has no such key
        gateway = stage.start_gateway(text, mqtt, python)
        return measure(gateway, subscriber, ports * units, window)


def modpoll():
    def check(device, message):
        values = [message[it] for it in tag_names("uint16")]
        return len(values) if are_right("uint16", values, exact=False) else None

    with Stage() as stage:
        [port] = start_devices(stage, "uint16")
        tags = "".join(f"ref,t{n},{n},uint16,rw,,0.1\n" for n in range(100))
        table = "".join(
            f"device,d{n},{n}\npoll,holding_register,0,100,BE_BE\n{tags}" for n in range(1, 51)
        )
        (stage.folder / "modpoll.csv").write_text(table)
        subscriber = stage.start_broker(check)
        process = stage.start(
            *(MODPOLL, "-f", stage.folder / "modpoll.csv", "-d", "--rate", 0.1, "--interval", 0),
            *("--tcp", "127.0.0.1", "--tcp-port", port, "--loglevel", "ERROR"),
            *("--mqtt-host", "127.0.0.1", "--mqtt-port", stage.broker_port),
            *("--mqtt-version", "5.0", "--mqtt-qos", 1, "--mqtt-clientid", "modpoll"),
        )
        return measure(process, subscriber, 50)


def against_modpoll():
    """50 devices x 100 scaled uint16 tags every 100 ms, in rounds interleaved with the peer."""
    rounds = [(tagbridge(), modpoll()) for _ in range(ROUNDS)]
    for name, figures in zip(("tagbridge", "modpoll"), zip(*rounds, strict=True), strict=True):
        yield f"{name}, median: {Figures(*map(median, zip(*figures, strict=True)))}"
    ours, theirs = zip(*rounds, strict=True)
    yield f"modpoll's CPU over ours: {cpu_ratio(theirs, ours)}"


def against_release():
    """The same work with each payload, and with the last release. The three run at one time."""
    versions = {
        COMMIT: {"python": release_python()},
        "this tree, full": {},
        "this tree, compact": {"payload": "compact"},
    }
    with ThreadPoolExecutor(len(versions)) as pool:
        rounds = [
            list(pool.map(lambda it: tagbridge(**it, window=SHORT_WINDOW), versions.values()))
            for _ in range(SHORT_ROUNDS)
        ]
    released, *_ = by_version = list(zip(*rounds, strict=True))
    for name, figures in zip(versions, by_version, strict=True):
        yield f"{name}, median: {Figures(*map(median, zip(*figures, strict=True)))}"
        if figures is not released:
            yield f"  its CPU over {COMMIT}'s: {cpu_ratio(figures, released)}"


def cpu_ratio(these, those):
    ratios = sorted(a.microseconds / b.microseconds for a, b in zip(these, those, strict=True))
    return f"{median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"


def variations():
    """The same, with one thing changed."""
    yield f"a connection for each device: {tagbridge(ports=50, units=1)}"
    yield f"float32 tags: {tagbridge('float32')}"
    yield f"LINAX profile, 40 channels with status: {tagbridge('linax')}"


def scaling():
    """100 tags a device, every second, 50 devices to a connection."""
    for ports in (1, 10):
        figures = tagbridge(ports=ports, interval=1)
        yield f"{50 * ports} devices: {figures}, first data of all after {figures.start_up:.1f} s"


def backlog():
    """The broker is away until 20,000 messages have piled up at 500 a second."""
    with Stage() as stage:
        process = stage.start_gateway(
            configuration("uint16", start_devices(stage, "uint16"), 50, 0.1)
        )
        wait_for(lambda: "polls 5000 tags" in (stage.folder / "log").read_text())
        began = time.time()
        time.sleep(5)
        memory = [resident_mib(process)]
        time.sleep(35)
        memory.append(resident_mib(process))
        process.send_signal(signal.SIGSTOP)  # or it could connect before the subscriber does
        subscriber = stage.start_broker(checker("uint16"))
        process.send_signal(signal.SIGCONT)
        wait_for(lambda: subscriber.stats)
        back, first = time.time(), subscriber.stats
        wait_for(lambda: subscriber.latest and _age(subscriber.latest) < 0.5)
        drained = time.time() - back
        memory.append(resident_mib(process))
        wait_for(lambda: subscriber.stats is not first)
        missed = [
            next(iter(it["buses"].values()))["missed_polls"] for it in (first, subscriber.stats)
        ]
    filled = back - began
    yield f"{first['spool']['backlog']:,} messages in {filled:.0f} s, drained in {drained:.1f} s"
    yield f"{filled / drained:.1f} times as fast, {missed[1] - missed[0]} polls missed meanwhile"
    yield "MiB after 5 s, when full, and when drained: " + ", ".join(f"{it:.0f}" for it in memory)


def _age(message):
    return time.time() - datetime.fromisoformat(message["timestamp"]).timestamp()


def spool_capacity():
    """20 devices x 30 float32 tags, all changing, every second; measured at 25 times that rate."""
    with Stage() as stage:
        text = configuration("float32", start_devices(stage, "float32"), 20, 0.04, tags=30)
        process = stage.start_gateway(text)
        time.sleep(12)
        process.terminate()
        process.wait()
        path = stage.folder / "state" / "test.spool"
        with contextlib.closing(sqlite3.connect(path)) as db:
            size = path.stat().st_size / db.execute("SELECT count(*) FROM message").fetchone()[0]
    room = 256_000_000 - 4 * 2**20  # less the write-ahead log's share
    yield f"{size:.0f} bytes a message: the default spool holds {room / size / 20 / 3600:.1f} hours"
