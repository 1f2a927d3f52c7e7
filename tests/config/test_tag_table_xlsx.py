import datetime
import zipfile
from fractions import Fraction

import openpyxl
import pytest

from gateway.codec.field import Field
from gateway.config import ConfigError
from gateway.config.tables.workbook import MAX_UNPACKED
from tests.support.gateways import load_device

HEADER = ["name", "address", "scale"]
SHEET = "xl/worksheets/sheet1.xml"


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def tags(folder, book=None, name="tags.xlsx", keys=""):
    if book:
        book.save(folder / "tags.xlsx")
    return load_device(folder, f"tags_file: '{name}', {keys}").tags


def rewrite(path, member, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old in members[member]
    members[member] = members[member].replace(old, new)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def test_a_number_cell_is_never_in_doubt_and_loses_its_float_noise(tmp_path):
    book = workbook(map=[HEADER, ["a", 0, "0,5"], ["b", 1, 1.234], ["c", 2.0, 0.7 + 0.1]])
    scales = [tag.scale for tag in tags(tmp_path, book).values()]
    assert scales == [Fraction("0.5"), Fraction("1.234"), Fraction("0.8")]


def test_zeros_that_only_the_format_shows_make_a_reference(tmp_path):
    book = workbook(map=[HEADER, ["pump", 4]])
    book["map"]["B2"].number_format = "00000"
    assert tags(tmp_path, book, keys="addressing: modicon")["pump"].field == Field(
        "coil", 3, "bool"
    )


def test_a_merged_cell_holds_for_each_of_its_rows(tmp_path):
    book = workbook(map=[HEADER, ["a", 0, 0.1], ["b", 1], ["c", 2]])
    book["map"].merge_cells("C2:C3")
    assert [float(tag.scale) for tag in tags(tmp_path, book).values()] == [0.1, 0.1, 1]


def test_a_formula_counts_only_once_a_spreadsheet_has_worked_it_out(tmp_path):
    path = tmp_path / "tags.xlsx"
    workbook(map=[HEADER, ["a", 0, "=1/10"]]).save(path)
    with zipfile.ZipFile(path) as archive:
        empty = b"<v />" if b"<v />" in archive.read(SHEET) else b"<v></v>"
    for step in [(SHEET, empty, b"<v>0.1</v>"), ("xl/workbook.xml", b'fullCalcOnLoad="1"', b"")]:
        with pytest.raises(ConfigError, match=r"xlsx:2: a.scale: is a formula that was never"):
            tags(tmp_path)
        rewrite(path, *step)
    assert tags(tmp_path)["a"].scale == Fraction("0.1")


@pytest.mark.parametrize("row", [['="b"', "=B2+1"], ["b", "=B2+1"], ['="b"', 1], ['="b"']])
def test_a_row_of_formulas_that_were_never_worked_out_is_not_passed_over(tmp_path, row):
    with pytest.raises(ConfigError, match=r"xlsx:3: .*is a formula that was never"):
        tags(tmp_path, workbook(map=[HEADER, ["a", 0], row]))


def test_nor_is_such_a_header(tmp_path):
    with pytest.raises(ConfigError, match="header of column number 3 is a formula"):
        tags(tmp_path, workbook(map=[["name", "address", '="scale"'], ["a", 0, 0.1]]))


def test_formulas_in_a_column_that_is_not_used_do_no_harm(tmp_path):
    rows = [["No.", *HEADER], ["=ROW()", "Tank"], ["=ROW()", "a", 0], ["=ROW()"]]
    assert list(tags(tmp_path, workbook(map=rows))) == ["a"]


@pytest.mark.parametrize("column", ["address", "Address (hex)"])
def test_an_address_that_became_a_power_of_ten_is_refused(tmp_path, column):
    book = workbook(map=[["name", column, "scale"], ["a", 10, 0.001]])
    book["map"]["C2"].number_format = "0.00E+00"
    assert tags(tmp_path, book)["a"].scale == Fraction("0.001")
    book["map"]["B2"].number_format = "0.00E+00"
    with pytest.raises(ConfigError, match=r"xlsx:2: .*was turned into the number 10"):
        tags(tmp_path, book)


def test_a_sheets_name_is_no_substitute_for_a_table_column(tmp_path):
    with pytest.raises(ConfigError, match="the sheet name 'Input Registers' does not set"):
        tags(tmp_path, workbook(**{"Input Registers": [HEADER, ["a", 0]]}))


def test_a_number_that_became_a_date_is_refused(tmp_path):
    book = workbook(map=[["Title"], [], HEADER, ["a", 0, datetime.date(2026, 5, 1)]])
    with pytest.raises(ConfigError, match=r"xlsx:4: a.scale: was turned into the date"):
        tags(tmp_path, book)


def test_the_one_visible_sheet_with_tags_is_found(tmp_path):
    cover = [["Boiler house"], ["Parameter", "Formula"], ["heat", "flow x difference"]]
    book = workbook(cover=cover, old=[HEADER, ["x", 0]], map=[HEADER, ["a", 0]])
    book["old"].sheet_state = "hidden"
    assert list(tags(tmp_path, book)) == ["a"]


def test_among_several_sheets_with_tags_one_has_to_be_named(tmp_path):
    book = workbook(Pump=[HEADER, ["a", 0]], Meter=[HEADER, ["b", 0]])
    with pytest.raises(ConfigError, match=r"choose one, as in 'tags.xlsx#Pump'"):
        tags(tmp_path, book)
    assert list(tags(tmp_path, name="tags.xlsx#meter")) == ["b"]
    with pytest.raises(ConfigError, match="did you mean 'Meter'"):
        tags(tmp_path, name="tags.xlsx#Metre")


def test_a_sheet_that_understates_its_size_is_read_to_its_end(tmp_path):
    workbook(map=[HEADER, ["a", 0, 2], ["b", 1, 2]]).save(tmp_path / "tags.xlsx")
    rewrite(tmp_path / "tags.xlsx", SHEET, b'"A1:C3"', b'"A1:B2"')
    assert tags(tmp_path)["b"].scale == 2


def test_a_workbook_that_unpacks_beyond_the_limit_is_refused(tmp_path):
    workbook(map=[HEADER, ["a", 0]]).save(tmp_path / "tags.xlsx")
    rewrite(tmp_path / "tags.xlsx", SHEET, b"</worksheet>", b" " * MAX_UNPACKED + b"</worksheet>")
    with pytest.raises(ConfigError, match="unpacks to more than the limit of 32 MiB"):
        tags(tmp_path)


@pytest.mark.parametrize(
    ("start", "message"),
    [(bytes.fromhex("D0CF11E0A1B11AE1"), "old .xls workbook"), (b"PK\x03\x04", "is damaged")],
)
def test_what_is_no_xlsx_is_named(tmp_path, start, message):
    (tmp_path / "tags.xlsx").write_bytes(start + bytes(500))
    with pytest.raises(ConfigError, match=message):
        tags(tmp_path)
