"""The deployment files agree with each other and with the program."""

import json
import os
import re
import subprocess
import time
from pathlib import Path

import yaml

from gateway.config import load_config
from tests.support.brokers import Broker, needs_mosquitto
from tests.support.consumer import Consumer
from tests.support.gateways import GatewayProcess, tagbridge, write_config
from tests.support.waiting import until

DEPLOY = Path(__file__).parents[2] / "deploy"
EXAMPLE = DEPLOY / "config" / "gateway.yaml"
UNIT = (DEPLOY / "tagbridge.service").read_text()
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def test_under_systemd_the_example_stays_on_loopback_and_uses_the_state_directory():
    config = load_config(EXAMPLE, "run", {"STATE_DIRECTORY": "/var/lib/tagbridge"})
    assert str(config.web.listen) == "127.0.0.1:8080"
    assert config.state_dir == Path("/var/lib/tagbridge")


def test_under_compose_the_example_finds_the_broker_the_adapter_and_the_published_port():
    gateway = SERVICES["gateway"]
    config = load_config(EXAMPLE, "run", gateway["environment"])
    assert config.mqtt.urls[0].address.host in SERVICES
    assert gateway["devices"][0].endswith(f":{config.devices['meter'].bus.port.path}")
    assert gateway["ports"][0].endswith(f":{config.web.listen.port}")


def test_compose_publishes_its_ports_on_loopback_only():
    hosts = {port.split(":")[0] for service in SERVICES.values() for port in service["ports"]}
    assert hosts == {"127.0.0.1"}


def test_the_unit_has_nothing_that_would_hide_a_serial_port():
    assert not re.search(r"^(PrivateDevices|ProtectClock|DeviceAllow|DevicePolicy)=", UNIT, re.M)


async def test_a_bad_configuration_exits_with_the_status_that_prevents_a_restart(tmp_path):
    done = await tagbridge("run", write_config(tmp_path, "busses: {}"))
    assert f"\nRestartPreventExitStatus={done.returncode}\n" in UNIT


async def test_the_health_check_follows_a_gateway_that_has_no_status_page(tmp_path):
    command = json.loads(re.search(r"HEALTHCHECK .*\n +CMD (.*)", DOCKERFILE)[1])
    heartbeat = tmp_path / "heartbeat"
    env = {re.search(r"(\w+)=/dev/shm/", DOCKERFILE)[1]: str(heartbeat)}

    def healthy():
        return subprocess.run(command, env=os.environ | env, capture_output=True).returncode == 0

    plant = "buses: {b: {serial: absent}}\ndevices: {d: {bus: b, tags: {t: {address: 0}}}}"
    assert not healthy()
    async with GatewayProcess(write_config(tmp_path, plant), env=env):
        await until(healthy)
    os.utime(heartbeat, (time.time() - 61,) * 2)
    assert not healthy()


@needs_mosquitto
async def test_mosquitto_takes_its_configuration(tmp_path):
    settings = (DEPLOY / "mosquitto.conf").read_text().replace("/mosquitto/data", str(tmp_path))
    settings = settings.replace("listener 1883\n", "")  # the test's own is on loopback
    async with Broker(tmp_path, settings) as broker, Consumer(broker.port) as consumer:
        await consumer.client.publish("a", "b")
        await until(lambda: consumer.payloads("a") == [b"b"])
