"""Guessing a table's mapping, doubting the guess, and proposing a better one."""
