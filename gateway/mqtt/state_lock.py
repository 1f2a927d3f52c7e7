"""One process at a time owns the state of a gateway id.

The lock is on the state folder itself, at an offset that the id gives. So it needs no file, works
on a disk that is full or read-only, holds between containers, and ends with its process. A folder
takes only shared locks, so each process takes one and then looks whether anybody else has one too.
"""

import fcntl
import hashlib
import os
import struct
from dataclasses import dataclass, field
from pathlib import Path

_FLOCK = struct.Struct("hhqqi4x")  # type, whence, start, length and pid; see fcntl(2)


@dataclass(slots=True)
class StateLock:
    folder: Path
    gateway_id: str
    _descriptor: int | None = field(default=None, compare=False)

    def acquire(self) -> bool:
        """False only if another process has it. A folder that cannot be used is the spool's
        fault to report, and SQLite's own lock still keeps two writers apart."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(self.folder, os.O_RDONLY | os.O_DIRECTORY)
            self._ask(fcntl.F_OFD_SETLK, fcntl.F_RDLCK)
            alone = self._ask(fcntl.F_OFD_GETLK, fcntl.F_WRLCK) == fcntl.F_UNLCK
        except OSError:
            return True
        if not alone:
            self.release()
        return alone

    def release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _ask(self, command: int, kind: int) -> int:
        assert self._descriptor is not None
        offset = int.from_bytes(hashlib.sha256(self.gateway_id.encode()).digest()[:7])
        answer = fcntl.fcntl(self._descriptor, command, _FLOCK.pack(kind, 0, offset, 1, 0))
        found: int = _FLOCK.unpack(answer)[0]
        return found
