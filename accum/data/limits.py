"""The limit on the size of decoded data."""

import psutil

from accum.errors import InputError

GIB = 2**30
MOST_BYTES = 16 * GIB


def check_size(needed: int, what: str, advice: str) -> None:
    """Call this before decoding. Splitting makes a copy, so the data gets half of the memory."""
    memory = psutil.virtual_memory().total
    if needed > (limit := min(MOST_BYTES, memory // 2)):
        raise InputError(
            f"{what} would take {needed / GIB:,.1f} GiB, but the limit for decoded data is "
            f"{limit / GIB:,.1f} GiB (half of this machine's {memory / GIB:,.1f} GiB of memory, "
            f"and at most {MOST_BYTES // GIB} GiB); {advice}"
        )


def check_images(count: int, channels: int, height: int, width: int, origin: object) -> None:
    what = f"{origin}: {count:,} images of {channels}×{height}×{width}"
    check_size(count * channels * height * width, what, "set a smaller data.resize")
