"""Keeps Python's cycle collector from walking again and again through what imports create."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def importing() -> Iterator[None]:
    """For large imports, which make a million lasting objects and next to no garbage."""
    if not gc.isenabled() or gc.get_freeze_count():  # the collector is someone else's business
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        # This moves every object to the oldest generation without looking at it.
        gc.freeze()
        gc.unfreeze()
        gc.enable()
