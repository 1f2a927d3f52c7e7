"""Telling an instrument's reply from an adapter's echo, and the test of function 8."""

from pydantic import Field

from gateway.action import Arguments, Instrument, Outcome, action
from gateway.modbus.errors import ExceptionReply
from gateway.modbus.requests import diagnostics


class Loopback(Arguments):
    data: int = Field(0xA537, ge=0, le=0xFFFF, description="The 16 bits to send.")


async def rule_out_echo(device: Instrument, address: int = 0, count: int = 2) -> None:
    """For use before a request of function 6 or 8 that no read-back follows.

    Its reply is a copy of it, which an adapter that hears itself gives with no instrument there.
    A read's reply cannot be faked so, and shows the bus whether it must drop an echo from now on.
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
