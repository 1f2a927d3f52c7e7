"""The mapping form of `tags_file`, the mapping that a message proposes, and the doubts."""

import json
import re
from fractions import Fraction

import openpyxl
import pytest
from click.testing import CliRunner

from gateway.cli.check import check
from gateway.codec.field import Field
from gateway.config import ConfigError, load_config

TENTH = Fraction(1, 10)


class Site:
    """A configuration whose one device has a table."""

    def __init__(self, folder):
        self.folder, self.file = folder, "t.csv"

    def table(self, *lines):
        (self.folder / self.file).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return self

    def load(self, mapping="", keys=None):
        """The tags. `said` then has the warnings."""
        keys = keys or f"    tags_file: {{path: {self.file}, {mapping}}}"
        path = self.folder / "gateway.yaml"
        text = f"buses: {{b: {{tcp: '127.0.0.1:1'}}}}\ndevices:\n  d:\n    bus: b\n{keys}\n"
        path.write_text(text, encoding="utf-8")
        config = load_config(path)
        self.said = "\n".join(map(str, config.warnings)).replace(f"{self.folder}/", "")
        return config.devices["d"].tags

    def refusal(self, mapping="", keys=None):
        with pytest.raises(ConfigError) as raised:
            self.load(mapping, keys)
        self.said = str(raised.value).replace(f"{self.folder}/", "")
        return self.said

    def paste(self):
        """Load with the mapping that the last message proposed."""
        self.proposed = re.search(r"^    tags_file:\n(      .*\n?)+", self.said, re.MULTILINE)[0]
        return self.load(keys=self.proposed)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def test_a_mapping_reads_just_the_columns_that_it_names(site):
    site.table("Heat pump", "Title;ID;Size;Factor;Offset", "out;1;INT;10;1", "hot;3;2;;3")
    tags = site.load(
        "columns: {name: Title, address: id, type: Size, divisor: Factor},"
        "words: {type: {int: int32, '2': {type: int16, scale: 0.5}}}, defaults: {table: input}"
    )
    assert [(it.field, it.scale, it.offset) for it in tags.values()] == [
        (Field("input", 1, "int32"), TENTH, 0),
        (Field("input", 3, "int16"), Fraction(1, 2), 0),
    ]
    assert not site.said


def test_one_header_serves_several_keys(site):
    site.table(
        "N,A,T,U", "v,0,,0.1V", "p,1,,1/min", "s,2,string[6],", "m,8,,0=off;1=on", "b,9.3,bool,"
    )
    v, p, s, m, b = site.load(
        "columns: {name: N, address: A, bit: A, type: T, registers: T, unit: U, scale: U, enum: U}"
    ).values()
    assert [(it.scale, it.unit) for it in (v, p, m)] == [(TENTH, "V"), (1, "1/min"), (1, None)]
    assert (s.field.length, m.enum, b.field.bits) == (12, {0: "off", 1: "on"}, (3, 3))


def test_a_cell_with_two_factors_needs_words(site):
    site.table("N,A,U", "v,0,0.1V/0.01Hz")
    columns = "columns: {name: N, address: A, unit: U, scale: U}"
    assert "is not one factor and then a unit" in site.refusal(columns)
    words = "words: {unit: {0.1V/0.01Hz: {unit: V, scale: 0.1}}}"
    assert site.load(f"{columns}, {words}")["v"].scale == TENTH


def test_a_repeated_or_empty_header_goes_by_its_number(site):
    site.table(",Reg,Reg", "t,40001,0")
    assert site.load("columns: {name: column 1, address: Reg column 3}")["t"].field.address == 0


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ("columns: {name: N, adress: A}", "columns.adress: unknown key"),
        ("columns: {address: A}", "columns: needs `name`"),
        ("columns: {name: N, address: B}", "no header 'B'. The headers in row 1 are 'N', 'A'."),
        ("words: {type: {int: int33}}", "words.type.int.type: must be one of"),
        ("words: {type: {a: int16, A: int32}}", "words.type.A: appears twice"),
        ("columns: {name: N, address: A}, words: {type: {a: int16}}", "no column gives this key"),
        ("defaults: {tabel: input}, bad_rows: skip", "defaults.tabel: unknown key"),
        ("sheet: One", "is text, which has no sheets"),
    ],
)
def test_a_mistake_in_the_mapping_is_told_where_it_stands(site, mapping, message):
    first = site.table("N,A", "t,0").refusal(mapping).splitlines()[0]
    assert first.startswith("gateway.yaml:5: devices.d.tags_file.")
    assert message in first


