"""Independent random streams, each named by a seed and a purpose."""

import hashlib


def derive(seed: int, *purpose: object) -> int:
    """A 31-bit seed that depends on nothing but its arguments, so call order never matters."""
    digest = hashlib.sha256(":".join(map(str, (seed, *purpose))).encode()).digest()
    return int.from_bytes(digest[:4], "big") >> 1
