"""A plant whose right values are known, on wires that spoil its replies at random.

A meter has three blocks of equal length, so that one's reply would pass for another's. Each read
of a block takes the meter's next tick, and the block's values follow from its place and that tick.
"""

import asyncio
import struct
import zlib
from collections import Counter, deque

from gateway.simulator import faults
from gateway.simulator.device import SimulatedDevice, to_bytes, to_words
from gateway.simulator.ports import PtyPort, TcpPort
from gateway.simulator.wire import Wire, faultless
from tests.support.everyday_faults import everyday_faults

TIMEOUT = 0.08
FAULT_RATE = 0.08
BLOCKS = {"a": 0, "b": 200, "c": 400}
SETPOINT = 600
UNITS = (1, 2, 3)
BUSES = {  # over TCP or not, the framing, and whether the adapter hears itself
    "rtu": (False, "rtu", False),
    "echoing": (False, "rtu", True),
    "ascii": (False, "ascii", False),
    "converter": (True, "rtu", False),
    "tcp": (True, "tcp", False),
}


def truth(device, block, tick):
    """The block's number, its decimal places, and whether its sensor has failed."""
    number = zlib.crc32(f"{device} {block} {tick}".encode())
    return number % 30_000, number % 3, number % 11 == 0


class Meter(SimulatedDevice):
    def __init__(self, name, unit_id):
        super().__init__(unit_id)
        self.name = name
        self.tick = 0
        self.written = Counter()
        self.memory["holding"] = {SETPOINT: 0, SETPOINT + 1: 0}

    def read(self, table, address, count):
        for block, start in BLOCKS.items():
            if address == start:
                self.tick += 1
                number, places, failed = truth(self.name, block, self.tick)
                return to_words(
                    struct.pack(">IHHf", self.tick, number, places | failed << 15, number / 4)
                )
        return super().read(table, address, count)

    def write(self, table, address, values):
        self.written[int.from_bytes(to_bytes(values))] += 1
        super().write(table, address, values)


class Plant:
    def __init__(self, folder, rng):
        self._rng = rng
        self._loop = asyncio.get_running_loop()
        self._awake = deque([self._loop.time()], maxlen=3)
        self.transactions = 0
        self.faults = Counter()
        self.asleep = set()
        self.meters, self.ports = {}, {}
        for bus, (over_tcp, framing, _) in BUSES.items():
            meters = [Meter(f"{bus}{it}", it) for it in UNITS]
            self.meters |= {it.name: it for it in meters}
            wire = Wire(framing, meters, remembers=0)
            wire.fault = lambda turn, bus=bus: self._spoil(bus, turn)
            self.ports[bus] = TcpPort(wire) if over_tcp else PtyPort(wire, folder / bus)

    def configuration(self, interval):
        tags = {"setpoint": f"address: {SETPOINT}, type: uint32, access: rw"}
        for it, at in BLOCKS.items():
            tags[f"{it}_tick"] = f"address: {at}, type: uint32"
            tags[f"{it}_scaled"] = f"address: {at + 2}, decimals_from: {it}_places"
            tags[f"{it}_places"] = f"address: {at + 3}, bits: [0, 1]"
            tags[f"{it}_failed"] = f"address: {at + 3}, bit: 15"
            tags[f"{it}_float"] = f"address: {at + 4}, type: float32, status: {{from: {it}_failed}}"
        flow = ", ".join(f"{name}: {{{keys}}}" for name, keys in tags.items())
        buses = devices = ""
        for n, (bus, (over_tcp, framing, echo)) in enumerate(BUSES.items()):
            place = (
                f"tcp: '{self.ports[bus].address}'" if over_tcp else f"serial: {bus}, baud: 115200"
            )
            keys = (
                f"framing: {framing}, timeout: {TIMEOUT}, retries: {n % 2}" + ", echo: true" * echo
            )
            buses += f"  {bus}: {{{place}, {keys}}}\n"
            for it in UNITS:
                keys = f"unit_id: {it}, interval: {interval}, poll: ['?_*'], tags: {{{flow}}}"
                devices += f"  {bus}{it}: {{bus: {bus}, {keys}}}\n"
        return f"buses:\n{buses}devices:\n{devices}"

    async def keep_time(self):
        while True:
            self._awake.append(self._loop.time())
            await asyncio.sleep(0.005)

    def _spoil(self, bus, turn):
        self.transactions += 1
        over_tcp, framing, echo = BUSES[bus]
        fault = faultless
        if f"{bus}{turn.request.unit}" in self.asleep:
            name, fault = "device restart", faults.silence
            self.faults[name] += 1
        elif self._rng.random() < FAULT_RATE:
            choices = everyday_faults(self._rng, turn, TIMEOUT, over_tcp=over_tcp)
            name, fault = self._rng.choice([*choices.items()])
            self.faults[name] += 1
        bursts = (faults.echo(fault) if echo else fault)(turn)
        if framing == "tcp":
            return bursts
        # Nothing is promised of a serial reply later than twice the timeout, so a busy machine
        # must not make one. The request was sent no earlier than this process last looked.
        return [it._replace(deadline=self._awake[0] + 2 * TIMEOUT) for it in bursts]