def test_bad_rows_are_skipped_counted_and_listed_with_those_that_depend_on_them(site):
    rows = "a,0,in16,", "b,1,,", "c,2,unit32,", "d,,,a + 1", "e,,,d + b", "f,,,b * 2"
    site.table("name,address,type,formula", *rows)
    assert list(site.load("bad_rows: skip")) == ["b", "f"]
    summary, words, dependent = site.said.splitlines()
    assert summary == "t.csv:1: 4 of 6 rows are skipped, and the rest are used"
    assert words.endswith("not 'in16'; likewise in 1 more row: 4")
    assert dependent.startswith("t.csv:5: d: skipped: depends on 'a', which is skipped; likewise")


def test_a_table_of_only_bad_rows_stops_all_the_same(site):
    assert "not 'x'" in site.table("name,address,type", "a,0,x").refusal("bad_rows: skip")


def test_like_errors_are_told_once_and_name_the_sheet(site):
    book = openpyxl.Workbook()
    book.active.title = "Meter"
    for row in [["name", "address", "type"], *([f"t{it}", it, "uint32x"] for it in range(50))]:
        book.active.append(row)
    site.file = "t.xlsx"
    book.save(site.folder / site.file)
    error, headers, *_ = site.refusal().splitlines()
    assert error.endswith("not 'uint32x'; likewise in 49 more rows: 3-51 (sheet 'Meter')")
    assert "did you mean" not in error
    assert "row 1 of the sheet 'Meter' are 'name', 'address', 'type'" in headers


def test_no_hint_drops_the_ending_of_a_type(site):
    assert "did you mean" not in site.refusal(keys="    tags: {t: {address: 0, type: uint32sw}}")


def test_names_come_from_any_text_whatever_the_order_of_the_rows(site):
    named = {
        "Außen (Süd)/Temp. [°C]": "Aussen_Sued_Temp._C",
        "_U[0]": "U_0",
        "Débit réel": "Debit_reel",
        "电压": "tag_3",
        "Ток L1": "L1_4",
        "a/b": "a_b_5",
        "a b": "a_b_6",
    }
    rows = [f"{text},{at}" for at, text in enumerate(named)]
    for order in (rows, rows[::-1]):
        tags = site.table("name,address", *order).load()
        assert [tags[name].field.address for name in named.values()] == list(range(len(named)))
    assert tags["tag_3"].description == "电压"


def test_a_repeated_name_is_told_apart_by_address_bit_and_table(site):
    rows = "t,1,,input", "t,2,0,input", "t,2,1,input", "t,3,,input", "t,3,,holding"
    tags = site.table("name,address,bit,table", *rows).load()
    assert list(tags) == ["t_1", "t_2_b0", "t_2_b1", "t_input_3", "t_holding_3"]
    assert "'t' names several rows" in site.said


