"""What goes wrong with replies in the field.

Set a fault as a wire's `fault` to spoil every reply, or add it to `next_faults` to spoil one.
"""

from collections.abc import Callable
from dataclasses import replace

from gateway.modbus.requests import counted
from gateway.modbus.server import exception_pdu
from gateway.simulator.wire import Burst, Fault, Turn, faultless


def silence(turn: Turn) -> list[Burst]:
    """The device acts on the request, but its reply is lost."""
    return []


def hang_up(turn: Turn) -> list[Burst]:
    return [Burst(0, None)]


def late(seconds: float) -> Fault:
    return lambda turn: [Burst(seconds, turn.reply_frame)]


def noise(before: bytes = b"\x00", after: bytes = b"\xff") -> Fault:
    return _spoil(lambda frame: before + frame + after)


def cut_short(length: int) -> Fault:
    return _spoil(lambda frame: frame[: min(length, len(frame) - 1)])


def flipped_bit(number: int) -> Fault:
    def flip(frame: bytes) -> bytes:
        return (int.from_bytes(frame) ^ 1 << number % (8 * len(frame))).to_bytes(len(frame))

    return _spoil(flip)


def in_bursts(size: int, pause: float) -> Fault:
    def deliver(turn: Turn) -> list[Burst]:
        frame = turn.reply_frame
        return [Burst(pause * bool(at), frame[at : at + size]) for at in range(0, len(frame), size)]

    return deliver


def echo(then: Fault = faultless) -> Fault:
    """The adapter hears itself."""
    return lambda turn: [Burst(0, turn.request_frame), *then(turn)]


def another_unit(unit: int, then: Fault = faultless) -> Fault:
    """A well-formed reply with other data comes from `unit` first."""

    def interject(turn: Turn) -> list[Burst]:
        pdu = turn.pdu and turn.pdu[:-1] + bytes([turn.pdu[-1] ^ 1])
        other = Turn(turn.framing, replace(turn.request, unit=unit), pdu)
        return [Burst(0, other.reply_frame), *then(turn)]

    return interject


def twice(pause: float) -> Fault:
    return lambda turn: [Burst(0, turn.reply_frame), Burst(pause, turn.reply_frame)]


def surplus(pdu: bytes) -> Fault:
    """Another reply comes first, to a request that the gateway did not hear."""
    return lambda turn: [Burst(0, turn.frame(pdu) + turn.reply_frame)]


def second_master(request: bytes, reply: bytes, pause: float, then: Fault = silence) -> Fault:
    """A second master asks the same unit, and the unit answers that request first."""
    return lambda turn: [
        Burst(0, turn.frame(request)),
        Burst(pause, turn.frame(reply)),
        *then(turn),
    ]


def exception(code: int) -> Fault:
    return lambda turn: [Burst(0, turn.frame(exception_pdu(turn.request.pdu[0], code)))]


def for_unit(unit: int, fault: Fault, others: Fault = faultless) -> Fault:
    return lambda turn: (fault if turn.request.unit == unit else others)(turn)


def for_address(address: int, fault: Fault, others: Fault = faultless) -> Fault:
    """Applies `fault` to each read that covers this address."""

    def choose(turn: Turn) -> list[Burst]:
        pdu = turn.request.pdu
        start, count = int.from_bytes(pdu[1:3]), int.from_bytes(pdu[3:5])
        return (fault if pdu[0] <= 4 and start <= address < start + count else others)(turn)

    return choose


def wrong_length(turn: Turn) -> list[Burst]:
    """A well-formed reply to a read, with a register too many."""
    pdu = turn.pdu and turn.pdu[:1] + counted(turn.pdu[2:] + bytes(2))
    return faultless(replace(turn, pdu=pdu))


def transaction_id(change: Callable[[int], int]) -> Fault:
    """Modbus TCP: the id is not echoed as it came."""

    def answer(turn: Turn) -> list[Burst]:
        request = replace(turn.request, transaction=change(turn.request.transaction))
        return faultless(replace(turn, request=request))

    return answer


def length_field(length: int) -> Fault:
    """Modbus TCP: the header gives this length."""
    return _spoil(lambda frame: frame[:4] + length.to_bytes(2) + frame[6:])


def long_exception(code: int) -> Fault:
    """Modbus TCP: an exception whose header gives the length 4 instead of 3."""
    return lambda turn: length_field(4)(replace(turn, pdu=exception_pdu(turn.request.pdu[0], code)))


def _spoil(change: Callable[[bytes], bytes]) -> Fault:
    return lambda turn: [Burst(0, change(turn.reply_frame))] if turn.pdu else []
