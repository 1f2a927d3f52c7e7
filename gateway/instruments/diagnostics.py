"""What several instruments share: the `loopback` action, and a check against adapter echo."""

from pydantic import Field

from gateway.action import Arguments, Instrument, Outcome, action
from gateway.modbus.errors import ExceptionReply
from gateway.modbus.requests import diagnostics


class Loopback(Arguments):
    data: int = Field(0xA537, ge=0, le=0xFFFF, description="The 16 bits to send.")


async def rule_out_echo(device: Instrument, address: int = 0, count: int = 2) -> None:
    """Check with a read that the instrument answers. An exception reply counts as an answer.

    Call it before a function 6 or 8 request that is not read back. The reply to such a request
    is a copy of the request, so an adapter that echoes what it sends would seem to confirm it
    even with no instrument on the line. An echo cannot pass for the reply to a read. The read
    also lets the bus detect the echo, and discard it from then on.
    """
    with device.step("check that the instrument answers"):
        try:
            await device.read_registers(address, count)
        except ExceptionReply as refusal:
            if not refusal.answered:
                raise


@action(writes=False)
async def loopback(device: Instrument, arguments: Loopback) -> Outcome:
    """Test the link: the instrument must send the request back unchanged."""
    await rule_out_echo(device)
    with device.step("loopback"):
        await device.request(diagnostics(0, arguments.data.to_bytes(2)), repeatable=True)
    return {"data": arguments.data}