@pytest.mark.parametrize(
    ("lines", "doubt", "as_read", "as_proposed"),
    [
        ("Factor t,0,10 u,1,1", "as `divisor`", {"scale": 10}, {"scale": TENTH}),
        ("type t,0,int u,2,float", "{int: int32}", {"type": "int16"}, {"type": "int32"}),
        ("type t,0,string[6] u,6,word", "room for 12", {"length": 6}, {"length": 12}),
        ("unit t,0,0.1V", "holds a factor", {"unit": "0.1V"}, {"unit": "V", "scale": TENTH}),
        ("unit t,0,.1V", "holds a factor", {"scale": 1}, {"unit": "V", "scale": TENTH}),
        ("unit t,0,-0.1A", "holds a factor", {"scale": 1}, {"unit": "A", "scale": -TENTH}),
        ("type u,0,word t,1,int", "{int: int32}", {"type": "int16"}, {"type": "int32"}),
        ("type u,0,word t,1,string[6]", "room for 12", {"length": 6}, {"length": 12}),
        ("unit t,0,1E-1V", "holds a factor", {"scale": 1}, {"unit": "V", "scale": TENTH}),
        ("Transform t,0,scale(0.1)", "as `scale`", {"scale": 1}, {"scale": TENTH}),
        ("Counter t,0,yes", "as `counter`", {"counter": False}, {"counter": True}),
        ("round t,0,1", "as `round`", {"round": None}, {"round": 1}),
    ],
)
def test_a_table_in_doubt_keeps_its_meaning_until_the_cure_is_pasted(
    site, lines, doubt, as_read, as_proposed
):
    def keys(tag, wanted):
        return {it: getattr(tag if hasattr(tag, it) else tag.field, it) for it in wanted}

    site.table(*f"name,address,{lines}".split())
    assert keys(site.load()["t"], as_read) == as_read
    assert doubt in site.said.splitlines()[0]
    assert keys(site.paste()["t"], as_proposed) == as_proposed
    assert "# CHECK" in site.proposed
    assert not site.said


@pytest.mark.parametrize(
    "lines",
    [
        "scale t,0,0.1 u,1,10",
        "type t,0,int u,1,int v,3,word",
        "type t,0,string[6] u,3,word",
        "type t,0,int u,1,int",
        "type t,0,string[6] u,3,string[6]",
        "type,Registers t,0,string[6],3",
        "unit t,0,1/min u,1,l/100km v,2,4-20mA",
        "Formula,Signed t,0,,-",
    ],
)
def test_a_plain_table_raises_no_doubt(site, lines):
    site.table(*f"name,address,{lines}".split()).load()
    assert not site.said


def test_the_proposal_reads_a_list_without_a_name_column(site):
    site.table(
        "A maker's list",
        "service,description,Address,Type,Scalefactor,writable,bus-unit",
        "x,Serial,800,string[2],1,no,",
        "x,Relay,802,uint16,1,yes,0=Open;1=Closed",
        "x,Voltage (L1),803,uint16,10,no,V",
        "x,Typo,804,in16,1,no,",
    )
    assert "no header is known to give the name" in site.refusal()
    serial, relay, voltage = site.paste().values()
    assert (serial.field.length, relay.access, relay.enum[1]) == (4, "rw", "Closed")
    assert (voltage.name, voltage.scale, voltage.unit) == ("Voltage_L1", TENTH, "V")
    assert "1 of 4 rows are skipped" in site.said


def test_the_proposal_reads_parts_of_registers(site):
    site.file = "input.csv"
    site.table("variable name,type,register,documented name", ",8bit,5,SOC", "h,8bit,5.b8,SOH")
    site.refusal()
    fields = {name: tag.field for name, tag in site.paste().items()}
    assert fields == {"SOC": Field("input", 5, bits=(0, 7)), "h": Field("input", 5, bits=(8, 15))}


def test_the_proposal_scales_by_two_points_and_skips_a_square_root(site):
    header = "Tag Name,Address,Scaling,Raw Low,Raw High,Scaled Low,Scaled High"
    site.table(header, "a,0,Linear,400,2000,0,160", "b,1,Square Root,0,1,0,1").refusal()
    (tag,) = site.paste().values()
    assert (tag.scale, tag.offset) == (TENTH, -40)


def test_a_scaling_of_none_turns_the_two_points_off(site):
    header = "Tag Name,Address,Scaling,Raw Low,Raw High,Scaled Low,Scaled High"
    site.table(header, "a,0,Linear,400,2000,0,160", "b,1,None,400,2000,0,160").refusal()
    assert [(it.scale, it.offset) for it in site.paste().values()] == [(TENTH, -40), (1, 0)]


