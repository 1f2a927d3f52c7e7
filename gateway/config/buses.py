"""From a bus's keys to a `Bus`."""

from dataclasses import replace

from gateway.config.device_spec import SERIAL_KEYS, TCP_KEYS, BusSpec
from gateway.config.likely_mistakes import warn_of_serial_path
from gateway.config.problems import Place
from gateway.plant import Bus, SerialLine, Share, TcpAddress, UdpAddress


def build_bus(name: str, spec: BusSpec, place: Place, earlier: dict[object, Bus]) -> Bus | None:
    """`earlier` has the buses built so far, by port. If one has the same TCP address, that bus is
    returned, so that both names share a connection."""
    port: SerialLine | TcpAddress
    if [bool(it) for it in (spec.serial, spec.tcp, spec.udp)].count(True) != 1:
        place.error("needs either `serial` or `tcp`, or else `udp`")
        return None
    if spec.serial:
        warn_of_serial_path(spec.serial, place / "serial")
        path = str(place.resolve(spec.serial).absolute())
        port = SerialLine(path, spec.baud, spec.data_bits, spec.parity, spec.stop_bits, spec.rs485)
    elif spec.udp:
        port = UdpAddress(spec.udp.host, spec.udp.port)
    else:
        assert spec.tcp
        port = spec.tcp

    framing = spec.framing or ("rtu" if spec.serial else "tcp")
    misplaced = {*TCP_KEYS} if spec.serial else {*SERIAL_KEYS}
    if not spec.serial and framing != "tcp":
        misplaced ^= {"echo", "check_transaction_id"}
    if spec.udp:  # over UDP, only the transaction id shows that a reply is a duplicate
        misplaced |= {"check_transaction_id", "close_when_idle"}
    for key in misplaced & spec.model_fields_set:
        kind = "a serial bus" if spec.serial else f"a TCP bus with framing {framing}"
        kind = kind.replace("TCP", "UDP") if spec.udp else kind
        (place / key).error(f"does not apply to {kind}")
    if spec.serial and framing == "tcp":
        (place / "framing").error("a serial bus takes rtu or ascii")
    if spec.data_bits == 7 and framing == "rtu":
        (place / "data_bits").error("RTU needs 8 data bits; 7 go with `framing: ascii`")

    share = Share(spec.share.listen, spec.share.writes, spec.timeout) if spec.share else None
    bus = Bus(
        name,
        port,
        framing,
        spec.echo,
        spec.connect_delay,
        spec.check_transaction_id,
        spec.close_when_idle,
        share,
    )
    first = earlier.setdefault(bus.place, bus)
    if first is not bus and (spec.serial or first != replace(bus, name=first.name)):
        place.error(f"{first.name!r} is on this port already; put the devices on that bus")
    if share:
        for other in earlier.values():
            if other is not first and other.share and other.share.listen == share.listen:
                (place / "share").error(f"{other.name!r} is shared there already")
        if share.listen == port:
            (place / "share").error("is the bus's own address")
    return first
