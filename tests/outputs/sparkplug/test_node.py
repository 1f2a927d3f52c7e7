"""Births, deaths, commands and the primary host, with a real broker."""

import pytest

from tests.outputs.sparkplug.host import TAGS, Host
from tests.support.brokers import Broker, needs_mosquitto
from tests.support.gateways import GatewayProcess
from tests.support.proxy import Proxy
from tests.support.waiting import until

ON_CHANGE = "publish: change"
PRIMARY = "primary_host: scada"


async def test_births_have_current_values_and_data_follows(site, host):
    async with site.gateway():
        birth = await host.nth("DBIRTH")
        await site.levels(8)
        await host.data(level=8)
    await host.nth("NDEATH")

    assert host.kinds()[:3] == ["NBIRTH", "DBIRTH", "NDEATH"]
    assert birth.values == {"level": 7, "speed": 21.5, "mode": 0}
    assert host.received("NBIRTH")[0].values["bdSeq"] == host.received("NDEATH")[0].values["bdSeq"]


@needs_mosquitto
async def test_only_the_death_is_qos_1_and_nothing_is_retained(site, host, broker):
    async with site.gateway():
        await host.data()
    await host.nth("NDEATH")
    async with Host(broker.port) as latecomer:
        await latecomer.client.publish("spBv1.0/g/NDEATH/test", b"", qos=1)
        await until(lambda: latecomer.messages)

    found = {(it.topic.value.split("/")[2], it.qos) for it in host.messages}
    assert found == {("NBIRTH", 0), ("DBIRTH", 0), ("DDATA", 0), ("NDEATH", 1)}
    assert [it.payload for it in latecomer.messages] == [b""]


async def test_the_will_of_a_killed_gateway_matches_its_birth(site, host):
    async with GatewayProcess(site.config()):
        birth = await host.nth("NBIRTH")
    assert (await host.nth("NDEATH")).values == {"bdSeq": birth.values["bdSeq"]}


async def test_a_rebirth_keeps_bdseq_and_has_the_latest_values(site, host):
    async with site.gateway():
        await host.nth("DBIRTH")
        await site.levels(9)
        await host.ask_for_rebirth()
        assert (await host.nth("DBIRTH", 2)).values["level"] == 9
        await host.data()
        first, second = host.received("NBIRTH")
    assert first.values == second.values


async def test_a_bad_value_is_null_with_bad_quality(site, host):
    async with site.gateway(tags="level: {address: 0, invalid: [0xFFFF]}"):
        await host.nth("DBIRTH")
        site.registers[0] = 0xFFFF
        assert (await host.data(level=None)).metrics["level"].quality == 0


async def test_an_offline_device_dies_and_is_born_again_when_it_returns(site, host):
    async with site.gateway():
        await host.data()
        await site.port.stop()
        await host.nth("DDEATH")
        site.registers[0] = 11
        await site.port.start()
        assert (await host.nth("DBIRTH", 2)).values["level"] == 11
        assert host.kinds() == ["NBIRTH", "DBIRTH", "DDEATH", "DBIRTH"]


async def test_a_device_is_not_born_before_it_has_answered(site, host):
    await site.port.stop()
    async with site.gateway():
        await host.nth("NBIRTH")
        await host.command({"name": "mode", "int_value": 1})
        await until(lambda: site.stats["ignored"])
        assert host.kinds() == ["NBIRTH"]
        await site.port.start()
        assert (await host.nth("DBIRTH")).values["level"] == 7
    assert site.writes == []


async def test_a_reload_gives_new_births_only_if_it_changes_the_tags(site, host):
    async with site.gateway():
        await host.nth("DBIRTH")
        aliases = dict(host.aliases)
        site.reload(device=ON_CHANGE)
        await until(lambda: site.service.config.devices["d"].publish == "change")
        site.registers[0] = 12
        await host.data(level=12)
        assert host.kinds() == ["NBIRTH", "DBIRTH"]

        site.reload(tags="extra: {address: 3}," + TAGS)
        assert (await host.nth("DBIRTH", 2)).values["extra"] == 33
        assert host.kinds() == ["NBIRTH", "DBIRTH", "DDEATH", "NBIRTH", "DBIRTH"]
        assert aliases.items() < host.aliases.items()


