"""Measure how exposed a model that learns from a stream is to accumulative poisoning.

The names below and ``accum.flower`` are the whole public interface. Each is imported on first use,
which keeps the command line's start quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from accum.api.auditing import audit
    from accum.api.checking import check, presets
    from accum.api.diagnosing import doctor
    from accum.api.frames import load_audits, load_points, load_sweeps, load_trials, pareto_front
    from accum.api.running import run, trainable
    from accum.api.sweeping import sweep
    from accum.api.viewing import report, ui
    from accum.attacks.base import Attack, Moment
    from accum.attacks.progress import EarlyStopping
    from accum.attacks.view import Knowledge, View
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

_MODULES = {
    "api.auditing": ("audit",),
    "api.checking": ("check", "presets"),
    "api.diagnosing": ("doctor",),
    "api.frames": ("load_audits", "load_points", "load_sweeps", "load_trials", "pareto_front"),
    "api.running": ("run", "trainable"),
    "api.sweeping": ("sweep",),
    "api.viewing": ("report", "ui"),
    "attacks.base": ("Attack", "Moment"),
    "attacks.progress": ("EarlyStopping",),
    "attacks.view": ("Knowledge", "View"),
    "config.loading": ("load_config",),
    "data.dataset": ("Batch",),
    "data.loading": ("load_dataset",),
    "defences.base": ("Context", "Defence", "Screening"),
    "defences.guard.standalone": ("Guard",),
    "errors": ("AccumError", "InputError"),
    "models.building": ("build_model",),
    "progress": ("Progress",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("accum")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"accum.{module}"), name)
    raise AttributeError(f"module 'accum' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
