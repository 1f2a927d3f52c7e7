"""Reading a text file however it was saved."""

import codecs
import re
import stat
from pathlib import Path

from gateway.config.problems import Place

MAX_FILE_SIZE = 16 * 2**20

_MARKS = (  # UTF-32 first: its little-endian mark starts as UTF-16's does
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Signs that a file is partly UTF-8. Read as Windows-1252, each ° would become Â° and each ü Ã¼.
_LATIN_IN_UTF8 = re.compile(rb"\xc2[\xa0-\xbf]|\xc3[\x80-\xbf]")
# Signs that text decoded as Windows-1252 is in another encoding: a byte that Windows-1252 lacks, or
# what °C turns into from the DOS, Macintosh, Chinese and Korean code pages.
_NOT_WINDOWS_1252 = re.compile(r"\ufffd|[ø¡][CF]\b|¡[ãæÆÉ]")


def read_bytes(path: Path, named_at: Place) -> bytes | None:
    """The file's content, or None with an error at the place that names it."""
    try:
        if stat.S_ISCHR(path.stat().st_mode):
            named_at.error(f"cannot read {path}: it is a device, not a file")
            return None
        with path.open("rb") as file:
            data = file.read(MAX_FILE_SIZE + 1)
    except (OSError, ValueError) as error:
        named_at.error(f"cannot read {path}: {getattr(error, 'strerror', error)}")
        return None
    if len(data) > MAX_FILE_SIZE:
        named_at.error(f"{path} is larger than the limit of {MAX_FILE_SIZE // 2**20} MiB")
        return None
    return data


def decode_text(data: bytes, place: Place) -> str | None:
    """The text with plain line ends, or None with an error in the file that `place` is in."""
    encoding = _declared_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(error.encoding, "replace")
        here = Place(place.findings, place.file, line=_plain_lines(before).count("\n") + 1)
        if encoding or _LATIN_IN_UTF8.search(data):
            name = error.encoding.upper()
            here.error(f"this line is not {name}, though others are; save the whole file as UTF-8")
            return None
        text = data.decode("cp1252", "replace")
        if _NOT_WINDOWS_1252.search(text):
            here.error("this is not UTF-8 or Windows-1252 text; save it as UTF-8")
            return None
        here.warn("not UTF-8, so read as Windows-1252; if a unit looks wrong, save it as UTF-8")
    # There may be several byte order marks: some tools keep the old one as text, and add their own.
    return _plain_lines(text).lstrip("\ufeff").removesuffix("\x1a")


def _plain_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _declared_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Mostly Latin text in UTF-16 has a zero in every other byte.
    for zeros, encoding in ((data[1:200:2], "utf-16-le"), (data[:200:2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return None
