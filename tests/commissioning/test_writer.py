from pathlib import Path

import pytest

from gateway.commissioning.writer import DeviceText, Variable, comments, configuration
from tests.support.foreign import load_text


@pytest.mark.parametrize(
    "text",
    [
        "null",
        "~",
        "-",
        "${HOME}",
        "$${HOME}",
        'a"}\n  b: {c',
        "\\n",
        "\x85\u2028\x7f\xa0😀",
        "*x #",
    ],
)
def test_text_stays_text(tmp_path, text):
    device = DeviceText({"bus": "b"}, {"t": {"address": 0, "description": text}}, {"t": text})
    written = configuration({"b": {"serial": Variable("${PORT}")}}, {"d": device})
    whole = f"{comments([text])}\ngateway: {{id: g}}\n{written}"
    loaded = load_text(whole, tmp_path, PORT="/dev/ttyNONE")["d"]
    assert loaded.tags["t"].description == text
    assert Path(loaded.bus.port.path).name == "ttyNONE"
