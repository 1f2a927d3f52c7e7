"""A modelled device whose every value shows which register it is, and when it was read."""

import struct
from collections import Counter
from functools import cache
from typing import NamedTuple

from gateway.action import Arguments, Instrument, action
from gateway.plant import Device, Dialect, Station
from tests.support.tags import make_tag

#: Tags that hold their slot and the number of the read. The first three, and the pairs, make
#: requests whose replies would pass for each other. The row is one request with gaps in it.
STAMPED = {"a": 0, "b": 200, "c": 400, "p0": 600, "p1": 602, "q0": 800, "q1": 802}
STAMPED |= {f"r{n}": 1200 + 4 * n for n in range(6)}
#: Tags that never change. Two give equal replies. In unit 1, the reply for `lookalike` begins with
#: the bytes of its request.
FIXED = {"zero1": (1400, 0), "zero2": (1600, 0), "lookalike": (1024, 709)}
#: `block_high` and `block_low` are adjacent, and `block_far` is not. All take the same number.
BLOCK, BLOCK_FAR = 3000, 3200
BLOCK_TAGS = ("block_high", "block_low", "block_far")
#: What the clients of a shared bus write to.
SHARED = 3400
SETPOINT, LEVEL, FLAGS, SCALED, PLACES = 2000, 2200, 2400, 2600, 2800
OTHER_FLAGS = 0x5A30
_SCALE_LASTS = 200.0  # longer than any poll, so that it never changes and changes back unseen


class Read(NamedTuple):
    time: float
    #: How many writes the device had taken before it.
    writes: int
    paused: float


class Meter:
    def __init__(self, name, unit, slot, world):
        self.name, self.unit = name, unit
        self._slot, self._world = slot, world
        #: By its number, each read so far.
        self.reads = [None]
        #: The numbers written to it, in order, and how often each was.
        self.writes = []
        self.written = Counter()
        self.stray_writes = []
        #: How often each number has been written to `block_far`.
        self.written_far = Counter()
        self._last_pdu = b""
        #: Addresses that make a request fail, and how: "silence", "short", or an exception code.
        self.dead = {}
        self._memory = {SETPOINT: 0, SETPOINT + 1: 0, LEVEL: 0, FLAGS: OTHER_FLAGS}
        for address, value in FIXED.values():
            self._memory[address + 1] = value

    def slot_of(self, tag):
        return self._slot * 16 + list(STAMPED).index(tag)

    def answer(self, pdu):
        """The reply's PDU, or None. Section 6 of the specification has the layouts."""
        function, address, count = struct.unpack_from(">BHH", pdu)
        before, self._last_pdu = self._last_pdu, pdu
        if function == 3:
            return self._read(address, count)
        value = int.from_bytes(pdu[6:] if function == 16 else pdu[3:5])
        if address == FLAGS and value & ~1 == OTHER_FLAGS:
            self.writes.append(None)
        elif address in (SETPOINT, LEVEL):
            self.writes.append(value)
            self.written[value] += 1
        elif (address, count) == (BLOCK, 2) and pdu[6:8] == pdu[8:]:
            self.writes.append(value & 0xFFFF)
            self.written[value & 0xFFFF] += 1
        elif address == BLOCK_FAR and (before[1:3], before[8:]) == (BLOCK.to_bytes(2), pdu[3:]):
            self.writes.append(None)
            self.written_far[value] += 1
        elif address == SHARED:
            self.writes.append(None)
            self.written[value] += 1
        else:
            self.stray_writes.append(pdu.hex(" "))
        words = [value >> 16, value & 0xFFFF] if function == 16 else [value]
        self._memory.update(enumerate(words, address))
        return pdu[:5]

    def _read(self, address, count):
        addresses = range(address, address + count)
        how = self.dead and next((self.dead[it] for it in addresses if it in self.dead), None)
        if how == "silence":
            return None
        if how:
            return bytes([3, 6, *[7] * 6]) if how == "short" else bytes([0x83, how])
        world = self._world
        tick, places = len(self.reads), int(world.now / _SCALE_LASTS) % 3
        self.reads.append(Read(world.now, len(self.writes), world.paused))
        words = []
        for at in addresses:
            if at in _INDEXES:
                words.append(self._slot * 16 + _INDEXES[at] << 8 | tick >> 16)
            elif at - 1 in _INDEXES:
                words.append(tick & 0xFFFF)
            elif at in (SCALED, PLACES):
                words.append(places if at == PLACES else (self._slot + 1) * 10**places)
            else:
                words.append(self._memory.get(at, 0))
        return struct.pack(f">BB{count}H", 3, 2 * count, *words)

    @property
    def scaled(self):
        return self._slot + 1


_INDEXES = {address: index for index, address in enumerate(STAMPED.values())}


class Number(Arguments):
    number: int


@action(writes=True)
async def load(device: Instrument, arguments: Number):
    """Several requests, of which the second writes."""
    await device.read("zero1")
    await device.write_registers(SETPOINT, arguments.number.to_bytes(4))
    return {}


@cache
def _tags(slow_interval):
    keys = {name: f"address: {at}, type: uint32" for name, at in STAMPED.items()}
    keys |= {name: f"address: {at}, type: uint32" for name, (at, _) in FIXED.items()}
    for name in ("q0", "q1") if slow_interval else ():
        keys[name] += f", interval: {slow_interval}"
    keys["setpoint"] = f"address: {SETPOINT}, type: uint32, access: rw"
    keys["level"] = f"address: {LEVEL}, access: rw, verify_within: 1s, skip_unchanged: true"
    for name, at in zip(BLOCK_TAGS, (BLOCK, BLOCK + 1, BLOCK_FAR), strict=True):
        keys[name] = f"address: {at}, access: rw"
    keys["flag"] = f"address: {FLAGS}, bit: 0, access: rw"
    keys["scaled"] = f"address: {SCALED}, decimals_from: places"
    keys["places"] = f"address: {PLACES}"
    return {name: make_tag(it, name) for name, it in keys.items()}


def configure(meter, bus, polled, interval, timeout, retries, slow_interval=None):
    return Device(
        meter.name,
        bus,
        Station(meter.unit, timeout, retries),
        _tags(slow_interval),
        tuple(polled),
        Dialect(max_gap=4),
        writable=frozenset({"setpoint", "level", "flag", *BLOCK_TAGS}),
        actions={"load": load},
        allowed_actions=frozenset({"load"}),
        interval=interval,
    )
