"""The gateway against Home Assistant's own code: its schemas, and its running MQTT integration.

`make interop-home-assistant` installs the `homeassistant` package in an environment of its own and
runs this. The file's name keeps it out of `make test`.
"""

import asyncio
import contextlib
import json
from pathlib import Path

import pytest

from gateway.config import load_config
from gateway.instruments import bundled
from gateway.outputs.home_assistant.units import DEVICE_CLASSES
from gateway.simulator.instruments import simulator_for
from gateway.simulator.ports import TcpPort
from gateway.simulator.wire import Wire
from tests.support.bench import bench
from tests.support.brokers import needs_mosquitto
from tests.support.consumer import BASE
from tests.support.gateways import running, write_config
from tests.support.waiting import PATIENCE, until

pytestmark = [needs_mosquitto, pytest.mark.timeout(300)]

HERE = Path(__file__).parent
PYTHON = HERE.parents[2] / ".venv-homeassistant/bin/python"
PROFILES = list(bundled())
TOPIC = "homeassistant/device/tagbridge--test--d/config"
ON = "home_assistant: {}"


class HomeAssistant:
    def __init__(self, process):
        self._process = process

    async def ask(self, *request):
        self._process.stdin.write(json.dumps(request).encode() + b"\n")
        answer = await self._process.stdout.readline()
        assert answer, "Home Assistant has ended; see its error output"
        return json.loads(answer)

    async def until(self, method, condition):
        deadline = asyncio.get_running_loop().time() + PATIENCE
        while not condition(answer := await self.ask(method)):
            late = asyncio.get_running_loop().time() > deadline
            assert not late, (answer, await self.ask("complaints"))
            await asyncio.sleep(0.1)
        return answer

    async def shows(self, wanted):
        def fits(states):
            return all(states.get(it, {}).get("state") == state for it, state in wanted.items())

        return await self.until("states", fits)

    async def has(self, devices, entities):
        await self.until("registered", {"devices": devices, "entities": entities}.__eq__)


@contextlib.asynccontextmanager
async def home_assistant(folder, *port):
    pipe = asyncio.subprocess.PIPE
    command = [PYTHON, HERE / "driver.py", folder, *map(str, port)]
    process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, limit=2**26)
    try:
        started = HomeAssistant(process)
        print("Home Assistant", await started.ask("version"))
        yield started
    finally:
        process.stdin.close()
        await process.wait()


async def announced(folder, broker, keys):
    """A device's discovery message, and a state message that holds all its polled tags."""
    folder.mkdir()
    async with bench(folder, broker, f"timeout: 20s, {keys}", "tcp", sections=ON) as b:
        polled = set(b.service.config.devices["d"].polled)
        await b.mqtt.status("online", "d")
        await until(lambda: any(b.mqtt.payloads(TOPIC)[-1:]), "the discovery message")
        await until(
            lambda: any(polled <= it.keys() for it in b.mqtt.json("d/home_assistant")[-1:]),
            "a whole poll",
        )
        message = json.loads(b.mqtt.payloads(TOPIC)[-1])
        state = b.mqtt.payloads(f"{BASE}/d/home_assistant")[-1].decode()
        await b.mqtt.client.publish(TOPIC, b"", qos=1, retain=True)
    return message, state


async def test_every_profile_passes_the_schemas_and_renders_its_states(tmp_path, broker):
    async with home_assistant(tmp_path) as hass:
        for profile in PROFILES:
            for number, allowed in enumerate(("", ", allow_write: ['*']")):
                if allowed and profile.startswith("eastron"):
                    continue  # nothing in a meter can be written
                keys = f"profile: {profile}, poll: ['*'], interval: 1h{allowed}"
                message, state = await announced(tmp_path / f"{profile}{number}", broker, keys)
                verdict = await hass.ask("judge", TOPIC, message, state)
                assert verdict["problems"] == []
                states = json.loads(state)
                assert any(it is not None for it in states.values())
                for key, text in verdict["rendered"].items():
                    tag = key.partition("--")[2].replace("-2e", ".").replace("-2d", "-")
                    assert text == str(states.get(tag)).strip()
                print(profile, allowed, len(message["components"]), "entities")
        assert await hass.ask("complaints") == []


async def test_every_unit_fits_its_classes_and_the_check_can_fail(tmp_path, broker):
    units = [("x", it) for it in (*DEVICE_CLASSES, "kvarh", "furlong")]
    units += [("power_factor", "%"), ("humidity", "%"), ("gas_meter", "m3"), ("water_total", "m3")]
    tags = ", ".join(
        f"{name}_{n}_{access}: {{address: {n}, unit: '{unit}', access: {access}}}"
        for n, (name, unit) in enumerate(units)
        for access in ("r", "rw")
    )
    message, state = await announced(tmp_path / "units", broker, f"tags: {{{tags}}}")
    async with home_assistant(tmp_path) as hass:
        assert (await hass.ask("judge", TOPIC, message, state))["problems"] == []
        message["components"]["sensor--x_0_r"] |= {"colour": "red", "state_class": "total"}
        assert (await hass.ask("judge", TOPIC, message, state))["problems"] == [
            "sensor--x_0_r: colour is dropped",
            "sensor--x_0_r: the state class does not fit apparent_power",
        ]


