"""Measure how exposed a model that learns from a stream is to accumulative poisoning.

The names below and ``accum.flower`` are the whole public interface. Each is imported on first use,
which keeps the command line's start quick.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from accum.api.auditing import audit
    from accum.api.checking import check, presets
    from accum.api.diagnosing import doctor
    from accum.api.frames import load_audits, load_points, load_sweeps, load_trials, pareto_front
    from accum.api.running import run, trainable
    from accum.api.sweeping import sweep
    from accum.api.viewing import report, ui
    from accum.attacks.base import Attack, EarlyStopping, Knowledge, Moment
    from accum.attacks.view import View
    from accum.config.loading import load_config
    from accum.data.dataset import Batch
    from accum.data.loading import load_dataset
    from accum.defences.base import Context, Defence, Screening
    from accum.defences.guard.standalone import Guard
    from accum.errors import AccumError, InputError
    from accum.models.building import build_model
    from accum.progress import Progress

__all__ = [
    "AccumError", "Attack", "Batch", "Context", "Defence", "EarlyStopping", "Guard", "InputError",
    "Knowledge", "Moment", "Progress", "Screening", "View", "audit", "build_model", "check",
    "doctor", "load_audits", "load_config", "load_dataset", "load_points", "load_sweeps",
    "load_trials", "pareto_front", "presets", "report", "run", "sweep", "trainable", "ui",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("accum")
    if name in __all__:  # the imports above say which module has it
        for node in ast.walk(ast.parse(Path(__file__).read_bytes())):
            if isinstance(node, ast.ImportFrom) and name in (alias.name for alias in node.names):
                globals()[name] = getattr(import_module(str(node.module)), name)
                return globals()[name]
    raise AttributeError(f"module 'accum' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
