import subprocess

import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.commissioning.importers.telegraf import import_telegraf
from tests.support.foreign import TELEGRAF, load_text, values_of
from tests.support.gateways import TAGBRIDGE

SECTION = '[[inputs.modbus]]\nname = "d"\ncontroller = "tcp://192.0.2.1:502"\n'


@pytest.fixture
def imported(tmp_path):
    def run(text, **options):
        (tmp_path / "t.conf").write_text(text)
        return import_telegraf(tmp_path / "t.conf", **options)

    return run


def listed(kind, order, scale, count):
    keys = f'data_type="{kind}", byte_order="{order}", scale={scale}, address={[*range(count)]}'
    return f'{SECTION}holding_registers = [{{name="x", {keys}}}]'


@pytest.mark.parametrize(
    ("kind", "order", "scale", "words", "expected"),
    [
        ("UINT16", "BA", 1, [0x0100], 1),
        ("UINT16", "AB", 0.1, [2309], 230),
        ("INT16", "AB", 0.1, [0xFFE7], -2),
        ("FIXED", "AB", 0.1, [0xFFE7], -2.5),
        ("UFIXED", "CDAB", 0.5, [1, 1], 32768.5),
        ("FLOAT32", "AB", 0.1, [25], 2.5),
        ("FLOAT32-IEEE", "DCBA", 2, [0, 0xC03F], 3),
        ("FLOAT16-IEEE", "AB", 1, [0x3E00], 1.5),
        ("UINT64", "GHEFCDAB", 1, [1, 0, 0, 2], 2**49 + 1),
        ("INT8H", "AB", 1, [0xFF01], -1),
        ("UINT8L", "BA", 1, [0xFF01], 255),
        ("STRING", "CDAB", 1, [0x4142, 0x4300], "ABC"),
    ],
)
def test_the_register_style_reads_as_in_telegraf(
    imported, tmp_path, kind, order, scale, words, expected
):
    device = load_text(imported(listed(kind, order, scale, len(words))).text(), tmp_path)["d"]
    assert values_of(device, holding=words) == {"x": expected}


@pytest.mark.parametrize(
    ("options", "kind", "expected"),
    [
        (["--float32", "integer"], "FLOAT32", 0x3FC00001 / 2),
        (["--float32", "ieee"], "FLOAT32", pytest.approx(0.75)),
        (["--keep-decimals"], "UINT32", 0x3FC00001 / 2),
    ],
)
def test_an_option_settles_a_doubt(tmp_path, options, kind, expected):
    (path := tmp_path / "t.conf").write_text(listed(kind, "ABCD", 0.5, 2))
    command = ["import", "telegraf", str(path)]
    assert options[0] in CliRunner().invoke(main, command).stderr
    device = load_text(CliRunner().invoke(main, command + options).stdout, tmp_path)["d"]
    assert values_of(device, holding=[0x3FC0, 1]) == {"x": expected}


@pytest.mark.parametrize("style", ["request", "metric"])
def test_the_newer_styles_read_as_in_telegraf(imported, tmp_path, style):
    text = f"""{SECTION}configuration_type = "{style}"
        [[inputs.modbus.{style}]]
        byte_order = "MSW-LE"
        fields = [
          {{ address = 0, name = "plain", type = "INT16", scale = 0.0 }},
          {{ address = 0x0, name = "scaled", type = "INT16",
             scale = 0.1, }},  # only Telegraf's TOML allows this
          {{ address = 0, name = "cut", type = "INT16", scale = 0.1, output = "INT64" }},
          {{ address = 0, name = "flag", type = "BIT", bit = 4 }},
          {{ address = 1, name = "twice", type = "UINT32" }},
        ]
        tags = {{ phase = "L1" }}
        [[inputs.modbus.{style}]]
        measurement = "other"
        [[inputs.modbus.{style}.fields]]
        address = 1
        name = 'twice'
        type = "UINT16"
    """
    device = load_text(imported(text).text(), tmp_path)["d"]
    assert values_of(device, holding=[0x1900, 0x0100, 0]) == {
        "plain": 25,
        "scaled": 2.5,
        "cut": 2,
        "flag": True,
        "L1_twice": 65536,
        "other_twice": 256,
    }


def test_a_name_that_no_tag_can_have_is_kept_as_the_description(imported, tmp_path):
    text = imported(listed("INT16", "AB", 1, 1).replace('"x"', '"Ток"')).text()
    assert load_text(text, tmp_path)["d"].tags["field"].description == "Ток"


def test_connections_and_the_agents_interval_are_carried_over(imported, tmp_path):
    meter, line = load_text(imported(TELEGRAF).text(), tmp_path).values()
    assert (meter.name, meter.interval, meter.dialect.read_unlisted) == ("Zahler", 90, False)
    assert (str(line.bus.port), line.station.unit_id) == ("/dev/ttyNONE 19200 8E1", 2)


