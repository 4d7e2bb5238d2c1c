"""The environment variables through which the libraries are kept quiet and private."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from accum.files import cache_dir

# MLflow reads these at import.
MLFLOW = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
# With MLflow's own defaults, a server that is down blocks a call for minutes.
SHORT_WAITS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "8",
    "PGCONNECT_TIMEOUT": "8",
}


def unless_set(defaults: Mapping[str, str]) -> dict[str, str]:
    return {name: os.environ.get(name) or value for name, value in defaults.items()}


def mlflow_settings() -> dict[str, str]:
    """Retries and timeouts that the user has set are kept."""
    return MLFLOW | unless_set(SHORT_WAITS)


def keep_matplotlib_in_cache() -> None:
    """Call before importing Matplotlib, which would write its font list into the home folder."""
    os.environ.setdefault("MPLCONFIGDIR", str(cache_dir() / "matplotlib"))


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables, and put back what was there."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
