"""A serial port. Everything that knows pyserial is here, and it only opens and sets the port."""

import asyncio
import contextlib
import errno
import fcntl
import os
import select
import termios

import serial
import serial.rs485

from gateway.bus.port import Port, StreamPort
from gateway.plant import SerialLine

_PARITIES = {"none": serial.PARITY_NONE, "even": serial.PARITY_EVEN, "odd": serial.PARITY_ODD}
_IN_USE = (
    "it is in use by another program, such as a running tagbridge; "
    "with `share: 5020` on its bus, that one lets you in at 127.0.0.1:5020"
)
_CAUSES = {
    errno.ENOENT: "there is no such port",
    errno.EACCES: "permission denied; is this user in the port's group (often dialout)?",
    errno.EAGAIN: _IN_USE,
    errno.EBUSY: _IN_USE,
    errno.EISDIR: "it is a folder; name one of the ports in it",
    **dict.fromkeys((errno.ENXIO, errno.ENODEV, errno.EIO), "no hardware answers at this port"),
}
# For these, pyserial has the errno only in its text.
_CAUSES_BY_TEXT = {
    "Failed to set RS485": "its driver has no RS-485 mode; leave `rs485` out, since most USB "
    "adapters switch direction by themselves",
    "Failed to set custom baud": "its driver does not take this baud rate",
    f"Could not configure port: ({errno.ENOTTY},": "it is not a serial port",
    f"Could not configure port: ({errno.EIO},": _CAUSES[errno.EIO],
}


class SerialOpener:
    def __init__(self, line: SerialLine) -> None:
        self._line = line

    async def open(self, timeout: float) -> Port:
        try:
            return _SerialPort(await asyncio.to_thread(self._open))
        except (OSError, ValueError, termios.error) as error:
            raise OSError(f"cannot open {self._line}: {_cause(error)}") from None

    def _open(self) -> serial.Serial:
        port = configured_port(self._line)
        port.open()
        # Where the driver allows it, this spares each reply a USB adapter's 16 ms of batching.
        with contextlib.suppress(OSError, ValueError, NotImplementedError):
            port.set_low_latency_mode(True)
        return port


def _cause(error: Exception) -> str:
    text = str(error)
    by_text = (cause for start, cause in _CAUSES_BY_TEXT.items() if text.startswith(start))
    return _CAUSES.get(getattr(error, "errno", None) or 0) or next(by_text, text)


def configured_port(line: SerialLine) -> serial.Serial:
    """The port with its settings, not yet open."""
    port = serial.Serial(baudrate=line.baud, timeout=0, write_timeout=0, exclusive=True)
    port.port = line.path
    port.stopbits = line.stop_bits
    # A pty carries whole bytes and refuses these; whatever is behind it has its own settings.
    if not os.path.realpath(line.path).startswith("/dev/pts/"):
        port.bytesize = line.data_bits
        port.parity = _PARITIES[line.parity]
        if line.rs485:
            port.rs485_mode = serial.rs485.RS485Settings()
    return port


class _SerialPort(StreamPort):
    def __init__(self, port: serial.Serial) -> None:
        super().__init__(port)
        # pyserial's lock binds only the programs that ask for it. This binds all but root's.
        with contextlib.suppress(OSError):
            fcntl.ioctl(self._descriptor, termios.TIOCEXCL)
        self._hang_up = select.poll()
        self._hang_up.register(self._descriptor, select.POLLHUP)

    def close(self) -> None:
        with contextlib.suppress(OSError, termios.error):
            fcntl.ioctl(self._descriptor, termios.TIOCNXCL)  # on a pty it outlasts the close
            termios.tcflush(self._descriptor, termios.TCOFLUSH)  # or closing waits for the output
        super().close()

    def _read_nothing(self) -> None:
        """A tty says the same when it is merely empty."""
        if self._hang_up.poll(0):
            raise OSError("the port has gone")
