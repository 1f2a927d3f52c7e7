"""Simulated devices, on ptys and loopback sockets, that misbehave on demand."""
