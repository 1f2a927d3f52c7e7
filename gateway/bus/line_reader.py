"""Finding the frames on an RTU or ASCII line, less the noise and the adapter's own echo."""

import logging
from collections.abc import Callable, Iterable, Iterator

from gateway.bus.state import Transaction
from gateway.modbus.framing import Frame, FramingError, take_ascii
from gateway.modbus.replies import has_begun, shortest_read, take_from_line
from gateway.modbus.requests import Request
from gateway.plant import Bus

log = logging.getLogger(__name__)

# A driver that switches on may put a byte or two on the line. No frame's data starts so early, so
# a frame that is found behind them is not the inside of another.
_STRAY_BYTES = 2


class LineReader:
    """`awaited` gives the requests that a unit may be answering."""

    def __init__(self, bus: Bus, awaited: Callable[[int], Iterable[Request]]) -> None:
        self._bus = bus
        self._awaited = awaited
        self._buffer = bytearray()
        self._transaction: Transaction | None = None
        # Whether the adapter hears itself; None until a transaction has shown it.
        self._echo_shown: bool | None = True if bus.echo else None
        #: A read whose reply cannot be confused with its echo, while one is needed to settle that.
        self.echo_test: Request | None = None
        self._echo_reported = bus.echo
        self.heard_echo = False
        #: Since the request: how many bytes made no frame, and the first complaint about them.
        self.noise = 0
        self.complaint: str | None = None

    @property
    def echoes(self) -> bool:
        return bool(self._echo_shown)

    @property
    def may_echo_unnoticed(self) -> bool:
        return self._echo_shown is None

    @property
    def waiting(self) -> bool:
        """Whether it holds bytes that make no frame yet."""
        return bool(self._buffer)

    @property
    def reply_has_begun(self) -> bool:
        buffer, transaction = self._buffer, self._transaction
        if not (transaction and buffer):
            return False
        if self._bus.framing == "ascii":
            return buffer.startswith(b":")
        return buffer[0] == transaction.station.unit_id and has_begun(buffer, transaction.request)

    def begin(self, transaction: Transaction) -> None:
        self._transaction = transaction
        self._buffer.clear()
        self.heard_echo = False
        self.noise, self.complaint = 0, None

    def end(self, *, replied: bool) -> None:
        """Learn from the transaction whether the adapter hears itself.

        A reply may begin with the very bytes of its request: unit 1's uint32 at 1024 does when it
        holds 709. An echo with a stray zero behind it looks the same, so only another read tells.
        """
        transaction, self._transaction = self._transaction, None
        assert transaction
        request, frame = transaction.request, transaction.frame
        was_test, self.echo_test = request is self.echo_test, None
        if not self.heard_echo:
            if (replied or was_test) and self.noise <= _STRAY_BYTES and not request.mirrored:
                self._echo_shown = self._bus.echo
        elif replied:
            self._echo_shown = True
        elif not self._echo_shown:
            ambiguous = self._bus.framing == "rtu" and has_begun(bytearray(frame), request)
            self.echo_test = shortest_read(request) if ambiguous else None
            self._echo_shown = None if self.echo_test else True
        if self._echo_shown and not self._echo_reported:
            self._echo_reported = True
            log.warning(
                "bus %s: the adapter hears its own requests; set `echo: true`", self._bus.name
            )

    def forget_echo(self) -> None:
        self._echo_shown = True if self._bus.echo else None

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def frames(self, *, stalled: bool = False, final: bool = False) -> Iterator[Frame]:
        """When the line has `stalled`, only the awaited reply may still be completed. When the
        time is up (`final`), nothing may."""
        buffer = self._buffer
        while buffer:
            give_up = final or (stalled and not self.reply_has_begun)
            if echo := self._awaited_echo():
                if buffer.startswith(echo):
                    del buffer[: len(echo)]
                    self.heard_echo = True
                    continue
                if echo.startswith(buffer) and not final:
                    return
            before = len(buffer)
            try:
                frame = self._take(buffer, final=give_up)
                if frame is None:
                    self._drop_stray_byte()
                    return
            except FramingError as error:
                self.noise += before - len(buffer)
                self.complaint = self.complaint or str(error)
                continue
            if self._is_unexpected_echo(frame):
                self.heard_echo = True
            else:
                yield frame

    def _awaited_echo(self) -> bytes:
        """Some reads would pass for their own reply, so their echo is dropped until the adapter
        is known to have none. A write's confirmation may be a copy of it, so that needs more."""
        transaction = self._transaction
        if transaction is None or self.heard_echo:
            return b""
        if self.echoes or (self._echo_shown is None and not transaction.request.mirrored):
            return transaction.frame
        return b""

    def _is_unexpected_echo(self, frame: Frame) -> bool:
        transaction = self._transaction
        return bool(
            transaction
            and frame.pdu == transaction.request.pdu
            and frame.unit == transaction.station.unit_id
            and not transaction.request.fits(frame.pdu)
        )

    def _take(self, buffer: bytearray, *, final: bool) -> Frame | None:
        if self._bus.framing == "ascii":
            return take_ascii(buffer, final=final)
        return take_from_line(buffer, self._awaited(buffer[0]), final=final)

    def _drop_stray_byte(self) -> None:
        """A stray byte can look like the start of a long frame, which would hide the whole one
        behind it. If so, raises `FramingError` with that byte removed."""
        buffer, transaction = self._buffer, self._transaction
        if transaction is None or self._bus.framing == "ascii" or self.reply_has_begun:
            return
        for start in range(1, min(_STRAY_BYTES + 1, len(buffer))):
            if buffer[start] == transaction.station.unit_id and self._is_whole(buffer[start:]):
                del buffer[0]
                raise FramingError("bytes that make no frame with a right checksum")

    def _is_whole(self, buffer: bytearray) -> bool:
        try:
            return self._take(buffer, final=True) is not None
        except FramingError:
            return False
