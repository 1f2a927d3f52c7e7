"""One bus with its real owner and a simulated far end, and no broker."""

import asyncio
import contextlib
import math
import time
from collections import defaultdict
from dataclasses import dataclass, field

from gateway.bus import Link, opener_for, state_for
from gateway.codec.counters import Counters
from gateway.commands.command import Command
from gateway.commands.dispatcher import Dispatcher
from gateway.config import load_config
from gateway.master import Master
from gateway.plant import by_bus
from gateway.simulator.device import SimulatedDevice
from gateway.simulator.ports import PtyPort, TcpPort, UdpPort
from gateway.simulator.wire import Wire
from tests.support.gateways import write_config
from tests.support.waiting import until

#: The ways to reach a device: whether it is over TCP, and the framing.
LINKS = {
    "rtu": (False, "rtu"),
    "ascii": (False, "ascii"),
    "tcp": (True, "tcp"),
    "rtu-over-tcp": (True, "rtu"),
    "ascii-over-tcp": (True, "ascii"),
}
LINES = [name for name in LINKS if name != "tcp"]


def unit(unit_id=1, **tables):
    """A device whose holding register n holds 100 + n, unless told otherwise."""
    device = SimulatedDevice(unit_id)
    device.memory["holding"] = {n: 100 + n for n in range(300)}
    device.memory.update(tables)
    return device


@dataclass
class Rig:
    wire: Wire
    port: PtyPort | TcpPort
    master: Master = None
    dispatcher: Dispatcher = None
    reports: list = field(default_factory=list)

    @property
    def requests(self):
        return [it.request.pdu for it in self.wire.heard]

    @property
    def writes(self):
        return [pdu.hex(" ", -2) for pdu in self.requests if pdu[0] in (5, 6, 15, 16)]

    @property
    def memory(self):
        return self.wire.devices[0].memory["holding"]

    def of(self, device):
        return [it for it in self.reports if it.device == device]

    async def report(self, condition=lambda report: True, device="d"):
        """The first report from now on that meets the condition."""
        seen = len(self.of(device))
        return (await until(lambda: [*filter(condition, self.of(device)[seen:])], "a report"))[0]

    def set(self, tag, value, device="d", **more):
        return self.dispatcher.submit(Command(device, "set", tag, value, **more))

    def get(self, tag, device="d"):
        return self.dispatcher.submit(Command(device, "get", tag))


@contextlib.asynccontextmanager
async def rig(
    folder, link, devices, *, bus="", units=None, fault=None, plugged=True, **port_options
):
    """`devices` are the flow-style keys of `d`, or a mapping of such by name."""
    over_udp = link.endswith("udp")
    over_tcp, framing = LINKS[link.replace("udp", "tcp")]
    wire = Wire(framing, units or [unit()])
    wire.fault = fault or wire.fault
    port = TcpPort(wire, **port_options) if over_tcp else PtyPort(wire, folder / "tty")
    port = UdpPort(wire) if over_udp else port
    async with port:
        if not plugged:
            await port.stop()
        place = f"{link[-3:]}: '{port.address}'" if over_tcp else "serial: tty"
        text = f"buses: {{b: {{{place}, framing: {framing}, {bus}}}}}\ndevices:\n"
        for name, keys in ({"d": devices} if isinstance(devices, str) else devices).items():
            text += f"  {name}: {{bus: b, {keys}}}\n"
        config = load_config(write_config(folder, text))
        [(the_bus, members)] = by_bus(config.devices).items()
        made = Rig(wire, port)
        link = Link(state_for(the_bus, -math.inf), opener_for(the_bus))
        made.master = Master(link, members, defaultdict(Counters), made.reports.append)
        made.dispatcher = Dispatcher(60, time.monotonic)
        made.dispatcher.route([made.master])
        task = asyncio.create_task(made.master.run())
        try:
            yield made
        finally:
            await asyncio.sleep(0)
            await made.master.stop()
            assert task.done()


#: Two requests whose replies have the same length. `ab_unit` gives them their values.
AB = "tags: {a: {address: 0, access: rw}, b: {address: 1000}}"
AB_VALUES = {"a": 100, "b": 200}


def ab_unit(unit_id=1):
    return unit(unit_id, holding={0: 100, 1000: 200})


def values(report):
    return {name: it["value"] for name, it in report.samples.items()}


def good_values(reports):
    """Each pair of a tag and a value that was published as good."""
    return {it for report in reports for it in values(report).items() if it[1] is not None}