def test_an_empty_scaling_beside_two_points_has_to_be_explained(site):
    site.table("N,A,S,RL,RH,L,H", "t,0,,0,1000,0,100")
    points = "raw_low: RL, raw_high: RH, scaled_low: L, scaled_high: H"
    columns = f"columns: {{name: N, address: A, scale: S, {points}}}"
    assert "t.scale: is empty, so the two points may not apply" in site.refusal(columns)
    assert site.load(columns + ', words: {scale: {"": 1}}')["t"].scale == TENTH


def test_a_string_size_is_confirmed_by_giving_its_column_as_the_length(site):
    site.table("N,A,T", "t,0,string[6]")
    assert site.load("columns: {name: N, address: A, type: T, length: T}")["t"].field.length == 6
    assert not site.said


@pytest.mark.parametrize("unit", ["10^-1 V", "V 0.1", "V/10"])
def test_a_factor_that_cannot_be_read_from_a_unit_is_still_warned_of(site, unit):
    assert site.table("name,address,unit", f"t,0,{unit}").load()["t"].scale == 1
    assert "holds a factor" in site.said


def test_a_fraction_with_a_thousands_mark_is_refused(site):
    assert "two ways" in site.table("name,address,scale", "t,0,1/1.000").refusal()


def test_a_heading_in_words_sets_the_table_of_the_rows_below(site):
    site.table("name,address", "Input registers", "a,0", "Holding registers", "b,0")
    assert "'Holding registers' does not set" in site.refusal("defaults: {table: input}")
    site.refusal()
    assert [it.field.table for it in site.paste().values()] == ["input", "holding"]


def test_a_header_that_is_not_recognised_is_left_to_fill_in(site):
    message = site.table("Nombre;Dirección", "t;0").refusal()
    assert "are 'Nombre', 'Dirección'" in message
    assert 'columns: {name: "?", address: "?"}' in message


@pytest.mark.parametrize("title", ["Gain: {a}, #b", "Gain ${HOME}", 'Gain "x" \\n', "Gain \x1b[2J"])
def test_a_header_stays_text_in_the_proposal(site, title):
    site.table(f"name\taddress\t{title}", "t\t0\t10")
    assert all(line.isprintable() for line in site.refusal().splitlines())
    assert site.paste()["t"].scale == TENTH


def test_the_keys_for_readings_and_writes_are_columns(site):
    keys = "bits,signed,valid_range,device_class,state_class,verify_within,skip_unchanged"
    site.table(f"name,address,{keys}", "t,0,0..7,yes,-40..125,power,total,500 ms,x").load()
    tag = site.paste()["t"]
    assert (tag.field.signed, tag.valid_range, tag.device_class) == (True, (-40, 125), "power")
    assert (tag.state_class, tag.verify_within, tag.skip_unchanged) == ("total", 0.5, True)


def test_a_makers_formula_or_sign_is_never_passed_over(site):
    assert "does not go with a formula" in site.table("name,address,Formula", "t,0,x*2").refusal()
    assert site.table("name,address,Signed", "t,0,yes").load()["t"].field.type == "int16"
    assert "contradicts" in site.table("name,address,type,Signed", "t,0,u16,yes").refusal()


def test_a_run_of_addresses_has_to_fit_the_type(site):
    assert site.table("name,address,type", "t,4~6,string").load()["t"].field.length == 6
    assert "float32 takes 2 registers" in site.table("name,address,type", "t,4-6,real").refusal()


def test_one_hexadecimal_address_stops_a_table_that_skips_bad_rows(site):
    site.table("name,address", "a,00A0", "b,0100")
    assert "look hexadecimal" in site.refusal("bad_rows: skip")
    assert site.paste()["b"].field.address == 0x100


def test_a_row_of_totals_is_warned_of(site):
    site.table("name,address", "a,10", "b,\uff11\uff12", "Total,22").load()
    assert site.said.startswith("t.csv:4: Total.address: is the sum of those above")


