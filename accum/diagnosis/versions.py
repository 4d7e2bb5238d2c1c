"""What is installed. This module is sent to a node by value, since that node may lack accum."""

import hashlib
import platform
from importlib import metadata, util
from pathlib import Path

MISSING = "missing"


def installed() -> dict[str, str]:
    return {
        "Python": platform.python_version(),
        "Ray": _version("ray"),
        "PyTorch": _version("torch"),
        "accum": _version("accum"),
        "accum's code": _digest(),
    }


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return MISSING


def _digest() -> str:
    """Two checkouts can differ under one version."""
    found = util.find_spec("accum")
    if not (found and found.origin):
        return MISSING
    files = sorted(Path(found.origin).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]
