from dataclasses import replace
from fractions import Fraction

import pytest

from gateway.codec.field import Field
from gateway.config import ConfigError, load_config
from tests.support.gateways import load_device


@pytest.fixture
def tags(tmp_path):
    def load(*lines, keys=""):
        (tmp_path / "tags.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return load_device(tmp_path, f"tags_file: tags.csv, {keys}").tags

    return load


@pytest.fixture
def refusal(tags, tmp_path):
    def load(*lines, keys=""):
        with pytest.raises(ConfigError) as raised:
            tags(*lines, keys=keys)
        problems = (replace(it, notes=()) for it in raised.value.problems)
        return "\n".join(map(str, problems)).replace(f"{tmp_path}/", "")

    return load


def warnings(folder):
    return [(it.line, it.message) for it in load_config(folder / "gateway.yaml").warnings]


def test_an_opc_servers_words_are_understood(tags):
    found = tags(
        "Tag Name,Register,Data Type,Respect Data Type,Client Access,Scan Rate (ms),Eng Units",
        "Tank Level,40001,Word,1,RO,250,%",
        "setpoint,40002,Float,1,R/W,1000,°C",
        keys="addressing: modicon",
    )
    level, setpoint = found["Tank_Level"], found["setpoint"]
    assert (level.field, level.access, level.interval) == (Field("holding", 0), "r", 0.25)
    assert setpoint.field == Field("holding", 1, "float32")
    assert (setpoint.access, setpoint.unit) == ("rw", "°C")


@pytest.mark.parametrize(
    ("column", "cell", "field"),
    [
        ("type", "Short", Field("holding", 8, "int16")),
        ("type", "INT", Field("holding", 8, "int16")),
        ("type", "DINT", Field("holding", 8, "int32")),
        ("type", "DWord", Field("holding", 8, "uint32")),
        ("type", "REAL", Field("holding", 8, "float32")),
        ("type", "LREAL", Field("holding", 8, "float64")),
        ("type", "Unsigned 32-bit", Field("holding", 8, "uint32")),
        ("type", "STRING[10]", Field("holding", 8, "string", length=10)),
        ("type", "uint32sw", Field("holding", 8, "uint32", "CDAB")),
        ("type", "floatle", Field("holding", 8, "float32", "DCBA")),
        ("Type", "Input Register", Field("input", 8)),
        ("Register Type", "3x", Field("input", 8)),
        ("Function Code", "04", Field("input", 8)),
        ("FC", "0x03/0x10", Field("holding", 8)),
        ("FC", "03/04", Field("holding", 8)),
        ("FC", "R: FC3, W: FC16", Field("holding", 8)),
        ("Function", "04 (Read Input Registers)", Field("input", 8)),
        ("Read FC", "4", Field("input", 8)),
        ("Function (read)", "04h", Field("input", 8)),
        ("Byte sequence", "BADC", Field("holding", 8, order="BADC")),
        ("FC", "1, 5, 15", Field("coil", 8, "bool")),
        ("Byte Order", "ba dc", Field("holding", 8, order="BADC")),
        ("Bit No.", "3", Field("holding", 8, bits=(3, 3))),
        ("bits", "4..7", Field("holding", 8, bits=(4, 7))),
        ("bits", "7-4", Field("holding", 8, bits=(4, 7))),
        ("bits", "[4, 7]", Field("holding", 8, bits=(4, 7))),
    ],
)
def test_a_cell_places_the_value(tags, column, cell, field):
    assert tags(f"name;address;{column}", f"t;8;{cell}")["t"].field == field


@pytest.mark.parametrize(
    ("column", "cell", "address"),
    [
        ("address", "0x1F", 31),
        ("address", "1Fh", 31),
        ("address", "16#1F", 31),
        ("address", "010", 10),
        ("address", "31.0", 31),
        ("address", "1,234", 1234),
        ("address", "1 234", 1234),
        ("address", '="0031"', 31),
        ("Address (hex)", "0010", 16),
    ],
)
def test_an_address_may_be_spelt_in_several_ways(tags, column, cell, address):
    assert tags(f"name;{column}", f"t;{cell}")["t"].field.address == address


@pytest.mark.parametrize(
    "cell", ["0=off; 1=on, slow", "0: off, 1: on, slow", "{0: off, 0x1: 'on, slow'}"]
)
def test_an_enum_is_a_list_of_pairs(tags, cell):
    assert tags("name,address,enum", f't,0,"{cell}"')["t"].enum == {0: "off", 1: "on, slow"}


@pytest.mark.parametrize("cell", ["0x7FFF; -1", "[32767, -1]", "7FFFh|-1", "32767,-1"])
def test_invalid_takes_several_values(tags, cell):
    found = tags("name,address,type,invalid", f't,0,int16,"{cell}"')
    assert found["t"].invalid == {32767, -1}


@pytest.mark.parametrize(
    ("separator", "other", "cell", "number"),
    [
        (",", "1", "1.234", "1.234"),
        (";", "0.5", "1.234", "1.234"),
        (";", "0,5", "1,234", "1.234"),
        (";", "1", "0,001", "0.001"),
        (";", "1", "1/3", "1/3"),
        (";", "1", "scale(0.1)", "0.1"),
        (";", "1", "1.234,5", "1234.5"),
        (",", "1", "1,234.5", "1234.5"),
        (";", "1", "1.000.000", "1000000"),
        (";", "1", "1'234.5", "1234.5"),
        (";", "1", "1,00E-03", "0.001"),
        (";", "1", "\N{MINUS SIGN}0,5", "-0.5"),
    ],
)
def test_a_number_with_one_reading_is_read(tags, separator, other, cell, number):
    rows = [("name", "address", "scale"), ("a", "0", other), ("b", "1", f'"{cell}"')]
    assert tags(*map(separator.join, rows))["b"].scale == Fraction(number)


@pytest.mark.parametrize(
    ("separator", "other", "cell"),
    [(",", "1", "1,234"), (";", "1", "1,234"), (";", "1", "1.234"), (";", "0,5", "1.234")],
)
def test_a_number_with_two_readings_is_refused(refusal, separator, other, cell):
    rows = [("name", "address", "scale"), ("a", "0", other), ("b", "1", f'"{cell}"')]
    assert refusal(*map(separator.join, rows)) == (
        f"tags.csv:3: b.scale: {cell} can be read in two ways; write 1234 or 1.2340"
    )


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("type", "Integer", "t.type: 'Integer' does not tell the size"),
        ("type", "Byte", "t.type: must be one of"),
        ("order", "little-endian", "t.order: must be one of"),
        ("table", "3", "t.table: must be one of"),
        ("FC", "Sensor 1", "t.function: must be the function codes of one table"),
        ("Function", "4 - analogue", "t.function: must be the function codes of one table"),
        ("FC", "1/3", "t.function: must be the function codes of one table"),
        ("type", "8bit", "t.type: '8bit' starts at bit 0"),
        ("scale", "1/0", "t.scale: must be a number"),
        ("divisor", "0", "t.divisor: must not be 0"),
        ("scale", "x10", "t.scale: must be a number"),
        ("scale", "#REF!", "t.scale: holds the spreadsheet error #REF!"),
        ("bits", "16", "t.bits: must be a run of bits"),
        ("enum", "off/on", "t.enum: must be a list such as"),
        ("enum", "0=off 1=on", "t.enum: must be a list such as"),
        ("enum", "1=a, 0x1=b", "t.enum: lists a value twice"),
        ("invalid", "1,2", "t.invalid: 1,2 may be one value or several"),
        pytest.param("unit", "x" * 10_001, "t.unit: is longer than the limit", id="long"),
        ("Size", "2", "t.length: does not fit: uint16, the default type, takes 1 register"),
        ("Register", "9", "t.address: the columns 'address' and 'Register' disagree"),
    ],
)
def test_a_doubtful_cell_is_refused_with_its_row(refusal, column, cell, message):
    found = refusal("Title", "", f"name;address;{column}", "fine;0;", f"t;8;{cell}")
    assert found.startswith(f"tags.csv:5: {message}")


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("100.3", "a bit goes in a column"),
        ("1E2", "hexadecimal"),
        ("1.00E+01", "as 01E1 is"),
        ("1.000", "two ways"),
    ],
)
def test_a_doubtful_address_is_refused(refusal, cell, message):
    assert message in refusal("name,address", f"t,{cell}")