@pytest.mark.parametrize("mapping", ["", "columns: {name: name, address: address}"])
def test_a_file_named_for_input_registers_is_not_read_as_holding_in_silence(site, mapping):
    site.file = "input-registers.csv"
    assert site.table("name,address", "t,0").load(mapping)["t"].field.table == "holding"
    assert "the file's name says 'input'" in site.said
    site.load("defaults: {table: holding}")
    assert not site.said


@pytest.mark.parametrize(
    ("file", "table"), [("meter.tsv", "holding"), ("discrete-outputs.tsv", "coil")]
)
def test_an_iobroker_export_has_to_be_told_its_table(site, file, table):
    site.file = file
    assert "`defaults: {table" in site.table("_address\tname\tisScale", "0\tt\tfalse").refusal()
    assert site.paste()["t"].field.table == table
    assert not site.said


def test_an_iobroker_export_with_no_cell_under_isscale_loads_with_a_warning(site):
    site.table("_address\tname\tisScale", "0\tt\t").load()
    assert "ioBroker's exports name no table" in site.said


def test_an_offset_column_may_be_the_only_address(site):
    assert "call it 'address'" in site.table("name,Offset", "a,0", "b,4").refusal()
    assert site.paste()["b"].field.address == 4


def test_a_column_that_cannot_be_guessed_is_not_dropped_by_pasting(site):
    site.table("name,address,Decimals,Negate", "t,0,2,0").refusal()
    with pytest.raises(ConfigError, match=r"put the key that the column gives for the \?"):
        site.paste()
    assert '"?": Decimals}' in site.proposed
    said = "columns: {name: name, address: address, scale: Decimals}, words: {scale: {2: 0.01}}"
    assert site.load(said)["t"].scale == TENTH**2


@pytest.mark.parametrize("lines", ["Gain t,0,10 u,1,0.1", "Gain t,0,0.1", "Scale t,0,-1 u,1,0"])
def test_the_proposal_goes_by_the_cells_of_a_factor_column(site, lines):
    site.table(*f"name,address,{lines}".split()).refusal()
    assert site.paste()["t"].scale == TENTH


@pytest.mark.parametrize("unit", ["99 keeps it (1/0)", "0.1V or 1%", "10ths"])
def test_a_unit_that_only_starts_with_a_number_gives_no_factor(site, unit):
    columns = "columns: {name: N, address: A, unit: U, scale: U}"
    assert "is not one factor" in site.table("N,A,U", f"v,0,{unit}").refusal(columns)


def test_pythons_type_codes_are_told_apart_by_their_case(site):
    site.table("Point Name,Modbus Register,Point Address", "a,>h,0", "b,>H,1", "c,>f,2").refusal()
    assert [it.field.type for it in site.paste().values()] == ["int16", "uint16", "float32"]


def test_an_x_before_four_digits_marks_a_hexadecimal_address(site):
    a, b = site.table("name,address", "a,x0100", "b,x010A.b3").load().values()
    assert (a.field.address, b.field.address, b.field.bits) == (0x100, 0x10A, (3, 3))


def test_check_shows_what_was_understood(site):
    site.table("name,address,type,divisor,unit,formula", "t,7,int32sw,10,[b]V,", "f,,,,,t*2").load()
    path = str(site.folder / "gateway.yaml")
    report = json.loads(CliRunner().invoke(check, [path, "--json"]).stdout)
    tags = report["buses"]["b"]["devices"]["d"]["tags"]
    row = {"table": "holding", "address": 7, "type": "int32", "order": "CDAB", "scale": 0.1}
    assert tags["t"] == row | {"offset": 0, "unit": "[b]V"}
    assert tags["f"]["address"] is None
    shown = CliRunner().invoke(check, [path, "--tags"]).stdout
    assert re.search(r"t +holding +7 +int32 +CDAB +0.1 +0 +\[b\]V", shown)
