"""The ways in which a transaction fails, classed by what the poller does next."""

from typing import ClassVar, Literal

ILLEGAL_FUNCTION = 1
ILLEGAL_ADDRESS = 2
ILLEGAL_VALUE = 3
DEVICE_FAILURE = 4
ACKNOWLEDGE = 5
DEVICE_BUSY = 6
NO_PATH = 0x0A
TARGET_SILENT = 0x0B

_MEANINGS = {  # section 7
    ILLEGAL_FUNCTION: "illegal function",
    ILLEGAL_ADDRESS: "illegal data address",
    ILLEGAL_VALUE: "illegal data value",
    DEVICE_FAILURE: "device failure",
    ACKNOWLEDGE: "accepted, still working",
    DEVICE_BUSY: "device busy",
    8: "memory parity error",
    NO_PATH: "the converter has no path to the device",
    TARGET_SILENT: "the device behind the converter is silent",
}


class ModbusError(Exception):
    """A transaction that gave no data."""

    reason: ClassVar[Literal["timeout", "disconnected", "bad_reply", "exception"]]
    #: The device itself gave a valid reply, if only to refuse.
    answered = False
    #: The same read may well succeed at once.
    transient = False

    def __init__(self, message: str, *, in_doubt: bool = True) -> None:
        super().__init__(message)
        #: The device may have carried out the request.
        self.in_doubt = in_doubt


class NoReply(ModbusError):
    reason = "timeout"
    transient = True


class Disconnected(ModbusError):
    reason = "disconnected"


class BadReply(ModbusError):
    reason = "bad_reply"
    transient = True


class OutOfStep(BadReply):
    """A well-formed reply was passed over, since it may belong to another request."""


class ExceptionReply(ModbusError):
    """An exception response: raised by a client that gets one, and by a server to send one."""

    reason = "exception"

    def __init__(self, code: int) -> None:
        super().__init__(
            f"exception {code} ({_MEANINGS.get(code, 'not a standard code')})",
            in_doubt=code in (ACKNOWLEDGE, TARGET_SILENT),
        )
        self.code = code
        self.answered = code not in (NO_PATH, TARGET_SILENT)
        self.transient = code == DEVICE_BUSY
