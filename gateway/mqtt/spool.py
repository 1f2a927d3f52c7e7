"""The spool file: numbered messages in SQLite. Every call blocks, so belongs in a thread.

The file exists only while it holds something. Format 1, in `PRAGMA user_version`, is one table:
`id`, and `body`, which is zlib of the topic, a zero byte and the payload. zlib's checksum is what
keeps a damaged row from being published.
"""

import contextlib
import itertools
import logging
import os
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from gateway.mqtt.backlog import Row

log = logging.getLogger(__name__)

FORMAT = 1

_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
_MAGIC = b"SQLite format 3\0"
_PAGE = 4096
_JOURNAL_LIMIT = 4 * 2**20


class SpoolError(Exception):
    """The spool cannot be used just now."""


class SpoolDamaged(SpoolError):
    """The file has been set aside, and the spool is empty."""


class Spool:
    def __init__(self, path: Path, max_size: int) -> None:
        #: As configured. `path` differs if a newer release has that file.
        self.name = self.path = path
        self.max_size = max_size
        #: The bytes in use, as of the last call.
        self.size = 0
        self._db: sqlite3.Connection | None = None
        self._last = 0  # the highest row number that this file has had

    @property
    def is_open(self) -> bool:
        return self._db is not None

    def open(self, *, create: bool) -> int:
        """Returns how many rows it has. The other calls need it open, and it stays closed if there
        is no file and none is to be made."""
        with self._translated():
            if (found := self._format()) > FORMAT:
                other = self.path.with_suffix(f".format{FORMAT}{self.path.suffix}")
                log.warning(
                    "%s has format %d, from a newer release; leaving it alone and using %s",
                    *(self.path, found, other),
                )
                self.path = other
            if not (create or self.path.exists()):
                folder = next(it for it in self.path.parents if it.exists())
                if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
                    raise SpoolError(f"cannot write in {folder}")
                return 0
            self._db = self._connect()
            try:
                self._last = self._number("SELECT max(id) FROM message WHERE id > 0")
                rows = self._count()
                self._measure()
            except sqlite3.Error:
                self.close()
                raise
        return rows

    def append(self, messages: Sequence[tuple[str, bytes]]) -> int:
        """Returns the number of the first new row. The others follow it."""
        first = self._last + 1
        bodies = [zlib.compress(topic.encode() + b"\0" + data, 1) for topic, data in messages]
        with self._translated():
            with self._open() as db:
                db.executemany("INSERT INTO message VALUES (?, ?)", enumerate(bodies, first))
            self._last += len(bodies)
            self._measure()
        return first

    def trim(self) -> list[int]:
        """Delete the oldest messages until the rest fit, and return their ids."""
        deleted: list[int] = []
        with self._translated(), self._open() as db:
            while (excess := self.size - (self.max_size - self._journal_size)) > 0:
                ids = []
                for number, size in db.execute("SELECT id, length(body) FROM message ORDER BY id"):
                    ids.append(number)
                    if (excess := excess - size) <= 0:
                        break
                if not ids:
                    break
                db.execute("DELETE FROM message WHERE id <= ?", ids[-1:])
                deleted += ids
                self._measure()
        return deleted

    def read(self, after: int, limit: int) -> list[Row]:
        with self._translated():
            query = "SELECT id, body FROM message WHERE id > ? ORDER BY id LIMIT ?"
            found = self._open().execute(query, (after, limit)).fetchall()
        rows = []
        for number, body in found:
            try:
                topic, _, payload = zlib.decompress(body).partition(b"\0")
                rows.append(Row(number, topic.decode(), payload))
            except (zlib.error, TypeError, ValueError):
                rows.append(Row(number, None))
        return rows

    def delete(self, rows: Sequence[int]) -> None:
        with self._translated(), self._open() as db:
            db.executemany("DELETE FROM message WHERE id = ?", zip(rows))
            self._measure()

    def clear(self) -> None:
        """If the file cannot be removed it stays open, or its rows would be found again."""
        with self._translated():
            for path in self._files():
                path.unlink(missing_ok=True)
        self.close()
        self.size = 0

    def close(self) -> None:
        if self._db is not None:
            with contextlib.suppress(sqlite3.Error):
                self._db.close()
            self._db = None

    def _files(self) -> list[Path]:
        return [self.path, Path(f"{self.path}-wal")]

    def _format(self) -> int:
        """From the header, since even opening a database to read may change its files."""
        if not self.path.is_file():
            return 0
        with self.path.open("rb") as file:
            header = file.read(64)
        return int.from_bytes(header[60:]) if header.startswith(_MAGIC) else 0

    @property
    def _journal_size(self) -> int:
        """The write-ahead log has its share of `max_size`, and the pages have the rest."""
        return min(self.max_size // 8, _JOURNAL_LIMIT)

    def _open(self) -> sqlite3.Connection:
        assert self._db is not None
        return self._db

    def _connect(self) -> sqlite3.Connection:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        db = sqlite3.connect(self.path, timeout=0)
        try:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            if db.execute("PRAGMA user_version").fetchone()[0] == 0:
                # Before the switch to WAL, so that the format is in the file's own header.
                db.executescript(
                    f"PRAGMA page_size = {_PAGE}; BEGIN;"
                    "CREATE TABLE message (id INTEGER PRIMARY KEY, body BLOB NOT NULL);"
                    f"PRAGMA user_version = {FORMAT}; COMMIT;"
                )
            db.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                f"PRAGMA wal_autocheckpoint = {max(1, self._journal_size // _PAGE // 2)};"
                f"PRAGMA journal_size_limit = {self._journal_size};"
                "BEGIN IMMEDIATE; COMMIT;"  # takes the lock, and keeps it
            )
        except sqlite3.Error:
            db.close()
            raise
        return db

    def _count(self) -> int:
        """If a page is damaged, the rows before it can still be sent and the others counted."""
        try:
            return self._number("SELECT count(*) FROM message WHERE id > 0")
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_CORRUPT:
                raise
            return self._last + 1 - self._number("SELECT min(id) FROM message WHERE id > 0")

    def _measure(self) -> None:
        pages = self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count")
        self.size = pages * _PAGE

    def _number(self, query: str) -> int:
        return int(self._open().execute(query).fetchone()[0] or 0)

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE:
                raise self.set_aside(error) from None
            raise SpoolError(str(error)) from None
        except OSError as error:
            raise SpoolError(error.strerror) from None

    def set_aside(self, cause: Exception) -> SpoolError:
        """Rename the file for somebody to look at, and return the error to raise."""
        self.close()
        names = (Path(f"{self.path}.damaged-{n}") for n in itertools.count(1))
        aside = next(it for it in names if not it.exists())
        try:
            for path, suffix in zip(self._files(), ("", "-wal"), strict=True):
                if path.exists():
                    path.rename(f"{aside}{suffix}")
        except OSError as error:
            return SpoolError(f"{cause}, and it cannot be set aside: {error.strerror}")
        self.size = 0
        return SpoolDamaged(f"{cause}; set aside as {aside.name}")