def test_bit_zero_is_not_taken_for_its_whole_register(refusal):
    assert "if 100.0 means bit 0" in refusal("name,address,type", "t,100.0,Boolean")


def test_an_address_column_is_not_read_past_what_its_header_says(refusal, tags):
    assert "set the device's `addressing`" in refusal("name,type,Address (1-based)", "t,int16,1")
    assert tags("name,address,PLC Address", "t,4,%MW4")["t"].field.address == 4


@pytest.mark.parametrize(
    "title", ["Gain", "Decimals", "Raw High", "WordSwap", "Min (raw)", "Scael", "valid_when"]
)
def test_an_unknown_column_that_changes_values_is_an_error_once_it_is_filled(tags, refusal, title):
    assert list(tags(f"name,address,{title}", "a,0,", "b,1,-")) == ["a", "b"]
    assert refusal(f"name,address,{title}", "a,0,", "b,1,10").startswith(
        f"tags.csv:3: the column {title!r} may change values"
    )
    assert tags(f"name,address,#{title}", "b,1,10")["b"].scale == 1


def test_other_unknown_columns_are_ignored_with_a_warning(tags, tmp_path):
    assert list(tags("No.,name,address,Cabinet,Notes", "1,t,0,K3,new")) == ["t"]
    assert warnings(tmp_path) == [
        (1, "columns that are ignored: 'Cabinet'; a leading # silences this")
    ]


