"""An action for any instrument that has function 8."""

from pydantic import Field

from gateway.action import Arguments, Instrument, Outcome, action
from gateway.modbus.requests import diagnostics


class Loopback(Arguments):
    data: int = Field(0xA537, ge=0, le=0xFFFF, description="The 16 bits to send.")


@action(writes=False)
async def loopback(device: Instrument, arguments: Loopback) -> Outcome:
    """Test the link: the instrument must send the request back unchanged."""
    with device.step("loopback"):
        await device.request(diagnostics(0, arguments.data.to_bytes(2)), repeatable=True)
    return {"data": arguments.data}