async def test_a_command_writes_by_name_or_alias_and_the_new_values_follow(site, host):
    tags = "speed: {address: 1, scale: 0.1, access: rw, interval: 1h},"
    async with site.gateway(tags=tags + "mode: {address: 2, access: w}"):
        birth = await host.nth("DBIRTH")
        await host.command(
            {"name": "speed", "double_value": 30.04},
            {"alias": host.aliases["mode"], "int_value": 2},
        )
        for wanted in ({"speed": 30.0}, {"mode": 2}):
            await until(lambda it=wanted: it in [each.values for each in host.received("DDATA")])

    assert site.writes == ["06 00 01 01 2c", "06 00 02 00 02"]
    assert (birth.metrics["mode"].value, birth.metrics["mode"].quality) == (None, 500)


async def test_after_a_write_that_fails_the_host_gets_the_value_that_stands(site, host):
    async with site.gateway(tags="mode: {address: 2, access: rw, interval: 1h}"):
        await host.nth("DBIRTH")
        site.registers[2] = 5
        site.port.wire.devices[0].functions = {3}
        await host.command({"name": "mode", "int_value": 2})
        await until(lambda: {"mode": 5} in [it.values for it in host.received("DDATA")])


@pytest.mark.parametrize(
    ("flaw", "logged"),
    [
        ({"name": "level", "int_value": 1}, "level is read-only"),
        ({"name": "speed", "double_value": 70}, "70 is above the maximum of 50"),
    ],
)
async def test_one_flaw_keeps_a_whole_command_off_the_wire(site, host, caplog, flaw, logged):
    async with site.gateway():
        await host.nth("DBIRTH")
        await host.command({"name": "mode", "int_value": 1}, flaw)
        await until(lambda: logged in caplog.text)
        await site.polls()
    assert site.writes == []


async def test_a_retained_command_is_never_run(site, host, caplog):
    await host.command({"name": "mode", "int_value": 1}, retain=True)
    async with site.gateway():
        await host.data()
        await until(lambda: "a retained command is never run" in caplog.text)
        await site.polls()
    assert site.writes == []


async def test_many_bad_commands_are_all_counted_and_few_are_logged(site, host, caplog):
    async with site.gateway():
        await host.nth("DBIRTH")
        for n in range(40):
            await host.client.publish(f"spBv1.0/g/DCMD/test/{'de'[n % 2]}", b"\xff", qos=1)
        await until(lambda: site.stats["ignored"] == 40)
    assert caplog.text.count("ignoring a message") == 10


async def test_the_node_lives_only_while_its_primary_host_is_online(site, host):
    await host.state(False, 100)
    async with site.gateway(sparkplug=PRIMARY):
        await until(lambda: site.stats["connected"])
        await host.state(True, 99)
        await until(lambda: site.stats["ignored"] == 1)
        assert not site.stats["born"]

        await host.state(True, 200)
        first = await host.nth("NBIRTH")
        await host.state(False, 100)
        await until(lambda: site.stats["ignored"] == 2)
        assert site.stats["born"]

        await host.state(False, 200)
        assert (await host.nth("NDEATH")).values["bdSeq"] == first.values["bdSeq"]
        await host.state(True, 300)
        assert (await host.nth("NBIRTH", 2)).values["bdSeq"] > first.values["bdSeq"]


async def test_each_broker_has_its_own_timestamp_for_the_primary_host(site, broker, host):
    async with Broker(site.folder) as first:
        async with Host(first.port) as first_host:
            await first_host.state(True, 200)
        await host.state(True, 100)
        site.url = [first.url, broker.url]
        async with site.gateway(sparkplug=PRIMARY):
            await until(lambda: site.stats["born"])
            await first.stop()
            await host.nth("DBIRTH")


async def test_a_node_that_a_reload_is_replacing_takes_no_command(site, broker, host):
    async with Proxy(broker.port) as proxy:
        site.url = proxy.url
        async with site.gateway():
            await host.data()
            proxy.latency = 0.3  # so that the old node still has data to deliver
            await site.polls()
            site.reload(mqtt="commands: false")
            await until(lambda: not site.service.config.mqtt.commands)
            proxy.latency = 0
            await host.command({"name": "mode", "int_value": 1})
            await host.nth("DBIRTH", 2)
    assert site.writes == []
