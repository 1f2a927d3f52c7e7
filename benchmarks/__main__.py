import argparse
import os
import platform
import re
import sys
from pathlib import Path

from benchmarks import configuration, line, tcp
from tests.support.brokers import find_program

WORKLOADS = {
    it.__name__: it
    for it in (
        *(tcp.against_modpoll, tcp.against_release, tcp.variations),
        *(tcp.scaling, tcp.backlog, tcp.spool_capacity),
        *(line.wire_limit, line.dead_device, line.write_latency, line.overload),
        *(configuration.loading, configuration.growth, configuration.reloading),
    )
}

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=f"any of {', '.join(WORKLOADS)}")
names = parser.parse_args().names or list(WORKLOADS)
if unknown := set(names) - WORKLOADS.keys():
    parser.error(f"no such workload: {', '.join(unknown)}")
if not find_program("mosquitto"):
    sys.exit("the benchmarks need Mosquitto: apt install mosquitto")

model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
processor = model[1] if model else platform.machine()
print(f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}")
for name in names:
    print(f"\n{name}: {WORKLOADS[name].__doc__}", flush=True)
    for result in WORKLOADS[name]():
        print(f"  {result}", flush=True)
