"""Decode a config or a table from Unicode or Windows-1252.

A statistical guess, such as charset-normalizer's, takes some short files in UTF-8 for Windows-1252,
and some in Windows-1252 for UTF-16. So Unicode is tried first, and always wins.
"""

import json
import re

from accum.errors import InputError

# Windows-1252 forms some UTF-8 by chance, but never a Western letter, or two characters in a row.
UTF_8 = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2[\x80-\x84]|([\xc2-\xf4][\x80-\xbf]{1,3}){2}")


def decoded(content: bytes, origin: object) -> tuple[str, bool]:
    """Return the text with plain line ends, and whether it was read as Windows-1252."""
    # This tells UTF-8, UTF-16 and UTF-32 apart, with or without a byte-order mark.
    unicode = json.detect_encoding(content)
    for encoding in (unicode, "cp1252"):
        try:
            text = content.decode(encoding).rstrip("\x1a\0")
            break
        except UnicodeError as error:
            if encoding != "utf-8" or UTF_8.search(content):
                raise InputError(
                    f"{origin} is truncated, mixes encodings or is in one that accum does not "
                    f"read ({error}); save it as UTF-8"
                ) from None
    if "\0" in text:
        raise InputError(
            f"{origin} holds zero bytes, so it is damaged or is not text; save it again"
        )
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding != unicode
