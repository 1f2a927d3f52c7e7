"""`simulate --fault`: named faults, each of which spoils a random share of the replies."""

import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from gateway.modbus.errors import DEVICE_BUSY
from gateway.plant import Device, Station
from gateway.simulator import faults
from gateway.simulator.simulated_plant import SimulatedPlant
from gateway.simulator.wire import Burst, Fault, Turn, faultless
from gateway.suggestions import nearest_hint

_SENSOR = "sensor"

_FAULTS: dict[str, Callable[[Station, random.Random], Fault]] = {
    "silence": lambda station, rng: faults.silence,
    "late": lambda station, rng: faults.late(1.5 * station.timeout),
    "noise": lambda station, rng: faults.noise(rng.randbytes(2), rng.randbytes(1)),
    "cut": lambda station, rng: faults.cut_short(rng.randint(1, 16)),
    "flip": lambda station, rng: faults.flipped_bit(rng.getrandbits(16)),
    "bursts": lambda station, rng: faults.in_bursts(8, 0.02),
    "stranger": lambda station, rng: faults.another_unit(station.unit_id % 247 + 1),
    "busy": lambda station, rng: faults.exception(DEVICE_BUSY),
    "hangup": lambda station, rng: faults.hang_up,
}
KINDS = (*_FAULTS, _SENSOR)


@dataclass(frozen=True, slots=True)
class FaultSpec:
    kind: str
    share: float = 1.0
    #: None means every device.
    device: str | None = None

    @classmethod
    def parse(cls, text: str) -> "FaultSpec":
        """From `KIND[:SHARE][@DEVICE]`. Raises ValueError."""
        what, _, device = text.partition("@")
        kind, _, share = what.partition(":")
        if kind not in KINDS:
            raise ValueError(f"there is no fault {kind!r}{nearest_hint(kind, KINDS)}")
        if kind == _SENSOR and share:
            raise ValueError("a sensor fails for good, so it takes no share")
        if share and not (share.replace(".", "", 1).isdecimal() and float(share) <= 1):
            raise ValueError(f"the share of replies is from 0 to 1, as in {kind}:0.05")
        return cls(kind, float(share or 1), device or None)


def inject_faults(
    fault_specs: Sequence[FaultSpec],
    plant: SimulatedPlant,
    devices: Mapping[str, Device],
    seed: int | None,
) -> None:
    for bus, served in plant.buses.items():
        fault: Fault = faultless
        for name, simulator in plant.simulators.items():
            own = [
                it for it in fault_specs if it.device in (None, name) and devices[name].bus == bus
            ]
            if any(it.kind == _SENSOR for it in own):
                simulator.fail_sensor(True)
            # Modbus TCP leaves checksums to the network, so no master could notice a flipped bit.
            own = [
                it for it in own if it.kind in _FAULTS and (it.kind, bus.framing) != ("flip", "tcp")
            ]
            if own:
                rng = random.Random(None if seed is None else f"{seed} {name}")
                random_fault = _at_random(own, devices[name].station, rng)
                fault = faults.for_unit(simulator.unit_id, random_fault, fault)
        served.wire.fault = faults.echo(fault) if bus.echo else fault


def _at_random(fault_specs: Sequence[FaultSpec], station: Station, rng: random.Random) -> Fault:
    def answer(turn: Turn) -> list[Burst]:
        for spec in fault_specs:
            if rng.random() < spec.share:
                return _FAULTS[spec.kind](station, rng)(turn)
        return faultless(turn)

    return answer
