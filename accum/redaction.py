"""Keeps the passwords in URIs out of whatever is shown or stored."""

import logging
import re

# Up to the line's last "@", since people leave "@", "/" and spaces in a password unescaped.
_USERINFO = re.compile(r"://.*@")
_PARAMETER = re.compile(r"(?i)([?&;](?:password|passwd|pwd|token|sslpassword)=)[^\s&;'\"]+")


def redact(text: str) -> str:
    return _PARAMETER.sub(r"\1***", _USERINFO.sub("://***@", text))


class RedactingFormatter(logging.Formatter):
    def __init__(self) -> None:
        super().__init__("%(asctime)s %(levelname)s %(name)s: %(message)s")

    def format(self, record: logging.LogRecord) -> str:
        return redact(super().format(record))