@pytest.mark.parametrize(("host", "name"), [("x.x.x.x", "D_HOST"), ("$IP", "IP"), ("${IP}", "IP")])
def test_variables_stay_and_a_placeholder_becomes_one(imported, tmp_path, host, name):
    result = imported(listed("INT16", "AB", 1, 1).replace("192.0.2.1", host) + "\nslave_id = ${ID}")
    device = load_text(result.text(), tmp_path, ID="9", **{name: "h"})["d"]
    assert (str(device.bus.port), device.station.unit_id) == ("h:502", 9)
    assert name in result.notes[0]


def test_what_is_left_out_is_listed_with_its_line_but_no_password(imported):
    result = imported(
        f"""{SECTION}coils = [{{name = "ok", address = [0]}}]
        input_registers = [
          {{name = "torn", byte_order = "ABCD", data_type = "UINT32", address = [1, 3]}}]
        name_override = "m"
        [[outputs.influxdb]]
        password = "hunter2"
        """
    )
    assert [it.split(":")[1] for it in result.notes] == ["6", "7", "8"]
    assert "do not follow each other: {name: torn" in result.text()
    assert "hunter2" not in result.text()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[[inputs.cpu]]", ":1: has no [[inputs.modbus]] section"),
        ("\nmodbus:\n  - name: x", ":2: not a Telegraf file in TOML: expected '='"),
        ("a = 1\na = 2", ":2: not a Telegraf file in TOML: this key appears twice"),
        ("a = " + "[" * 5000, "nested deeper than the limit"),
        (SECTION, "nothing in it can be carried over"),
    ],
    ids=range(5),
)
def test_a_bad_file_gives_its_cause_and_no_output(tmp_path, text, cause):
    (path := tmp_path / "t.conf").write_text(text)
    result = CliRunner().invoke(main, ["import", "telegraf", str(path)])
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr


def test_a_variable_may_hold_the_host_with_its_port(imported, tmp_path):
    text = imported(listed("INT16", "AB", 1, 1).replace("192.0.2.1:502", "$AT")).text()
    assert str(load_text(text, tmp_path, AT="h:5")["d"].bus.port) == "h:5"


def test_a_serial_mode_on_tcp_and_too_many_retries_get_a_note(imported, tmp_path):
    result = imported(listed("INT16", "AB", 1, 1) + '\ntransmission_mode="RTU"\nbusy_retries=50')
    assert load_text(result.text(), tmp_path)["d"].bus.framing == "tcp"
    assert "framing: rtu" in result.notes[0]
    assert "lowered to 10" in result.notes[1]


def test_sections_for_one_unit_keep_their_own_timeouts(imported):
    section = listed("INT16", "AB", 1, 1)
    result = imported(f'{section}\ntimeout = "2s"\n{section}\ntimeout = "5s"')
    assert [it.keys["timeout"] for it in result.devices.values()] == ["2s", "5s"]


def test_a_narrowed_request_fits_the_tags_of_a_later_section(imported, tmp_path):
    first = listed("INT16", "AB", 1, 1) + "\nworkarounds = {one_request_per_field = true}"
    text = imported(f"{first}\n{listed('INT32', 'ABCD', 1, 2)}").text()
    assert values_of(load_text(text, tmp_path)["d"], holding=[1, 2]) == {"x": 1, "x_2": 0x10002}


def test_a_field_that_is_left_out_gets_no_note_on_its_decimals(imported):
    result = imported(listed("INT32", "AB", 0.1, 1) + '\ncoils = [{name = "ok", address = [0]}]')
    [note] = result.notes
    assert "INT32 does not take 1 addresses" in note


def test_a_repeated_name_is_kept_as_the_description(imported, tmp_path):
    text = imported(SECTION + 'coils = [{name="x", address=[0]}, {name="x", address=[1]}]').text()
    assert load_text(text, tmp_path)["d"].tags["x_2"].description == "x"


def test_a_full_disk_is_told_without_a_traceback(tmp_path):
    (path := tmp_path / "t.conf").write_text(TELEGRAF)
    with open("/dev/full", "w") as full:
        command = [*TAGBRIDGE, "import", "telegraf", path]
        result = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert result.stderr == "Error: the output is incomplete: No space left on device\n"
    assert result.returncode == 1


def test_a_field_without_an_address_is_at_0_as_in_telegraf(imported, tmp_path):
    request = 'configuration_type = "request"\nrequest = [{fields = [{name="x", type="INT16"}]}]'
    device = load_text(imported(SECTION + request).text(), tmp_path)["d"]
    assert values_of(device, holding=[7]) == {"x": 7}
