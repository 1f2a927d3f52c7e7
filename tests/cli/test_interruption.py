"""A signal in the middle of `tagbridge call`."""

import asyncio
import json
import signal
import subprocess

import pytest

from gateway.config import load_config
from gateway.simulator import faults
from gateway.simulator.instruments import simulator_for
from gateway.simulator.ports import TcpPort
from gateway.simulator.wire import Wire, faultless
from tests.support.gateways import TAGBRIDGE, write_config

ACTIONS = {
    "write_configuration": (
        "pma-ks98",
        {"block": 101, "function": 0, "type": 90, "reals": [0, 800], "integers": [9, 1]},
    ),
    "set_limit": ("linax-dr3000", {"number": 1, "value": 5}),
}


async def call(folder, action, number=None):
    """Returns the result, and what the device heard. The signal comes during the first write."""
    profile, arguments = ACTIONS[action]
    wire = Wire("tcp", [])

    def interrupt(turn):
        if turn.request.pdu[0] == 3:
            return faultless(turn)
        wire.fault = faultless
        for _ in range(2):
            process.send_signal(number)
        return faults.late(0.3)(turn)

    wire.fault = interrupt if number else faultless
    async with TcpPort(wire) as port:
        text = f"buses: {{b: {{tcp: '{port.address}', timeout: 20s}}}}\n"
        text += f"devices: {{d: {{bus: b, profile: {profile}, allow_write: [{action}]}}}}"
        path = write_config(folder, text)
        wire.devices.append(simulator_for(load_config(path).devices["d"]))
        command = [*TAGBRIDGE, "call", path, "d", action, json.dumps(arguments), "--json"]
        process = subprocess.Popen(command, stdout=subprocess.PIPE)
        output, _ = await asyncio.to_thread(process.communicate)
    return json.loads(output), [it.request.pdu for it in wire.heard]


@pytest.mark.parametrize("action", ACTIONS)
async def test_an_action_is_finished_as_if_there_had_been_no_signal(tmp_path, action):
    _, undisturbed = await call(tmp_path, action)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        result, heard = await call(tmp_path, action, number)
        assert (result["status"], heard) == ("ok", undisturbed)
