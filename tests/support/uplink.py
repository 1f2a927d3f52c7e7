"""Two simulated devices, `d` and `e`, for tests of the way to the broker."""

import contextlib

from gateway.simulator.ports import TcpPort
from gateway.simulator.wire import Wire
from tests.support.gateways import write_config
from tests.support.rig import unit
from tests.support.waiting import until


class Devices:
    def __init__(self, folder, port):
        self._folder = folder
        self.wire, self.address = port.wire, port.address

    @property
    def writes(self):
        return [it.request.pdu for it in self.wire.heard if it.request.pdu[0] == 6]

    def config(self, url, mqtt="", keys="interval: 50ms", tags=1, more=""):
        spelt = ", ".join(f"t{n}: {{address: {n}, access: rw}}" for n in range(tags))
        text = f"buses: {{b: {{tcp: '{self.address}', timeout: 20s}}}}\n{more}\ndevices:\n"
        for unit_id, name in enumerate("de", 1):
            text += f"  {name}: {{bus: b, unit_id: {unit_id}, {keys}, tags: {{{spelt}}}}}\n"
        return write_config(self._folder, text, url, mqtt)

    async def polls(self, count):
        wanted = len(self.wire.heard) + count
        await until(lambda: len(self.wire.heard) >= wanted, "more polls")


@contextlib.asynccontextmanager
async def two_devices(folder):
    async with TcpPort(Wire("tcp", [unit(1), unit(2)])) as port:
        yield Devices(folder, port)


def in_order(seqs):
    """Whether each arrived, from the first on, and the first arrivals are in order."""
    return list(dict.fromkeys(seqs)) == list(range(1, len(set(seqs)) + 1))
