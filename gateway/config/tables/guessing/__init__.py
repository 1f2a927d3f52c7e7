"""Guessing a table's `columns`, finding where it may be misread, and proposing a mapping."""