@pytest.mark.parametrize(
    ("column", "rows"),
    [
        ("Register", "a,40001,0 b,40011,10"),
        ("Register", "a,40011,10"),
        ("Register", "a,40011,0x000A b,40012,0x000B"),
        ("Register", "a,40011,10 Reserved,40013-40020,12-19 c,40021,20"),
        ("Register", "a,40011,10 b,40021,20 misprint,40031,33"),
        ("Address (hex)", "a,0064,100 b,0065,101"),
        ("Address", "a,40072,2 b,40073,3"),
        ("Address", "a,40072,2 b,40073,3 c,40124,2 d,40125,3"),
        ("Address", "a,500,0 b,502,4 c,503,6"),
    ],
)
def test_an_offset_that_is_really_the_address_is_not_added_to_the_values(
    refusal, tags, column, rows
):
    rows, keys = rows.split(), "addressing: zero-based"
    assert "seems to hold addresses; call it '#Offset' if it does, or 'value offset'" in refusal(
        f"name,{column},Offset", *rows, keys=keys
    )
    assert not any(it.offset for it in tags(f"name,{column},#Offset", *rows, keys=keys).values())
    assert any(it.offset for it in tags(f"name,{column},Value Offset", *rows, keys=keys).values())


@pytest.mark.parametrize("offsets", ["0 0 0", "-1 -40 0", "5 5 5", "0 1 -273.15 0.5 0", "100"])
def test_an_ordinary_offset_is_added(tags, offsets):
    rows = [f"t{at},{at},{by}" for at, by in enumerate(offsets.split())]
    found = tags("name,address,offset", *rows)
    assert [it.offset for it in found.values()] == list(map(Fraction, offsets.split()))


@pytest.mark.parametrize(
    ("title", "cell", "meaning"),
    [
        ("Variable Type", "FLOAT32", "type"),
        ("Value Format", "DINT", "type"),
        ("Encoding", "FLOAT32", "type"),
        ("Modbus Type", "Input Register", "table"),
        ("Point Type", "Coil", "table"),
        ("Object", "Input Register", "table"),
        ("Category", "3x", "table"),
        ("Modbus FC", "4", "function"),
        ("Encoding", "CDAB", "order"),
    ],
)
def test_an_unknown_column_is_known_by_its_cells(tags, refusal, title, cell, meaning):
    assert f"give it as `{meaning}` in `columns`" in refusal(f"name,address,{title}", f"t,0,{cell}")
    assert list(tags(f"name,address,{title},{meaning}", f"t,0,{cell},{cell}")) == ["t"]


def test_an_unknown_column_of_types_is_an_error_if_one_of_its_rows_has_no_other_type(refusal):
    lines = "name,address,Encoding,type", "a,0,FLOAT32,", "b,2,,word"
    assert "the column 'Encoding' may change values" in refusal(*lines)


@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("Side", "Input Output"),
        ("Floor", "4 4"),
        ("Fuse", "F15 F16"),
        ("Write FC", "6 16"),
        ("Object", "Holding HR"),
    ],
)
def test_a_column_that_only_resembles_one_of_tables_is_ignored(tags, title, cells):
    rows = [f"t{at},{at},{cell}" for at, cell in enumerate(cells.split())]
    assert tags(f"name,address,{title}", *rows)["t0"].field == Field("holding", 0)


@pytest.mark.parametrize(
    ("heading", "table"),
    [("Input registers", "input"), ("2.1 Coils", "coil"), ("Alarms (FC 02)", "discrete")],
)
def test_a_heading_is_no_substitute_for_a_table_column(tags, refusal, heading, table):
    assert refusal("name,address", "Holding registers", "a,0", heading, "Holding tank", "b,1") == (
        f"tags.csv:4: the heading {heading!r} does not set the table of its rows; "
        f"say {table!r} in a column 'table', or in `words`"
    )
    assert refusal(heading, "name,address", "b,1").startswith("tags.csv:1: the heading")
    found = tags("name,address,table", heading, f"b,1,{table}", "Holding registers", "a,0,")
    assert [it.field.table for it in found.values()] == [table, "holding"]


@pytest.mark.parametrize("heading", ["Input voltages", "Heating coils", "3x 230 V", "Function 1"])
def test_other_headings_say_nothing_of_the_table(tags, heading):
    assert tags("name,address", heading, "t,0")["t"].field == Field("holding", 0)


def test_a_reference_settles_the_table_whatever_else_hints_at_it(tags):
    lines = "name,address,Object,FC", "Input registers", "t,30001,Input Register,03/04"
    assert tags(*lines, keys="addressing: modicon")["t"].field == Field("input", 0)


