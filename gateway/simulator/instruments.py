"""Choosing the simulator for a device."""

from gateway.instruments import module_of
from gateway.plant import Device
from gateway.simulator.device import SimulatedDevice, TagSimulator


def simulator_for(device: Device) -> SimulatedDevice:
    """The instrument's own simulator if it has one, and otherwise one built from its tags.

    An instrument's own has the limits and quirks that its manual describes.
    """
    module = module_of(device.profile or "", "simulator")
    simulator: SimulatedDevice = module.Simulator(device) if module else TagSimulator(device)
    return simulator
