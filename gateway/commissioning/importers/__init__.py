"""Configurations from what already describes a device: itself, or another program's file."""
