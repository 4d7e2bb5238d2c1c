"""The user's own callables, named as ``module:callable``."""

import hashlib
import importlib
import os
import sys
import sysconfig
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

from accum.errors import InputError


def resolve(spec: str, key: str) -> Callable[..., Any]:
    """Import from the environment or, failing that, from the working directory."""
    module_name, _, attribute = spec.partition(":")
    if module_name not in sys.modules:
        if os.getcwd() not in sys.path:
            sys.path.append(os.getcwd())
        importlib.invalidate_caches()
    try:
        found: Any = reduce(getattr, attribute.split("."), importlib.import_module(module_name))
    except Exception as error:
        raise InputError(f"{key}: cannot load {spec}: {describe(error)}") from None
    if not callable(found):
        raise InputError(f"{key}: {spec} is not callable")
    return found


def source_digest(spec: str | None, key: str) -> str | None:
    """A hash of the module's text, so that an edit is not mistaken for the same model."""
    if spec is None:
        return None
    resolve(spec, key)
    file = getattr(sys.modules[spec.partition(":")[0]], "__file__", None)
    return hashlib.sha256(Path(file).read_bytes()).hexdigest() if file else None


def local_sources(spec: str, key: str) -> dict[str, bytes]:
    """The user's own loaded modules that lie under the same import root, by relative path.

    Installed packages are left out: a worker is expected to have the same environment.
    """
    resolve(spec, key)
    installed = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]
    files: dict[str, tuple[Path, Path]] = {}
    for name, module in list(sys.modules.items()):
        file = Path(getattr(module, "__dict__", {}).get("__file__") or "")
        depth = name.count(".") + (file.name == "__init__.py")
        if file.suffix == ".py" and depth < len(file.parents) and file.is_file():
            files[name] = (file.parents[depth], file)
    own = files.get(spec.partition(":")[0])
    if own is None or any(own[1].is_relative_to(folder) for folder in installed):
        return {}
    return {
        file.relative_to(root).as_posix(): file.read_bytes()
        for name, (root, file) in files.items()
        if root == own[0] and name.partition(".")[0] not in ("accum", "__main__")
    }


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
