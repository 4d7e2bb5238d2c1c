"""The user's own callables, named as ``module:callable``."""

import ast
import hashlib
import importlib
import os
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Mapping
from difflib import get_close_matches
from functools import reduce
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, NoReturn

from accum.errors import InputError

Sources = tuple[tuple[str, bytes], ...]
"""The user's modules, by relative path."""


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
        hint = ""
        if isinstance(error, ModuleNotFoundError):
            hint = " (modules are found in the working directory and on PYTHONPATH)"
        raise InputError(f"{key}: cannot load {spec}: {describe(error)}{hint}") from None
    if not callable(found):
        raise InputError(f"{key}: {spec} is not callable")
    return found


class MissingOption(InputError, KeyError):
    __str__ = Exception.__str__


class Options(dict[str, Any]):
    """A plug-in's settings. One that is asked for and not set is named in the error."""

    def __init__(self, block: str = "", values: Mapping[str, Any] | None = None) -> None:
        super().__init__(values or {})
        self.block = block

    def __missing__(self, name: str) -> NoReturn:
        given = f"; the options that are set are {', '.join(self)}" if self else ""
        raise MissingOption(f"{self.block}.options.{name} is not set{given}")


def misspelt_hook(kind: type, base: type, hooks: Iterable[str]) -> str | None:
    """What to say of a method that is nearly a hook which the class leaves alone."""
    own = [name for name in dir(kind) if not (hasattr(base, name) or name.startswith("_"))]
    for hook in (hook for hook in hooks if getattr(kind, hook) is getattr(base, hook)):
        if near := get_close_matches(hook, [n for n in own if callable(getattr(kind, n))], 1, 0.85):
            return f"has a method {near[0]}, which is never called; did you mean {hook}?"
    return None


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
