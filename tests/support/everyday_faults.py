"""What may happen to any reply, in the chaos run and in the simulation."""

from gateway.simulator import faults


def everyday_faults(rng, turn, timeout, *, over_tcp):
    """By name. Whatever the mix of these, every promise holds."""
    choices = {
        "lost": faults.silence,
        "late": faults.late(rng.uniform(0.9, 2) * timeout),
        "slow": faults.late(rng.uniform(0.2, 0.9) * timeout),
        "cut short": faults.cut_short(rng.randrange(1, len(turn.reply_frame))),
    }
    if turn.request.pdu[0] == 3:  # the meter has already acted, so cannot refuse a write
        choices["exception"] = faults.exception(rng.choice([4, 6, 0x0B]))
    if over_tcp:
        choices["hang-up"] = faults.hang_up
    if turn.framing == "tcp":
        choices["length field"] = faults.length_field(rng.choice([0, 4, 71, 65535]))
        choices["transaction id"] = faults.transaction_id(lambda number: 0)
    else:  # a TCP stack does not mix one reply into another, or damage it
        choices["in bursts"] = faults.in_bursts(rng.randrange(4, 16), 0.003)
        choices["noise"] = faults.noise(rng.randbytes(3), rng.randbytes(2))
        choices["flipped bit"] = faults.flipped_bit(rng.randrange(1000))
        choices["another unit"] = faults.another_unit(9)
    return choices
