"""A modelled serial line, converter or Modbus TCP server, with the gateway's port on it."""

import asyncio
import math
import zlib
from collections import Counter
from dataclasses import dataclass

from gateway.modbus.server import RequestReader, exception_pdu
from gateway.plant import SerialLine
from gateway.simulator import faults
from gateway.simulator.wire import Burst, Turn, faultless
from tests.explore.meter import STAMPED, Meter
from tests.support.everyday_faults import everyday_faults

_PORT_PAUSES = 10  # the points round a port matter most, so pauses there are more likely
_CALM = 12  # timeouts


@dataclass
class Unit:
    """A meter, and how it behaves on the line."""

    meter: Meter
    latency: float
    #: What it does with a request that comes while it works on another: "queues", "ignores", or
    #: "overtakes", which answers it regardless.
    when_busy: str
    fault_rate: float
    asleep: bool = False
    #: Whether it answered its latest request as it should.
    in_step: bool = False
    busy_until: float = 0.0
    #: No other fault strikes before this time. Two at once can be beyond telling from the bytes.
    calm_until: float = 0.0
    #: The number of the latest read whose reply was sent twice.
    repeated_at: float = -math.inf


class Port:
    def __init__(self, line, world):
        self._line, self._world = line, world
        self._on_readable = None
        self.requests = RequestReader(line.bus.framing)
        self.unread = bytearray()
        self.gone = self.deaf = self.closed = False

    @property
    def readable(self):
        return self.unread or self.gone

    def watch(self, on_readable):
        self._on_readable = on_readable
        self._world.ports.append(self)

    def notify(self):
        if not self.closed:
            self._on_readable()

    def read(self):
        self._world.maybe_pause(_PORT_PAUSES)
        if self.gone and not self.unread:
            raise OSError("the port has gone")
        data = bytes(self.unread)
        self.unread.clear()
        self._world.maybe_pause(_PORT_PAUSES)
        return data

    def write(self, frame):
        assert not self.closed
        self._world.maybe_pause(_PORT_PAUSES)
        if not (self.gone or self.deaf):
            self._line.carry(self, frame)
        self._world.maybe_pause(_PORT_PAUSES)

    def close(self):
        self.closed = True
        if self in self._world.ports:
            self._world.ports.remove(self)


