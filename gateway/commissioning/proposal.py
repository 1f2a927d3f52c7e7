"""What a scan found, as a configuration to paste and as advice."""

from collections.abc import Iterator, Sequence
from typing import Any

from gateway.commissioning import writer
from gateway.commissioning.scan import SLOW_FACTOR, FoundUnit, ScanResult
from gateway.plant import Bus, SerialLine, UdpAddress

_LISTED = 8


def best(results: Sequence[ScanResult]) -> ScanResult:
    """The first line setting that reached the most devices. A bus can have only one."""
    return max(results, key=lambda it: len(it.found))


def devices(result: ScanResult) -> list[FoundUnit]:
    """The units that were found, or just one if a single device answers to every unit id."""
    units = list(result.found.values())
    return [result.found.get(1, units[0])] if result.ignores_unit_id else units


def bus_keys(bus: Bus) -> dict[str, Any]:
    port = bus.port
    keys: dict[str, Any]
    unusual: dict[str, Any]
    if isinstance(port, SerialLine):
        keys = {"serial": port.path, "baud": port.baud, "parity": port.parity}
        unusual = {
            "data_bits": port.data_bits != 8 and port.data_bits,
            "stop_bits": port.stop_bits != 1 and port.stop_bits,
            "framing": bus.framing != "rtu" and bus.framing,
            "rs485": port.rs485,
        }
    else:
        keys = {"udp" if isinstance(port, UdpAddress) else "tcp": str(port)}
        unusual = {
            "framing": bus.framing != "tcp" and bus.framing,
            "connect_delay": bus.connect_delay,
        }
    return keys | {key: value for key, value in (unusual | {"echo": bus.echo}).items() if value}


def configuration(result: ScanResult, timeout: float) -> str:
    """Each device gets the register that it was asked for, since it needs a tag to be valid."""
    name = result.bus.name
    texts = {}
    for found in devices(result):
        table, address = found.location.table, found.location.address
        tag = f"{table}_{address}"
        keys = device_keys(name, found.unit_id, timeout * (SLOW_FACTOR if found.slow else 1))
        tags = {tag: {"table": table, "address": address}}
        texts[f"unit{found.unit_id}"] = writer.DeviceText(keys, tags)
    return writer.configuration({name: bus_keys(result.bus)}, texts)


def device_keys(bus: str, unit_id: int, timeout: float) -> writer.Keys:
    longer = timeout > 1  # than a bus's default
    return {"bus": bus, "unit_id": unit_id} | ({"timeout": f"{timeout:g}s"} if longer else {})


def hints(results: Sequence[ScanResult]) -> Iterator[str]:
    chosen = best(results)
    if chosen.ignores_unit_id:
        yield "Every unit id was answered, so this is most likely one device that ignores the id."
    if slow := [it.unit_id for it in chosen.found.values() if it.slow]:
        yield f"Slow to answer: {units_text(slow)}. A longer --timeout may find more."
    for other in results:
        if apart := sorted(other.found.keys() - chosen.found.keys()):
            yield (
                f"Left out: {units_text(apart)}, at {other.bus.port}. "
                "All devices on a line need the same settings."
            )
        # Garbled replies from a unit that was found at the chosen setting are no surprise.
        if garbled := [it for it in other.garbled if it not in chosen.found]:
            yield f"Garbled replies from {units_text(garbled)} at {other.bus.port}. " + (
                "Check the baud rate and parity, that A and B are not swapped, "
                "and that no two devices share an id."
                if isinstance(other.bus.port, SerialLine)
                else "Check --framing, and a converter's baud rate and parity."
            )
    if not chosen.found:
        yield _no_device_hint(chosen)


def _no_device_hint(result: ScanResult) -> str:
    if isinstance(result.bus.port, SerialLine):
        return (
            "No device answered. Try more settings (--baud 9600,19200,38400 --parity none,even), "
            "--framing ascii, a longer --timeout or another --address, and swap A and B."
        )
    if result.converter_replies:
        return "A converter answered, but no device behind it. Check its serial side."
    if result.hang_ups:
        return "The connection was closed without an answer. Is another client using the device?"
    return (
        "The connection was accepted, but no device answered. Try a longer --timeout; "
        "a transparent converter needs --framing rtu."
    )


def units_text(units: Sequence[int]) -> str:
    more = f" and {len(units) - _LISTED} more" if len(units) > _LISTED else ""
    return f"unit{'s' * (len(units) > 1)} {', '.join(map(str, units[:_LISTED]))}{more}"
