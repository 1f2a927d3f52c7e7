"""Choosing the simulator for a device."""

from gateway.instruments import module_of
from gateway.plant import Device
from gateway.simulator.device import SimulatedDevice, TagSimulator


def simulator_for(device: Device) -> SimulatedDevice:
    """The instrument's own, which is as strict and as odd as its manual, if there is one.

    Otherwise one that follows the device's tags.
    """
    module = module_of(device.profile or "", "simulator")
    simulator: SimulatedDevice = module.Simulator(device) if module else TagSimulator(device)
    return simulator
