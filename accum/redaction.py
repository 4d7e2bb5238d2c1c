"""Keeps the passwords in URIs out of whatever is shown or stored."""

import logging
import re

# Greedy up to the last "@", since people leave "@" and "/" in a password unescaped.
_USERINFO = re.compile(r"(://[^\s:/@]*):[^\s]*@")
_PARAMETER = re.compile(r"(?i)([?&;](?:password|passwd|pwd|token|sslpassword)=)[^\s&;'\"]+")


def redact(text: str) -> str:
    return _PARAMETER.sub(r"\1***", _USERINFO.sub(r"\1:***@", text))


class RedactingFormatter(logging.Formatter):
    def __init__(self) -> None:
        super().__init__("%(asctime)s %(levelname)s %(name)s: %(message)s")

    def format(self, record: logging.LogRecord) -> str:
        return redact(super().format(record))
