"""One row of the doctor's table."""

from typing import NamedTuple

from accum.errors import AccumError
from accum.plugins import describe
from accum.redaction import redact


class Check(NamedTuple):
    where: str
    what: str
    found: str
    remedy: str | None = None
    """None if all is well."""


def in_short(error: BaseException) -> str:
    """Ray wraps a worker's error, with its traceback, in one of its own."""
    error = getattr(error, "cause", None) or error
    text = str(error) if isinstance(error, AccumError) else describe(error)
    return redact(text).strip().partition("\n")[0][:400]
