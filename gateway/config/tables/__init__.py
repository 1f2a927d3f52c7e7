"""Tag tables: a spreadsheet or a CSV file to drafts of tags. `reader` is the way in.

A mapping says which column gives which key, and every table is read through one. Where the
configuration has none, `guessing` supplies it.
"""
