"""Loading, checking and reloading large configurations, beside the release."""

import os
import re
import resource
import signal
import statistics
import subprocess
import time
from datetime import datetime
from itertools import pairwise

from benchmarks import large_files
from benchmarks.release import COMMIT, pythons
from benchmarks.stage import Stage, cpu_seconds, wait_for
from tests.support.gateways import write_config
from tests.support.waiting import free_port, listening

TAGS = 50_000
_SIZES = (5_000, 20_000)
_ROUNDS = 5
_CPU_LIMIT = 5  # seconds, after which a `check` by the release is stopped
_INTERVAL = 0.1
_LOAD = """
import pathlib, sys, time
from gateway.config import load_config
start = time.process_time()
load_config(pathlib.Path(sys.argv[1]))
print(time.process_time() - start)
"""
_STEADY = "  steady: {bus: steady, interval: 100ms, tags: {a: {address: 0}}}\n"


class _Site(Stage):
    """A file with these devices, and a port for each bus that they name."""

    def write(self, devices, sections=""):
        if not hasattr(self, "ports"):
            self.ports = {}
            for bus in dict.fromkeys(re.findall(r"\bbus: (\w+)", devices)):
                while (port := free_port()) in (self.broker_port, *self.ports.values()):
                    pass
                self.ports[bus] = port
        buses = "".join(f"  {bus}: {{tcp: '127.0.0.1:{it}'}}\n" for bus, it in self.ports.items())
        text = f"{sections}\nbuses:\n{buses}devices:\n{devices}"
        self.config = write_config(self.folder, text, f"mqtt://127.0.0.1:{self.broker_port}")

    def start_devices(self):
        self.start_module("tcp_devices", "float32", *self.ports.values())
        wait_for(lambda: all(map(listening, self.ports.values())))

    def run(self, python):
        """Returns once the gateway has begun to poll."""
        gateway = self.start(*python, "-m", "gateway", "run", self.config)
        wait_for(lambda: self.logged(" tags of "))
        return gateway

    def logged(self, text):
        return text in (self.folder / "log").read_text()


def loading():
    """The CPU time of reading a file of 50,000 tags."""
    for shape in (large_files.plant, large_files.one_device, large_files.unlike_tags):
        with _Site() as site:
            site.write(shape(TAGS))
            commands = [[*python, "-c", _LOAD, site.config] for python in pythons().values()]
            rounds = [_side_by_side(*commands) for _ in range(_ROUNDS)]
        old, new = map(statistics.median, zip(*rounds, strict=True))
        ratios = sorted(new / old for old, new in rounds)
        yield (
            f"{shape.__name__}: {new:.2f} s, and {old:.2f} s at {COMMIT}; ratio "
            f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
        )


def _side_by_side(old, new):
    """On one core at the same time, since each core of a virtual machine has its own slow moments.

    The quicker version runs again until the other has ended, so that both meet all of them.
    """
    core = str(min(os.sched_getaffinity(0)))
    old, new = (["taskset", "--cpu-list", core, *it] for it in (old, new))
    with subprocess.Popen(old, stdout=subprocess.PIPE) as slower:
        times = []
        while slower.poll() is None:
            times.append(float(subprocess.check_output(new)))
        return float(slower.stdout.read()), statistics.mean(times)


def growth():
    """The CPU time of the whole process, for 5,000 tags and for 20,000."""
    old, new = pythons().values()
    for shape, valid in large_files.SHAPES.items():
        checks, starts, before = [], [], "has no formulas"
        for count in _SIZES:
            with _Site() as site:
                site.write(shape(count))
                checks.append(_check(new, site.config, valid, 20 * _CPU_LIMIT))
                if count == _SIZES[0] and "formula" not in shape.__name__:
                    before = _check(old, site.config, valid, _CPU_LIMIT)
                if valid:
                    site.start_devices()
                    starts.append(f"{cpu_seconds(site.run(new)):.1f} s")
        start = f"; start {' and '.join(starts)}" * valid
        yield f"{shape.__name__}: check {' and '.join(checks)} ({COMMIT}: {before}){start}"


def _check(python, path, valid, limit):
    def used():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    start = used()
    done = subprocess.run(
        [*python, "-m", "gateway", "check", path],
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_CPU, (limit, limit)),
    )
    if done.returncode < 0:
        return f"over {limit} s"
    assert done.returncode == (0 if valid else 2), done.stderr[-500:]
    return f"{used() - start:.1f} s"


def reloading():
    """What reloading 50,000 tags does to another bus, which is polled every 100 ms."""
    before = large_files.plant(TAGS)
    changes = {
        "one tag": before.replace("unit: kW", "unit: W", 1),
        "every device": before.replace("unit: kW", "unit: W"),
    }
    for what, after in changes.items():
        for version, python in pythons().items():
            yield f"{what} changed, {version}: {reload(python, before, after)}"


def reload(python, before, after, sections=""):
    polls, heard = [], set()

    def hear(device, message):
        heard.add(device)
        if device == "steady":
            polls.append(datetime.fromisoformat(message["timestamp"]).timestamp())
        return 0

    with _Site() as site:
        site.write(_STEADY + before, sections)
        site.start_devices()
        site.start_broker(hear)
        gateway = site.run(python)
        wait_for(lambda: len(heard) > before.count("bus:"))
        site.write(_STEADY + after, sections)
        first = len(polls) + 20  # when the start has died down
        wait_for(lambda: len(polls) > first)
        gateway.send_signal(signal.SIGHUP)
        wait_for(lambda: site.logged("reloaded"))
        last = len(polls) + 30  # a changed bus has read all its tags by then
        wait_for(lambda: len(polls) > last)
        times = polls[first:last]

        gateway.send_signal(signal.SIGHUP)
        time.sleep(0.5)
        asked = time.monotonic()
        gateway.terminate()
        assert gateway.wait() == 0
        stop = time.monotonic() - asked
    missed = round((times[-1] - times[0]) / _INTERVAL) + 1 - len(times)
    gap = max(later - earlier for earlier, later in pairwise(times))
    return (
        f"{missed} polls missed, at most {gap * 1000:.0f} ms between two; "
        f"SIGTERM during a second reload ended it in {stop:.1f} s"
    )
