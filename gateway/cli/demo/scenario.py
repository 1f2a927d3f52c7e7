"""What happens in the demo: the gateway runs, a setpoint is written, and a sensor breaks.

Every value on the screen has come through the broker.
"""

import asyncio
import contextlib
import signal

import aiomqtt
import click
import orjson

from gateway.cli.demo import mqtt_client
from gateway.cli.demo.view import View, view_for
from gateway.config import Config
from gateway.polling.plan import Samples
from gateway.service import Service
from gateway.simulator.device import SimulatedDevice
from gateway.simulator.simulated_plant import simulate_plant

_SENSOR_BROKEN_FOR, _SENSOR_SOUND_FOR = 8.0, 12.0


async def run_scenario(config: Config, seconds: float | None) -> list[str]:
    """Runs until a signal comes, or for `seconds`. Returns the devices that gave no good value."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    port = config.mqtt.urls[0].address.port
    try:
        async with simulate_plant(config.devices) as plant, mqtt_client.connect(port) as client:
            await client.subscribe(f"{mqtt_client.BASE}/#")
            with view_for(config, mqtt_client.line_to_copy(port), stop.set) as view:
                scenario = _Scenario(config, client, view, plant.simulators["recorder"])
                await scenario.run(stop, seconds)
    except* aiomqtt.MqttError:
        raise click.ClickException("the embedded broker has ended") from None
    return scenario.waiting_for


class _Scenario:
    def __init__(
        self, config: Config, client: aiomqtt.Client, view: View, recorder: SimulatedDevice
    ) -> None:
        self.waiting_for = list(config.devices)
        self._service = Service(config)
        self._client = client
        self._view = view
        self._recorder = recorder
        self._all_delivered = asyncio.Event()

    async def run(self, stop: asyncio.Event, seconds: float | None) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._service.run())
            await self._service.started.wait()
            background = [tasks.create_task(it) for it in (self._listen(), self._cause_events())]
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), seconds)
            for task in background:
                task.cancel()
            self._service.stop()

    async def _listen(self) -> None:
        async for message in self._client.messages:
            topic = message.topic.value.removeprefix(f"{mqtt_client.BASE}/")
            # Any client may publish on these topics, so a malformed message is skipped.
            with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError):
                match topic.split("/"):
                    case [device, "data"]:
                        self._take_data(device, orjson.loads(message.payload)["values"])
                    case [_, "result"]:
                        self._view.result(topic, orjson.loads(message.payload))
                    case [_, "set" | "get" | "call", _]:
                        self._view.command(topic, message.payload.decode())

    def _take_data(self, device: str, samples: Samples) -> None:
        self._view.data(device, samples)
        if device in self.waiting_for and any(it["quality"] == "good" for it in samples.values()):
            self.waiting_for.remove(device)
        if not self.waiting_for:
            self._all_delivered.set()

    async def _cause_events(self) -> None:
        await self._all_delivered.wait()
        await self._client.publish(f"{mqtt_client.BASE}/oven/set/setpoint", b"200")
        while True:
            self._recorder.fail_sensor(True)
            self._view.simulator_event("the wire of the recorder's first sensor breaks")
            await asyncio.sleep(_SENSOR_BROKEN_FOR)
            self._recorder.fail_sensor(False)
            self._view.simulator_event("the wire of the recorder's first sensor is mended")
            await asyncio.sleep(_SENSOR_SOUND_FOR)
