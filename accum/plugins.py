"""The user's own callables, named as ``module:callable``."""

import ast
import hashlib
import importlib
import os
import sys
import sysconfig
from collections.abc import Callable, Iterator
from functools import reduce
from importlib.machinery import PathFinder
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
        missing = isinstance(error, ModuleNotFoundError)
        hint = " (modules are found in the working directory and on PYTHONPATH)" * missing
        raise InputError(f"{key}: cannot load {spec}: {describe(error)}{hint}") from None
    if not callable(found):
        raise InputError(f"{key}: {spec} is not callable")
    return found


def local_sources(spec: str | None) -> dict[str, bytes]:
    """The module and those beside it that it imports, by relative path. Nothing is imported.

    Installed packages are left out: a worker is expected to have the same environment.
    """
    module = (spec or "").partition(":")[0]
    root = _root(module) if module else None
    sources: dict[str, bytes] = {}
    waiting = [module.split(".")]
    while root and waiting:
        parts = waiting.pop()
        names = ["/".join([*parts[:depth], "__init__.py"]) for depth in range(1, len(parts) + 1)]
        for name in (*names, "/".join(parts) + ".py"):
            if name not in sources and parts[:1] != ["accum"] and (root / name).is_file():
                sources[name] = (root / name).read_bytes()
                waiting += _imports(sources[name], name.split("/")[:-1])
    return dict(sorted(sources.items()))


def source_digest(spec: str | None) -> str | None:
    """A hash of the user's code, so that an edit is not mistaken for the same model."""
    sources = local_sources(spec)
    return hashlib.sha256(repr(sources).encode()).hexdigest() if sources else None


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _root(module: str) -> Path | None:
    top = module.partition(".")[0]
    importlib.invalidate_caches()
    found = PathFinder.find_spec(top, [*sys.path, os.getcwd()])
    place = found and next(iter(found.submodule_search_locations or [found.origin or ""]))
    installed = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    if not place or any(Path(place).is_relative_to(folder) for folder in installed):
        return None
    return Path(place).parent


def _imports(source: bytes, package: list[str]) -> Iterator[list[str]]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return  # importing it gives the better message
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            base = base + (node.module.split(".") if node.module else [])
            yield from (base, *([*base, alias.name] for alias in node.names))
