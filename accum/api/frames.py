"""What MLflow holds of sweeps and audits, as DataFrames."""

import json
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from accum.auditing.columns import missable_figures
from accum.environment import environment, mlflow_settings
from accum.errors import AccumError, InputError
from accum.outcome import MEASURES, front
from accum.redaction import redact
from accum.store.databases import sqlite_url
from accum.store.folder import open_folder
from accum.tracking.mirror import mirror_locally

Source = str | PathLike[str]


def load_trials(*sources: Source, sweep: str | None = None) -> pd.DataFrame:
    """Read the trials of sweeps from MLflow.

    Args:
        sources: Folders of sweeps or audits, or MLflow tracking URIs.
        sweep: Keep only the sweep of this name or id.

    Returns:
        A row for each trial, with its searched settings and its best feasible point.

    Example:
        >>> trials = accum.load_trials("runs/demo")
        >>> trials.nlargest(3, "drop")
    """
    rows = []
    for _, run in _runs(sources, "trial", sweep):
        tags, metrics = run.data.tags, run.data.metrics
        rows.append(
            _identity(run)
            | {"status": tags["accum.status"], "ending": tags.get("accum.ending")}
            | {name: metrics.get(f"best_{name}") for name in ("step", *MEASURES)}
            | {"feasible": "best_drop" in metrics, "error": tags.get("accum.error")}
            | {name: metrics.get(name) for name in ("accuracy_clean", "accuracy_floor", "seconds")}
        )
    return pd.DataFrame(rows).sort_values(["sweep", "sweep_id", "trial"], ignore_index=True)


def load_points(*sources: Source, sweep: str | None = None) -> pd.DataFrame:
    """Read every probe of the trials of sweeps from MLflow. It makes seven requests a trial.

    Args:
        sources: Folders of sweeps or audits, or MLflow tracking URIs.
        sweep: Keep only the sweep of this name or id.

    Returns:
        A row for each probe, as in ``points.csv``.

    Example:
        >>> points = accum.load_points("runs/demo")
        >>> points[points["feasible"]].groupby("step")["drop"].max()
    """
    rows = []
    for client, run in _runs(sources, "trial", sweep):
        by_step: dict[int, dict[str, float]] = {}
        for name in run.data.metrics.keys() & {*MEASURES, "feasible"}:
            for metric in client.get_metric_history(run.info.run_id, name):
                by_step.setdefault(metric.step, {})[name] = metric.value
        for step, values in by_step.items():
            row = _identity(run) | {"step": step} | {name: values.get(name) for name in MEASURES}
            if "attack.steps" in row and "accum.picks_its_moment" not in run.data.tags:
                row["attack.steps"] = step
            row["feasible"] = bool(values["feasible"])
            row["accuracy_floor"] = run.data.metrics["accuracy_floor"]
            rows.append(row)
    if not rows:
        raise InputError("no trial of these sweeps has a probe")
    return pd.DataFrame(rows).sort_values(["sweep", "sweep_id", "trial", "step"], ignore_index=True)


def load_sweeps(*sources: Source, sweep: str | None = None) -> pd.DataFrame:
    """Read the summaries of sweeps from MLflow.

    Args:
        sources: Folders of sweeps or audits, or MLflow tracking URIs.
        sweep: Keep only the sweep of this name or id.

    Returns:
        A row for each sweep, with the values of its ``summary.json`` under dotted names.

    Example:
        >>> sweeps = accum.load_sweeps("runs/none", "runs/median")
        >>> sweeps[["defence", "confirmation.mean_drop"]]
    """
    rows = [
        {"sweep": run.data.tags["accum.name"], "sweep_id": run.data.tags["accum.sweep"]}
        | json.loads(run.data.tags.get("accum.summary", "{}"))
        | {"verdict": run.data.tags.get("accum.verdict")}  # which the summary's tag cuts short
        for _, run in _runs(sources, "summary", sweep)
    ]
    return pd.DataFrame(rows).sort_values(["sweep", "sweep_id"], ignore_index=True)


