"""Actions whose reply is a copy of their request, on an adapter that echoes what it sends."""

import pytest

from gateway.commands.command import Command
from gateway.simulator import faults
from gateway.simulator.instruments import simulator_for
from tests.support.gateways import load_device
from tests.support.rig import rig

MIRRORED = pytest.mark.parametrize(
    ("profile", "action", "arguments"),
    [
        ("hb-tza401", "loopback", {}),
        ("hb-tza401", "set_address", {"unit_id": 2}),
        ("abb-protronic", "loopback", {}),
        ("abb-protronic", "press_key", {"key": "up"}),
        ("lumel-re15", "control_program", {"command": "restart"}),
    ],
)


async def call(folder, profile, action, arguments, fault):
    """The result, and the functions that were sent. `echo` is not set on the bus."""
    keys = f"profile: {profile}, poll: [], allow_write: [{action}], timeout: 250ms"
    units = [simulator_for(load_device(folder, keys))]
    async with rig(folder, "rtu", keys, bus="retries: 0", units=units, fault=fault) as it:
        result = await it.dispatcher.submit(Command("d", "call", action, arguments))
    return result, [pdu[0] for pdu in it.requests]


@MIRRORED
async def test_an_echo_does_not_pass_for_the_instruments_reply(
    tmp_path, profile, action, arguments
):
    result, sent = await call(tmp_path, profile, action, arguments, faults.echo(faults.silence))
    assert (result["status"], result["error"], set(sent)) == ("failed", "timeout", {3})


@MIRRORED
async def test_an_instrument_behind_the_echo_is_heard(tmp_path, profile, action, arguments):
    result, _ = await call(tmp_path, profile, action, arguments, faults.echo())
    assert result["status"] == "ok"


@pytest.mark.parametrize(
    ("to_the_read", "to_the_loopback", "status"),
    [
        (faults.echo(), faults.echo(faults.silence), "failed"),
        (faults.echo(faults.exception(2)), faults.echo(), "ok"),
        (faults.exception(0x0B), faults.echo(faults.silence), "failed"),
    ],
    ids=["only the read is answered", "a refusal is an answer", "a converter's word is none"],
)
async def test_a_loopback_needs_two_answers(tmp_path, to_the_read, to_the_loopback, status):
    def fault(turn):
        return (to_the_read if turn.request.pdu[0] == 3 else to_the_loopback)(turn)

    result, _ = await call(tmp_path, "hb-tza401", "loopback", {}, fault)
    assert result["status"] == status