class Line:
    def __init__(self, bus, timeout, world, rng, *, echoes=False, collides=False, stray=b""):
        self.bus, self.timeout = bus, timeout
        self.units = {}
        self.echoes = echoes
        #: Whether two that send at once garble each other, as on RS-485, or take turns.
        self.collides = collides
        #: What the adapter puts before each reply and behind each echo.
        self.stray = stray
        self.plugged = True
        self.calm = False
        self.transactions = 0
        self.faults = Counter()
        self.digest = 0
        self.transcript = None
        #: Until when a reply is on its way that is later than its timeout.
        self.late_until = 0.0
        self._world, self._rng = world, rng
        self._port = None
        self._held = bytearray()  # by a converter, while nobody is connected
        self._free_at = self._garbled_until = 0.0
        self._serial = isinstance(bus.port, SerialLine)

    async def open(self, timeout):
        await asyncio.sleep(self._rng.uniform(0, 0.005))
        if not self.plugged:
            raise OSError("there is no such port")
        assert self._port is None or self._port.closed, "two connections at once"
        self._port = Port(self, self._world)
        for unit in self.units.values():
            unit.in_step = False
        if self._held:
            self.faults["held bytes"] += 1
            self._world.at(self._world.now + self._rng.uniform(0, 0.05), self._hand_over)
        return self._port

    def unplug(self):
        self.plugged = False
        self._hang_up()

    def go_half_open(self):
        if self._port:
            self._port.deaf = True

    def carry(self, port, frame):
        """The gateway sends."""
        now = self._world.now
        self.transactions += 1
        self._note(">", frame)
        garbled = self.collides and now < self._free_at
        self._free_at = end = max(now, self._free_at) + len(frame) * self.bus.character_time
        if self.echoes:
            self._world.at(end, self._deliver, port, frame + self.stray)
        for request in port.requests.feed(frame):
            if garbled:
                self.faults["collision"] += 1
                self._garbled_until = end
                self.units[request.unit].in_step = False
            else:
                self._world.at(end, self._hear, port, request)

    def _hear(self, port, request):
        now, unit = self._world.now, self.units[request.unit]
        if unit.asleep or (unit.when_busy == "ignores" and now < unit.busy_until):
            self.faults["device away" if unit.asleep else "device busy"] += 1
            unit.in_step = False
            return
        start = max(now, unit.busy_until) if unit.when_busy == "queues" else now
        name = None
        if not self.calm and now >= unit.calm_until and self._rng.random() < unit.fault_rate:
            name = self._rng.choice(["everyday"] * 4 + ["rare", "unheard"])
        if name == "unheard":
            self.faults[name] += 1
            unit.in_step = False
            return
        if name == "everyday" and request.pdu[0] != 3 and self._rng.random() < 0.1:
            name, pdu = "refused write", exception_pdu(request.pdu[0], 4)
        else:
            pdu = unit.meter.answer(request.pdu)
        turn, fault = Turn(self.bus.framing, request, pdu), faultless
        if pdu and name in ("everyday", "rare"):
            choices = self._everyday(unit, turn) if name == "everyday" else self._rare(unit, turn)
            name, fault = self._rng.choice([*choices.items()])
        if name and pdu:
            self.faults[name] += 1
            self._note(f"({name})", b"")
        elif request.pdu[0] == 3 and len(pdu or b"") != 2 + 2 * request.pdu[4]:
            self.faults["dead address"] += 1
        if name == "twice":
            unit.repeated_at = len(unit.meter.reads)
        end = self._play(port, fault(turn), start + unit.latency)
        unit.busy_until = max(unit.busy_until, end)
        unit.in_step = name is None and pdu is not None

    def _everyday(self, unit, turn):
        # The device's own latency comes on top, and the line may be taken for a moment.
        timeout = self.timeout - unit.latency - 0.02
        return everyday_faults(self._rng, turn, timeout, over_tcp=not self._serial)

    def _rare(self, unit, turn):
        rng, now, framing = self._rng, self._world.now, self.bus.framing
        calm = self.units.values() if framing == "tcp" else [unit]
        for each in calm:
            each.calm_until = now + _CALM * self.timeout
        very_late = faults.late(rng.uniform(2, 6) * self.timeout)
        # A device that ignores the next request would leave a later copy as the only reply.
        deaf = unit.when_busy == "ignores" or self.collides or unit.meter.dead
        copy = faults.noise(b"", turn.reply_frame)
        choices = {"twice": copy if deaf else faults.twice(rng.uniform(0, unit.latency))}
        if framing == "tcp":
            return choices | {"very late": very_late, "long exception": self._long_exception(turn)}
        if unit.when_busy != "overtakes":
            choices["very late"] = very_late
        late = rng.uniform(1, 1.7) * self.timeout
        choices["noise, then late"] = lambda turn: [
            Burst(0, rng.randbytes(8)),
            Burst(late, turn.reply_frame),
        ]
        # Another master's request that a collision garbles is one that cannot be heard.
        crowded = self.collides and any(it.busy_until > now for it in self.units.values())
        if turn.request.pdu[0] == 3 and not crowded:
            address = rng.choice([*STAMPED.values()]).to_bytes(2)
            theirs = b"\3" + address + turn.request.pdu[3:]
            if theirs != turn.request.pdu and (reply := unit.meter.answer(theirs)):
                ours = faultless if rng.random() < 0.5 else faults.silence
                choices["second master"] = faults.second_master(theirs, reply, unit.latency, ours)
                if unit.in_step and reply[1] == turn.pdu[1] and reply != turn.pdu:
                    choices["surplus"] = faults.surplus(reply)
        return choices

    def _long_exception(self, turn):
        return faults.long_exception(4) if turn.request.pdu[0] == 3 else faults.silence

    def _play(self, port, bursts, at):
        for n, (delay, data, _) in enumerate(bursts):
            data = self.stray + data if data and not n else data
            at += delay
            self._world.at(at, self._emit, port, data)
            at += len(data or b"") * self.bus.character_time
        if at > self._world.now + 0.8 * self.timeout:
            self.late_until = max(self.late_until, at)
        return at

    def _emit(self, port, data):
        now = self._world.now
        if data is None:
            if port is self._port:
                self._hang_up()
            return
        if self.collides and now < self._free_at - 1e-9:
            self.faults["collision"] += 1
            self._garbled_until = self._free_at + len(data) * self.bus.character_time
        self._free_at = end = max(now, self._free_at) + len(data) * self.bus.character_time
        self._world.at(end, self._deliver, port, data)

    def _deliver(self, asked_on, data):
        port = asked_on if self.bus.framing == "tcp" else self._port
        if self._world.now <= self._garbled_until:
            data = b"\xff" * min(3, len(data))
        self._note("<", data)
        connected = not (port.closed or port.gone or port.deaf)
        if self.bus.framing != "tcp" and not self._serial and (self._held or not connected):
            self._held += data
        elif connected:
            port.unread += data

    def _hand_over(self):
        if not (self._port.closed or self._port.gone):
            self._note("<<", self._held)
            self._port.unread += self._held
            self._held.clear()

    def _hang_up(self):
        if self._port:
            self._note("x", b"")
            self._port.gone = True

    def _note(self, arrow, data):
        self.digest = zlib.crc32(data, self.digest ^ math.floor(self._world.now * 1e6) & 0xFFFFFFFF)
        if self.transcript is not None:
            shown = repr(bytes(data)) if self.bus.framing == "ascii" else data.hex(" ").upper()
            self.transcript.append((self._world.now, f"{self.bus.name} {arrow} {shown}"))
