"""Tag tables: a spreadsheet or a CSV file to drafts of tags. `reader` is the way in."""
