import os

import pytest

from gateway.bus import serial_port
from gateway.plant import SerialLine


async def test_a_port_without_an_rs485_mode_names_the_key(monkeypatch):
    ours, theirs = os.openpty()
    line = SerialLine(os.ttyname(theirs), rs485=True)
    port = serial_port.configured_port(line)
    port.rs485_mode = serial_port.serial.rs485.RS485Settings()  # which a pty is usually spared
    monkeypatch.setattr(serial_port, "configured_port", lambda _: port)
    with pytest.raises(OSError, match="no RS-485 mode; leave `rs485` out"):
        await serial_port.SerialOpener(line).open(1)
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize(("name", "cause"), [("file", "not a serial port"), ("", "a folder")])
async def test_a_path_that_is_no_port_is_named_as_such(tmp_path, name, cause):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=cause):
        await serial_port.SerialOpener(SerialLine(str(tmp_path / name))).open(1)
