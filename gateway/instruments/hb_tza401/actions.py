"""Actions of the Hartmann & Braun TZA 401."""

from pydantic import Field

from gateway.action import Arguments, Instrument, Outcome, action
from gateway.instruments.diagnostics import loopback, rule_out_echo
from gateway.modbus.requests import write_register

__all__ = ["loopback", "set_address"]


class NewAddress(Arguments):
    unit_id: int = Field(ge=1, le=255, description="The unit id to answer to from now on.")


@action(writes=True, dangerous=True)
async def set_address(device: Instrument, arguments: NewAddress) -> Outcome:
    """Change the unit id. The instrument is then offline until the configuration has the new id."""
    await rule_out_echo(device)
    with device.step("set the address"):
        await device.request(write_register(0, arguments.unit_id.to_bytes(2)))
    return {"unit_id": arguments.unit_id}
