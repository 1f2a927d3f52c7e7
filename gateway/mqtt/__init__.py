"""The broker: connecting, staying connected, and keeping what it has not yet taken."""
