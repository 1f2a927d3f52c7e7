import pytest

from gateway.commissioning.probe import Dump, read_dump, search
from gateway.modbus.errors import ExceptionReply
from gateway.plant import Bus, Station, TcpAddress
from gateway.simulator import faults
from gateway.simulator.device import SimulatedDevice
from gateway.simulator.ports import TcpPort
from gateway.simulator.wire import Wire, faultless


class Fussy(SimulatedDevice):
    """Each register holds its address."""

    def __init__(self, addresses, takes=lambda address, count: True):
        super().__init__(1)
        self.memory["holding"] = {at: at for at in addresses}
        self._takes = takes

    def read(self, table, address, count):
        if not self._takes(address, count):
            raise ExceptionReply(3)
        return super().read(table, address, count)


class Taciturn(Fussy):
    """Gives no reply where another would refuse. Its converter reports that, so the test waits for
    no timeout."""

    def read(self, table, address, count):
        try:
            return super().read(table, address, count)
        except ExceptionReply:
            raise ExceptionReply(0x0B) from None


async def probe(wire, addresses, table="holding", timeout=30):
    async with TcpPort(wire) as port:
        bus = Bus("b", TcpAddress(port.host, port.port), "tcp")
        return await read_dump(bus, Station(1, timeout), table, addresses)


async def test_a_long_range_takes_as_few_requests_as_the_protocol_allows():
    wire = Wire("tcp", [Fussy(range(300))])
    dump = await probe(wire, range(300))
    assert dump.values == {at: at for at in range(300)}
    assert len(wire.heard) == 3


async def test_holes_in_the_map_cost_only_themselves():
    dump = await probe(Wire("tcp", [Fussy([0, 1, 2, 7, 9])]), range(10))
    assert sorted(dump.values) == [0, 1, 2, 7, 9]
    assert dump.errors == dict.fromkeys([3, 4, 5, 6, 8], "exception 2 (illegal data address)")
    assert dump.too_wide is None


async def test_a_device_that_refuses_wide_reads_is_read_in_parts():
    dump = await probe(Wire("tcp", [Fussy(range(32), lambda _, count: count <= 8)]), range(32))
    assert (len(dump.values), dump.widest, dump.too_wide) == (32, 8, 16)


async def test_a_device_that_gives_only_whole_values_is_read_at_any_alignment():
    device = Fussy(range(12), lambda *span: span in [(1, 2), (3, 4), (8, 2)])
    dump = await probe(Wire("tcp", [device]), range(12))
    assert sorted(dump.values) == [1, 2, 3, 4, 5, 6, 8, 9]


async def test_a_device_that_is_silent_to_wide_reads_is_read_in_parts():
    wire = Wire("tcp", [Fussy(range(8))])
    wire.fault = lambda turn: faultless(turn) if turn.request.pdu[-1] <= 4 else []
    assert len((await probe(wire, range(8), timeout=0.3)).values) == 8


async def test_an_absent_device_is_given_up_on():
    wire = Wire("tcp", [])
    wire.fault = faults.exception(0x0B)
    dump = await probe(wire, range(200))
    assert (dump.answered, len(dump.errors), len(wire.heard)) == (False, 200, 25)


async def test_a_table_that_the_device_lacks_costs_one():
    wire = Wire("tcp", [])
    wire.fault = faults.exception(1)
    dump = await probe(wire, range(200))
    assert (dump.answered, len(dump.errors), len(wire.heard)) == (True, 200, 1)


async def test_a_busy_device_is_asked_again():
    wire = Wire("tcp", [Fussy([0])])
    wire.next_faults.append(faults.exception(6))
    assert (await probe(wire, range(1))).values == {0: 0}


async def test_bits_are_read_too():
    device = SimulatedDevice(1)
    device.memory["coil"] = {4: 1, 5: 0, 6: 1}
    assert (await probe(Wire("tcp", [device]), range(4, 8), "coil")).values == {4: 1, 5: 0, 6: 1}


@pytest.mark.parametrize(
    ("held", "asked"),
    [
        (range(8192, 8200), range(8191, 8200)),
        (range(8192, 8200), range(8000, 8300)),
        ([7], range(10)),
        ([*range(3, 20), *range(23, 31)], range(40)),
    ],
)
async def test_a_device_that_is_silent_outside_its_map_is_found(held, asked):
    dump = await probe(Wire("tcp", [Taciturn(held)]), asked)
    assert dump.values == {at: at for at in held}
    assert dump.errors.keys() == {*asked} - {*held}


async def test_that_holds_for_true_silence():
    wire = Wire("tcp", [Fussy(range(8192, 8200))])
    wire.fault = lambda turn: [] if turn.request.pdu[1:3] == b"\x1f\xff" else faultless(turn)
    assert len((await probe(wire, range(8191, 8200), timeout=0.3)).values) == 8


@pytest.mark.parametrize(
    ("device", "ranges"),
    [
        (Fussy([*range(1000, 1300), *range(1513, 1526)]), [range(1000, 1300), range(1513, 1526)]),
        (Taciturn([1001, 1002, *range(1995, 2100)]), [range(1001, 1003), range(1995, 2000)]),
        (
            Fussy([*range(1000, 1006), *range(1044, 1056)], lambda at, n: at % 2 == n % 2 == 0),
            [range(1000, 1006), range(1044, 1056)],
        ),
    ],
)
async def test_a_search_finds_each_range_to_its_ends(device, ranges):
    wire, dump, shown = Wire("tcp", [device]), Dump("holding", range(900, 2000)), []
    async with TcpPort(wire) as port:
        bus = Bus("b", TcpAddress(port.host, port.port), "tcp")
        await search(bus, Station(1, 30), dump, 10, lambda *it: shown.append(it))
    assert dump.ranges() == ranges
    assert shown == [(done, len(shown)) for done in range(len(shown))]
    assert {it.request.pdu[0] for it in wire.heard} == {3}
