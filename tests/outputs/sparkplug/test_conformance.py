"""Rules of the specification that need two devices, or a broker that misbehaves."""

import asyncio
import itertools
import struct

import pytest

from gateway.config import load_config
from gateway.outputs.sparkplug import publication
from gateway.outputs.sparkplug.schema import Payload
from gateway.simulator import faults
from tests.support.gateways import running
from tests.support.strict_broker import StrictBroker
from tests.support.uplink import two_devices
from tests.support.waiting import until

NODE = "sparkplug: {group: g}"
REBIRTH = {"name": "Node Control/Rebirth", "boolean_value": True}


@pytest.fixture
async def devices(tmp_path):
    async with two_devices(tmp_path) as made:
        yield made


def count_polls(devices):
    """Makes `d`'s first register the number of the poll, from 1001 on."""
    numbers, fault = itertools.count(1001), devices.wire.fault

    def number(turn):
        if turn.request.unit == 1:
            data = struct.pack(">BBH", 3, 2, next(numbers))
            turn = type(turn)(turn.framing, turn.request, data)
        return fault(turn)

    devices.wire.fault = number


async def test_no_data_comes_before_a_slow_devices_birth_and_none_is_lost(devices, broker, host):
    path = devices.config(broker.url, more=NODE)
    async with two_devices(path.parent) as slow:
        slow.wire.next_faults.append(faults.late(0.7))
        text = path.read_text().replace("e: {bus: b", "e: {bus: slow")
        bus = f"buses: {{slow: {{tcp: '{slow.address}', timeout: 20s}}, "
        path.write_text(text.replace("buses: {", bus))
        count_polls(devices)
        async with running(path):
            await until(lambda: {*range(1001, 1031)} <= polls_seen(host))
    assert [it.kind for it in host.received()[:3]] == ["NBIRTH", "DBIRTH", "DBIRTH"]


def polls_seen(host):
    return {it.values["t0"] for it in host.received() if "t0" in it.values and it.device == "d"}


async def test_a_device_that_never_answers_holds_the_data_back_only_briefly(
    devices, broker, host, monkeypatch
):
    monkeypatch.setattr(publication, "ALL_BIRTHS_TIMEOUT", 0.3)
    path = devices.config(broker.url, keys="interval: 50ms, publish: change", more=NODE)
    async with two_devices(path.parent) as dead:
        dead.wire.fault = faults.silence
        text = path.read_text().replace("e: {bus: b", "e: {bus: dead")
        bus = f"buses: {{dead: {{tcp: '{dead.address}', timeout: 1h}}, "
        path.write_text(text.replace("buses: {", bus))
        async with running(path):
            await host.nth("DBIRTH")
            devices.wire.devices[0].memory["holding"][0] = 5
            await until(lambda: {"t0": 5} in [it.values for it in host.received("DDATA")])


async def test_a_births_metrics_have_its_own_time(devices, broker, host):
    async with running(devices.config(broker.url, keys="interval: 1h", tags=3, more=NODE)):
        await host.nth("DBIRTH", 2)
        await asyncio.sleep(0.01)
        await host.ask_for_rebirth()
        birth = await host.nth("DBIRTH", 3)
    [stamp] = {it.time for it in birth.metrics.values()}
    assert stamp >= host.received("NBIRTH")[1].metrics["bdSeq"].time


async def test_no_data_follows_a_quick_second_rebirth_request(devices):
    request = Payload(metrics=[REBIRTH, {"name": "Node Control/Reboot", "boolean_value": False}])
    async with StrictBroker() as broker:

        def kinds():
            return [it.topic.split("/")[2] for it in broker.taken if it.topic.startswith("spB")]

        async with running(devices.config(broker.url, keys="interval: 5ms", more=NODE)):
            await until(lambda: "DDATA" in kinds())
            broker.clients.sort(key=lambda it: it.name.endswith("sparkplug"))
            for number in (1, 2):
                broker.deliver("spBv1.0/g/NCMD/test", request.SerializeToString(), number)
                seen = len(kinds())
                await until(lambda n=number: kinds().count("NBIRTH") > n)
            await until(lambda: kinds()[-1] == "DDATA")
    # A few may have been on their way. In the quarter of a second to the birth, there would be 100.
    assert kinds()[seen:].index("NBIRTH") < 20


async def test_bdseq_counts_only_the_connects_that_were_sent_and_survives_a_reload(devices):
    def numbers():
        wills = (it.will for it in broker.clients if it.name.endswith("sparkplug"))
        return [Payload.FromString(it).metrics[0].long_value for it in wills]

    broker = StrictBroker()
    async with broker:
        pass  # only for its port
    async with running(devices.config(broker.url, more=NODE)) as service:
        for times in (1, 2):
            await until(lambda: "refused" in (service.stats()["sparkplug"]["fault"] or ""))
            async with broker:
                await until(lambda n=times: len(numbers()) == n and broker.on("NBIRTH/test"))
        async with broker:
            await until(lambda: len(numbers()) == 3)
            service.reload(load_config(devices.config(broker.url, "keepalive: 9s", more=NODE)))
            await until(lambda: len(numbers()) == 4)
    assert numbers() == [0, 1, 2, 3]


async def test_history_keeps_to_max_rate_and_nothing_is_lost_when_polls_outrun_it(devices):
    def values():
        found = (Payload.FromString(it.payload) for it in broker.on("/test/d"))
        return {metric.int_value for it in found for metric in it.metrics}

    count_polls(devices)
    async with StrictBroker() as broker:
        path = devices.config(broker.url, "max_rate: 100", "interval: 10ms", more=NODE)
        async with running(path):
            await until(lambda: {*range(1001, 1061)} <= values())
    sent = [it for it in broker.offered if it.client.endswith("sparkplug")]
    assert sent[-1].time - min(broker.connected_at) >= (len(sent) - 1) / 100


async def test_names_that_differ_only_in_case_get_a_warning(devices):
    path = devices.config("mqtt://127.0.0.1:1", tags=2, more=NODE)
    path.write_text(path.read_text().replace("t1:", "T0:", 1).replace("  e:", "  D:"))
    warnings = [it.message for it in load_config(path).warnings]
    assert [it.partition(" differ")[0] for it in warnings] == ["'d' and 'D'", "'T0' and 't0'"]