def load_audits(*sources: Source, audit: str | None = None) -> pd.DataFrame:
    """Read the outcomes of audits from MLflow.

    Args:
        sources: Folders of audits, or MLflow tracking URIs.
        audit: Keep only the audit of this name or id.

    Returns:
        A row for each audit and defence, with the values of ``audit.json`` under dotted names.

    Example:
        >>> defences = accum.load_audits("runs/demo-audit")
        >>> defences[["defence", "outcome", "mean_drop"]]
    """
    rows = []
    for _, run in _runs(sources, "defence", audit):
        tags = run.data.tags
        rows.append(
            {"audit": tags["accum.audit_name"], "audit_id": tags["accum.audit"]}
            | {"defence": tags["accum.defence"], "place": int(tags["accum.place"])}
            | json.loads(tags["accum.summary"])
            | json.loads(tags.get("accum.summary_own", "{}"))
            | json.loads(tags["accum.audit_summary"])
        )
    frame = pd.DataFrame(rows).sort_values(["audit", "audit_id", "place"], ignore_index=True)
    # A figure that no defence has yet is a column of NaN, so that code can rely on it.
    figures = missable_figures()
    frame = frame.reindex(columns=list(dict.fromkeys([*frame.columns, *figures])))
    return frame.astype(dict.fromkeys(figures, float)).drop(columns="place")


def pareto_front(points: pd.DataFrame) -> pd.DataFrame:
    """Keep the best trade-offs between the accuracy before the trigger and the drop.

    Args:
        points: Rows from ``load_points`` or ``load_trials``.

    Returns:
        The feasible rows that no other beats in both ``accuracy_before`` and ``drop``.

    Example:
        >>> front = accum.pareto_front(accum.load_points("runs/demo"))
        >>> front.plot(x="accuracy_before", y="drop")
    """
    feasible = points[points["feasible"]]
    return feasible.iloc[
        front(list(zip(feasible["accuracy_before"], feasible["drop"], strict=True)))
    ]


def _identity(run: Any) -> dict[str, Any]:
    tags = run.data.tags
    trial = {
        "sweep": tags["accum.name"],
        "sweep_id": tags["accum.sweep"],
        "trial": int(tags["accum.trial"]),
    }
    return (
        trial
        | ({"defence": tags["accum.defence"]} if "accum.defence" in tags else {})
        | ({"case": tags["accum.case"]} if tags["accum.case"] else {})
        | json.loads(tags["accum.params"])
    )


def _runs(sources: tuple[Source, ...], kind: str, only: str | None) -> list[tuple[Any, Any]]:
    with environment(mlflow_settings()):
        from mlflow import MlflowClient
        from mlflow.exceptions import MlflowException

        from accum.tracking.runs import all_runs

    owner, name, id = "a sweep", "accum.name", "accum.sweep"
    if kind == "defence":
        owner, name, id = "an audit", "accum.audit_name", "accum.audit"
    found, empty = [], []
    for source in sources:
        try:
            with environment(mlflow_settings()):
                client = MlflowClient(_uri(source))
                runs = [*all_runs(client, f"tags.`accum.kind` = '{kind}' and status != 'RUNNING'")]
        except MlflowException as error:
            raise AccumError(redact(f"cannot read MLflow at {source}: {error.message}")) from None
        empty += [] if runs else [source]
        # The name is compared here, since a user's text has no place in a filter.
        found += [
            (client, run) for run in runs if only in (None, run.data.tags[name], run.data.tags[id])
        ]
    if not found:
        named = "" if only is None else f" named {only}"
        raise InputError(
            redact(f"{', '.join(map(str, sources))}: no {kind} runs of {owner}{named}")
        )
    for source in empty:
        warnings.warn(redact(f"{source} is left out: it has no {kind} runs yet"), stacklevel=3)
    return found


def _uri(source: Source) -> str:
    if isinstance(source, str) and "://" in source:
        return source
    folder = open_folder(Path(source))
    mirror_locally(folder)
    return sqlite_url(folder.mlflow_db)