PUMP = """timeout: 20s, interval: 100ms, tags: {
    heat: {address: 0, type: int16, scale: 0.1, unit: °C, invalid: [-1],
           status: {from: doubt, quality: uncertain}},
    speed: {address: 1, scale: 0.1, unit: Hz, access: rw, min: 0, max: 50},
    mode: {address: 2, enum: {0: off, 1: '{{ 7 * 7 }}', 2: '"auto'}, access: rw},
    parity: {address: 3, enum: {0: none, 1: even}, access: rw},
    valve: {table: coil, address: 0, enum: {0: 'ON', 1: 'OFF'}, access: rw},
    kick: {address: 4, access: w},
    slow: {address: 5, interval: 1h},
    doubt: {address: 6, bit: 0}}"""


async def test_states_commands_and_restarts_in_a_running_home_assistant(tmp_path, broker):
    async with bench(tmp_path, broker, PUMP, "tcp", sections=ON) as b:
        holding, coils = b.simulator.memory["holding"], b.simulator.memory["coil"]
        holding |= {0: 215, 1: 0, 2: 0, 3: 0, 6: 0}
        coils[0] = 0
        slow = str(holding[5])
        async with home_assistant(tmp_path, broker.port) as hass:
            await hass.shows({"sensor.d_heat": "21.5", "sensor.d_slow": slow})
            await hass.shows({"select.d_parity": "0: none", "switch.d_valve": "off"})
            assert b.writes == []

            await hass.ask("call", "set_value", "number.d_speed", {"value": 21.5})
            await hass.ask("call", "set_value", "number.d_kick", {"value": 9})
            await hass.ask("call", "select_option", "select.d_parity", {"option": "1: even"})
            await hass.ask("call", "turn_on", "switch.d_valve", {})
            for value, option in ((1, "{{ 7 * 7 }}"), (2, '"auto')):
                await hass.ask("call", "select_option", "select.d_mode", {"option": option})
                await hass.shows({"select.d_mode": option})
                assert holding[2] == value
            await hass.shows({"number.d_speed": "21.5", "number.d_kick": "unknown"})
            assert (holding[1], holding[3], holding[4], coils[0]) == (215, 1, 9, 1)

            holding[6] = 1
            await hass.until("states", lambda it: it["sensor.d_heat"]["quality"] == "uncertain")
            holding |= {0: 0xFFFF, 1: 501, 2: 77}
            unknown = dict.fromkeys(("sensor.d_heat", "number.d_speed", "select.d_mode"), "unknown")
            await hass.shows(unknown | {"binary_sensor.d_doubt": "on", "sensor.d_slow": slow})
            assert await hass.ask("complaints") == []

            await broker.stop()
            await hass.shows({"sensor.d_slow": "unavailable"})
            await broker.start()
            await hass.shows({"sensor.d_slow": slow})
        async with home_assistant(tmp_path, broker.port) as hass:
            await hass.shows({"sensor.d_slow": slow, "switch.d_valve": "on"})
            b.service.stop()
            await hass.shows({"sensor.d_slow": "unavailable"})
        assert len(b.writes) == 6


async def test_a_meter_suits_the_energy_dashboard_and_a_button_calls(tmp_path, broker):
    async with home_assistant(tmp_path, broker.port) as hass:
        async with bench(tmp_path, broker, "profile: eastron-sdm120", "tcp", sections=ON):
            meter = "sensor.d_import_energy"
            states = await hass.until(
                "states", lambda it: it.get(meter, {}).get("state", "")[:1].isdigit()
            )
        wanted = {"device_class": "energy", "state_class": "total_increasing"}
        assert (wanted | {"unit_of_measurement": "kWh"}).items() <= states[meter].items()
        async with bench(tmp_path, broker, "profile: lumel-re15", "tcp", sections=ON) as b:
            await hass.shows({"button.d_identify": "unknown"})
            await hass.ask("call", "press", "button.d_identify", {})
            [result] = await until(lambda: b.mqtt.json("d/result"))
            assert (result["action"], result["status"]) == ("identify", "ok")
            await hass.until("registered", lambda it: meter not in it["entities"])
        assert await hass.ask("complaints") == []


async def test_what_is_removed_disappears_on_a_reload_and_between_runs(tmp_path, broker):
    wire = Wire("tcp", [])

    def config(**devices):
        text = f"{ON}\nbuses: {{b: {{tcp: '{port.address}'}}}}\ndevices:\n"
        for name, tags in devices.items():
            text += f"  {name}: {{bus: b, unit_id: {ord(name)}, tags: {{{tags}}}}}\n"
        return load_config(write_config(tmp_path, text, broker.url), "run")

    x, y, z = (f"{name}: {{address: 0}}" for name in "xyz")
    async with TcpPort(wire) as port, home_assistant(tmp_path, broker.port) as hass:
        first = config(a=f"{x}, {y}, {z}", b=x, c=x)
        wire.devices += map(simulator_for, first.devices.values())
        async with running(first) as service:
            sensors = [f"sensor.{it}" for it in ("a_x", "a_y", "a_z", "b_x", "c_x")]
            await hass.has(["a", "b", "c"], sensors)
            service.reload(config(a=f"{x}, {y}", b=x))
            await hass.has(["a", "b"], ["sensor.a_x", "sensor.a_y", "sensor.b_x"])
        async with running(config(a="x: {address: 0, access: rw}")):
            await hass.has(["a"], ["number.a_x"])
            await hass.until("states", lambda it: it["number.a_x"]["state"].isdigit())
        assert await hass.ask("complaints") == []
