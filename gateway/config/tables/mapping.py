"""The mapping form of `tags_file`: which column gives which key, and what its words mean."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from gateway.config.problems import keys_of
from gateway.config.tag_spec import TagSpec
from gateway.config.values import Model, Text, fold_keys, keyword, listed

#: The ends of a straight line from raw to scaled values, as OPC servers export them.
TWO_POINTS = ("raw_low", "raw_high", "scaled_low", "scaled_high")
#: Numbers from which a tag's keys are worked out.
TABLE_ONLY_KEYS = ("divisor", "registers", *TWO_POINTS)
COLUMN_KEYS = (
    "name",
    *(key for key in keys_of(TagSpec) if key not in ("status", "valid_when", "write")),
    *TABLE_ONLY_KEYS,
    "hex_address",
    "function",
    "interval_ms",
    "unit_id",
)
#: What a proposal has in place of a key or a header that it cannot guess.
UNDECIDED = "?"

#: By key, the titles of its columns.
Columns = dict[str, list[str]]

_BadRows = Literal["stop", "skip"]
_Headers = Annotated[list[Text], Field(min_length=1), BeforeValidator(listed)]


class TableSpec(Model):
    path: Text = Field(description="A CSV, TSV or xlsx file with one tag per row.")
    sheet: Text | None = Field(None, description="Default: the one visible sheet with tags.")
    columns: Annotated[dict[str, _Headers], AfterValidator(fold_keys)] | None = Field(
        None, description="Our key: their header. Just these are read. Default: by the headers."
    )
    words: dict[str, dict[str, Any]] = Field(
        {}, description="Our key: {their cell: its meaning, as a value or as a tag's keys}."
    )
    defaults: dict[str, Any] = Field({}, description="Keys for the rows that do not give them.")
    bad_rows: Annotated[_BadRows, keyword(_BadRows)] = Field(
        "stop", description="Whether a row that cannot be read stops the start or is left out."
    )


def _from_path(value: object) -> object:
    if isinstance(value, list):
        raise ValueError("must be a file's path, or a mapping with `path`")
    return ({"path": value} if value else None) if isinstance(value, str) else value


TagsFile = Annotated[
    TableSpec | None, BeforeValidator(_from_path, json_schema_input_type=str | TableSpec)
]
