"""The way back to a device: checking commands, remembering their ids, and carrying them out."""
