"""A text file's content as UTF-8 with plain line ends, however it was saved."""

import codecs
import gzip
import zlib
from pathlib import Path

from accum.contents import Notice
from accum.data.dataset import check_size
from accum.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file that it stands for",
    b"<!DOCTYPE": "a web page; download the table itself",
}
WINDOWS_1252 = {
    0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)
}
COPIES = 2  # The text is held beside its cells.
PIECE = 2**26


def read_text(file: Path) -> tuple[bytes, list[Notice]]:
    content, notices = _content(file), []
    for start, kind in OTHER_FORMATS.items():
        if content.startswith(start):
            raise InputError(f"{file} is not a table in text but {kind}")
    if encoding := _wide_encoding(content):
        try:
            content = content.decode(encoding).encode()
        except UnicodeError as error:
            raise InputError(f"{file} is truncated or is not text: {error}") from None
    if not content.isascii():
        text = content.decode("utf-8-sig", "surrogateescape")
        try:
            content = text.encode()
        except UnicodeError:
            # Byte by byte, so that a file joined from both encodings has one spelling of each word.
            content = text.translate(WINDOWS_1252).encode()
            message = (
                f"{file} is not UTF-8 and was read as Windows-1252. If its names look wrong, save "
                "it as UTF-8."
            )
            notices.append(Notice(code="encoding", message=message))
    content = content.rstrip(b"\x1a\0")
    if b"\0" in content:
        raise InputError(f"{file} is damaged or is not text: it holds zero bytes")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content, notices


def _content(file: Path) -> bytes:
    what, advice = f"{file}: its text and cells", "keep fewer rows, or save it as Parquet"
    check_size(COPIES * file.stat().st_size, what, advice)
    content = file.read_bytes()
    if not content.startswith(b"\x1f\x8b"):
        return content
    pieces: list[bytes] = []
    try:
        with gzip.open(file) as packed:
            while piece := packed.read(PIECE):
                pieces.append(piece)
                check_size(COPIES * sum(map(len, pieces)), what, advice)
    except (EOFError, OSError, zlib.error) as error:
        raise InputError(f"{file} is truncated or damaged: {error}") from None
    return b"".join(pieces)


def _wide_encoding(content: bytes) -> str | None:
    if marked := [name for mark, name in MARKS.items() if content.startswith(mark)]:
        return marked[0]
    start = content[:1000]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return name
    return None
