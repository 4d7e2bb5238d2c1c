"""Text as UTF-8 with plain line ends, however it was saved. Configs and tables both come here."""

import codecs
import re
from typing import NamedTuple

from accum.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# From the surrogate that stands for a byte which is not UTF-8.
WINDOWS_1252 = {
    0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)
}


class Recoded(NamedTuple):
    utf8: bytes
    """Not a string, since a large table is parsed as bytes and mostly needs no decoding at all."""
    guessed: bool
    """Whether it was not Unicode, and was taken for Windows-1252."""


def recoded(content: bytes, origin: object, joined: bool = False) -> Recoded:
    """``joined`` says that such files are often put together from UTF-8 and Windows-1252, as
    tables are. Another file has to show it."""
    if encoding := _wide_encoding(content):
        try:
            content = content.decode(encoding).encode()
        except UnicodeError as error:
            raise InputError(f"{origin} is truncated or is not text: {error}") from None
    content, guessed = content.removeprefix(codecs.BOM_UTF8), False
    if not content.isascii():
        try:
            content.decode()
        except UnicodeError:
            content, guessed = _as_windows_1252(content, joined).encode(), True
    content = content.rstrip(b"\x1a\0")
    if b"\0" in content:
        raise InputError(f"{origin} is damaged or is not text: it holds zero bytes")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return Recoded(content, guessed)


def _as_windows_1252(content: bytes, joined: bool) -> str:
    """A file of both encodings is read byte by byte, so that each word has one spelling. But a pair
    such as ``ß“`` is UTF-8 by chance, so it takes Latin letters in UTF-8, or a majority of it."""
    text = content.decode(errors="surrogateescape")
    if joined:
        return text.translate(WINDOWS_1252)
    stray = [ord(letter) in WINDOWS_1252 for letter in text if not letter.isascii()]
    if set(text).isdisjoint(WINDOWS_1252.values()) and 2 * sum(stray) >= len(stray):
        return content.decode("cp1252", "replace")
    # YAML refuses the control characters that another code page leaves, even in a comment.
    return re.sub(r"[\x80-\x9f]", "\ufffd", text.translate(WINDOWS_1252))


def _wide_encoding(content: bytes) -> str | None:
    """With no mark, UTF-16 shows by the zero that goes with each Latin character. Either most
    characters have one, or the first does and some other."""
    if marked := [name for mark, name in MARKS.items() if content.startswith(mark)]:
        return marked[0]
    high = {"utf-16-le": content[1:1000:2], "utf-16-be": content[:1000:2]}
    most = (name for name, part in high.items() if part.count(0) > len(part) / 2)
    first = (name for name, part in high.items() if part[:1] == b"\0" and b"\0" in content[2:])
    return next(most, None) or next(first, None)