def test_prose_under_function_is_not_read_as_codes(tags, tmp_path):
    found = tags("name,address,Function", "a,0,Temperature sensor 1", "b,1,Input 2")
    assert [it.field for it in found.values()] == [Field("holding", 0), Field("holding", 1)]
    assert "ignored: 'Function'" in warnings(tmp_path)[0][1]


def test_the_unit_id_of_a_table_is_held_against_the_devices(tags, refusal, tmp_path):
    lines = "name,address,Slave ID", "a,0,5", "b,1,05"
    assert "set `unit_id: 5`" in refusal(*lines)
    assert "unit_id" not in refusal(*lines, keys="unit_id: 5, interval: soon")
    tags(*lines, keys="unit_id: 7")
    assert "says unit 5, but the device's `unit_id: 7` counts" in warnings(tmp_path)[0][1]
    tags(*lines, keys="unit_id: 5")
    assert not warnings(tmp_path)
    tags("name,address,Slave ID", "a,0,1")
    assert not warnings(tmp_path)


def test_a_table_of_several_devices_is_refused(refusal):
    assert "names several devices" in refusal("name,address,Slave ID", "a,0,1", "b,0,2")


@pytest.mark.parametrize("other", ["30001", "1"])
def test_references_are_never_guessed(refusal, other):
    assert "set `addressing: modicon`" in refusal("name,address", "a,40001", f"b,{other}")


def test_a_loose_type_word_has_to_fit_the_addresses(refusal):
    header = "name,address,type"
    assert "tags.csv:2: a.type: 'Double' would be float64" in refusal(
        header, "a,0,Double", "b,2,Word"
    )
    assert "room for 32" in refusal(header, "a,0,int", "b,2,int", "c,4,float")


def test_a_count_of_registers_sizes_a_string_and_checks_the_rest(tags, refusal):
    rows = "serial,0,string,8", "power,8,float32,2"
    assert tags("name,address,type,words", *rows)["serial"].field.length == 16
    assert "in other rows registers" in refusal("name,address,type,length", *rows)
    assert "float32 takes 2 registers" in refusal("name,address,type,words", "p,0,float32,1")


def test_rows_that_hold_no_tag_are_passed_over(tags, tmp_path):
    found = tags(
        "name,address,unit",
        "Voltages,,",
        "a,0,V",
        "# b,1,V",
        "Reserved,2,",
        "name,address,unit",
        "c,3,-",
    )
    assert {name: tag.unit for name, tag in found.items()} == {"a": "V", "c": None}
    assert [line for line, _ in warnings(tmp_path)] == [2]


def test_every_faulty_row_is_listed(refusal):
    found = refusal("name,address,unit", "a,0,", "a,0,", ",2,V", "d,,V")
    assert [line.partition(";")[0] for line in found.splitlines()] == [
        "tags.csv:3: a: appears twice",
        "tags.csv:4: name: is required",
        "tags.csv:5: d.address: is required",
    ]


@pytest.mark.parametrize("row", ["t,0,1,5,V", "t,0,1,5,"])
def test_a_decimal_comma_that_splits_its_cell_is_noticed(refusal, row):
    assert "tags.csv:2: has more cells than the header" in refusal("name,address,scale,unit", row)


def test_an_open_quote_does_not_swallow_the_rows_below(refusal):
    assert refusal("name,address,description", 'a,0,"pipe', "b,1,x").startswith(
        "tags.csv:2: a quote"
    )


@pytest.mark.parametrize(
    ("lines", "message"),
    [([], "no header"), (["a,0,int16"], "no header"), (["name,address"], "there are no tags")],
)
def test_a_file_that_is_no_table_says_so(refusal, lines, message):
    assert refusal(*lines).startswith(f"tags.csv:1: {message}")


def test_a_table_without_addresses_overrides_a_profile(tags, tmp_path):
    (tmp_path / "own.yaml").write_text("tags: {t: {address: 5}}")
    found = tags("name;interval", "t;1,5 s", keys="profile: own.yaml")["t"]
    assert (found.field.address, found.interval) == (5, 1.5)


@pytest.mark.parametrize("cell", ["uint32sw", "8bit"])
def test_the_devices_own_type_replaces_the_whole_type_cell(tags, tmp_path, cell):
    found = tags("name,address,type", f"t,0,{cell}", keys="tags: {t: {type: int32}}")
    assert found["t"].field == Field("holding", 0, "int32")
    assert "give any `order` or `bits` there too" in warnings(tmp_path)[0][1]


def test_a_factor_in_a_columns_title_is_not_passed_over(refusal):
    assert "may change values" in refusal("name,address,Unit (x0.1)", "a,1,V")


def test_numbered_reserved_rows_are_no_tags(tags):
    assert list(tags("name,address", "a,1", "Reserved 1,2")) == ["a"]
