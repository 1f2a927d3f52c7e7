"""A Sparkplug B 3.0 edge node. Names such as `tck-id-...` are those of the specification."""

from gateway.outputs.sparkplug.node import EdgeNode

__all__ = ["EdgeNode"]
