"""The tables in docs/ that are made from the code. `make docs` rewrites them."""

import re
import sys
from pathlib import Path

import yaml

from gateway.config.listing import COLUMNS, list_profile

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

_BLOCK = re.compile(r"(<!-- generated: profile (\S+)(.*?) -->\n).*?(<!-- end generated -->)", re.S)
_LEGEND = (
    "Addresses are zero-based, as sent on the wire. They are holding registers unless the row\n"
    "names another table. *Polled* marks the everyday set: the tags that the gateway polls if the\n"
    "device has no `poll` key.\n"
)
#: The notations that a table may use, each explained only on the pages whose table has it.
_NOTATIONS = {
    r"\(\+": (
        "One row may stand for several tags: `x_{1..8}` at `200 (+3)` means `x_1` at 200,\n"
        "`x_2` at 203, and so on.\n"
    ),
    r"\(\+\d+, \+": "If a name has several ranges, the steps are listed in the same order.\n",
    r"\+1 bit": "`(+1 bit)` means that each tag is the next bit.\n",
    r"\braw ": "Limits marked *raw* apply to the number in the register, before scaling.\n",
}


def regenerate(text):
    return _BLOCK.sub(lambda it: it[1] + _tag_table(it[2], it[3]) + it[4], text)


def _tag_table(profile, options):
    listing = list_profile(profile, yaml.load(options, yaml.BaseLoader))
    rows = [COLUMNS, ["---"] * len(COLUMNS)]
    rows += [[f"`{name}`", *rest] for name, *rest in listing.rows(folded=True)]
    lines = ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |\n" for row in rows]
    table = "".join(lines)
    note = f"The table is for `options: {options.strip()}`.\n" if options else ""
    notations = "".join(text for pattern, text in _NOTATIONS.items() if re.search(pattern, table))
    return "\n".join(filter(None, [_LEGEND + note, notations, table]))


if __name__ == "__main__":
    for page in [*map(Path, sys.argv[1:])] or PAGES:
        page.write_text(regenerate(page.read_text()))
