"""A Sparkplug host application for the tests, and a site for it to watch."""

import contextlib
import json
from dataclasses import dataclass

from gateway.config import load_config
from gateway.outputs.sparkplug.schema import Payload
from gateway.simulator.device import SimulatedDevice
from gateway.simulator.ports import TcpPort
from gateway.simulator.wire import Wire
from tests.support.consumer import Consumer
from tests.support.gateways import running, write_config
from tests.support.waiting import until

TAGS = """
    level: {address: 0, type: int16, unit: mm},
    speed: {address: 1, scale: 0.1, access: rw, max: 50},
    mode: {address: 2, access: rw},
"""


@dataclass
class Value:
    value: object
    quality: int
    time: int
    historical: bool


@dataclass
class Message:
    kind: str
    device: str | None
    #: By name, also where the message has only the alias.
    metrics: dict[str, Value]

    @property
    def values(self):
        return {name: it.value for name, it in self.metrics.items()}

    @property
    def historical(self):
        return any(it.historical for it in self.metrics.values())


class Host(Consumer):
    """It fails the test on whatever would make a real host ask for a rebirth."""

    def __init__(self, port):
        super().__init__(port, *(f"spBv1.0/g/{it}/#" for it in _KINDS))
        self.aliases = {}
        self._received = []
        self._seq = None
        self._born = {}

    def received(self, kind=None):
        for message in self.messages[len(self._received) :]:
            self._received.append(self._follow(message))
        return [it for it in self._received if kind in (None, it.kind)]

    def kinds(self):
        """The births and deaths so far."""
        return [it.kind for it in self.received() if it.kind != "DDATA"]

    def history(self, tag):
        return [it.metrics[tag] for it in self.received() if it.historical and tag in it.metrics]

    async def nth(self, kind, number=1):
        await until(lambda: len(self.received(kind)) >= number, f"{kind} number {number}")
        return self.received(kind)[number - 1]

    async def data(self, **wanted):
        """The first current DDATA from now on that has these values."""
        seen = len(self.received("DDATA"))

        def found():
            current = [it for it in self.received("DDATA")[seen:] if not it.historical]
            return [it for it in current if wanted.items() <= it.values.items()]

        return (await until(found, f"DDATA with {wanted}"))[0]

    async def command(self, *metrics, device="d", **options):
        topic = f"spBv1.0/g/DCMD/test/{device}" if device else "spBv1.0/g/NCMD/test"
        payload = Payload(timestamp=1, metrics=metrics).SerializeToString()
        await self.client.publish(topic, payload, qos=1, **options)

    async def ask_for_rebirth(self):
        await self.command({"name": "Node Control/Rebirth", "boolean_value": True}, device=None)

    async def state(self, online, timestamp):
        payload = json.dumps({"online": online, "timestamp": timestamp})
        await self.client.publish("spBv1.0/STATE/scada", payload, qos=1, retain=True)

    def _follow(self, message):
        _, _, kind, node, *rest = message.topic.value.split("/")
        device = rest[0] if rest else None
        payload = Payload.FromString(message.payload)
        assert node == "test"
        if kind == "NDEATH":
            assert not payload.HasField("seq")
            self._seq = None
        else:
            if kind == "NBIRTH":
                self._seq, self._born = 0, {}
            assert payload.HasField("seq")
            assert payload.seq == self._seq
            self._seq = (self._seq + 1) % 256
        if kind == "DBIRTH":
            self._born[device] = {it.alias: it.name for it in payload.metrics}
            self.aliases |= {it.name: it.alias for it in payload.metrics}
        elif kind == "DDEATH":
            del self._born[device]
        metrics = {it.name or self._born[device][it.alias]: _value(it) for it in payload.metrics}
        return Message(kind, device, metrics)


_KINDS = ("NBIRTH", "NDEATH", "DBIRTH", "DDATA", "DDEATH")


def _value(metric):
    value = None if metric.is_null else getattr(metric, metric.WhichOneof("value"))
    properties = dict(zip(metric.properties.keys, metric.properties.values, strict=True))
    quality = properties["Quality"].int_value if properties else None
    return Value(value, quality, metric.timestamp, metric.is_historical)


class Site:
    """One simulated device, `d`, behind a gateway whose group is `g`."""

    def __init__(self, folder, url):
        self.folder = folder
        self.url = url
        device = SimulatedDevice(1)
        self.registers = device.memory["holding"]
        self.registers.update({0: 7, 1: 215, 2: 0, 3: 33})
        self.port = TcpPort(Wire("tcp", [device]))
        self.service = None

    async def __aenter__(self):
        await self.port.start()
        return self

    async def __aexit__(self, *_):
        await self.port.stop()

    def config(self, tags=TAGS, device="", sparkplug="", mqtt="", sections=""):
        text = (
            f"sparkplug: {{group: g, {sparkplug}}}\n{sections}\n"
            f"buses: {{b: {{tcp: '{self.port.address}'}}}}\n"
            f"devices: {{d: {{bus: b, interval: 20ms, tags: {{{tags}}}, {device}}}}}\n"
        )
        return write_config(self.folder, text, self.url, mqtt)

    @contextlib.asynccontextmanager
    async def gateway(self, **keys):
        async with running(self.config(**keys)) as self.service:
            yield

    def reload(self, **keys):
        self.service.reload(load_config(self.config(**keys), "run"))

    @property
    def stats(self):
        return self.service.stats()["sparkplug"]

    @property
    def writes(self):
        return [it.request.pdu.hex(" ") for it in self.port.wire.heard if it.request.pdu[0] != 3]

    async def polls(self, count=2):
        """Two are enough for one whole poll from now on."""

        def so_far():
            return self.service.stats()["buses"]["b"]["polls"]

        wanted = so_far() + count
        await until(lambda: so_far() >= wanted, "polls")

    async def levels(self, *levels):
        for level in levels:
            self.registers[0] = level
            await self.polls()
