"""Checks a finished sweep's four stores against each other, as stock libraries read them."""

import csv
import json
import math
import os
from pathlib import Path

from accum import environment
from accum.store.databases import sqlite_url
from accum.store.folder import Folder

os.environ.update(environment.MLFLOW)


def disagreements(
    folder: Path, trials: int, storage: str | None = None, uri: str | None = None
) -> list[str]:
    import mlflow
    import optuna

    summary = json.loads((folder / "summary.json").read_text())
    sweep = json.loads((folder / "sweep.json").read_text())["id"]
    metric = "net_drop" if summary["objective"] == "net_drop" else "drop"
    with (folder / "points.csv").open(newline="", encoding="utf-8") as file:
        points = list(csv.DictReader(file))
    study = optuna.load_study(
        study_name=f"accum-{sweep}", storage=storage or sqlite_url(folder / "optuna.db")
    )
    client = mlflow.MlflowClient(uri or sqlite_url(folder / "mlflow.db"))
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    runs = client.search_runs(experiments, f"tags.`accum.sweep` = '{sweep}'", max_results=50000)
    tagged = [(int(r.data.tags["accum.trial"]), r) for r in runs if "accum.trial" in r.data.tags]
    states = [trial.state.name for trial in study.trials]
    sampled = [json.dumps(trial.params, sort_keys=True) for trial in study.trials]
    checks = {
        "the summary is finished": summary["finished"],
        "the summary counts the trials": sum(summary["trials"].values()) == trials == len(states),
        "Optuna has the summary's counts": summary["trials"]
        == {"complete": states.count("COMPLETE"), "failed": states.count("FAIL")},
        "MLflow has each trial once": sorted(number for number, _ in tagged) == list(range(trials)),
        "MLflow has no run twice": len({run.data.tags["accum.key"] for run in runs}) == len(runs),
        "no MLflow run is left running": all(run.info.status != "RUNNING" for run in runs),
        "no settings were sampled twice": len(set(sampled)) == len(sampled),
    }
    for trial in study.trials:
        run = dict(tagged).get(trial.number)
        rows = [row for row in points if int(row["trial"]) == trial.number]
        if run and trial.state.name == "FAIL":
            checks[f"trial {trial.number} failed everywhere"] = (
                run.info.status == "FAILED" and not rows
            )
        elif run and trial.values:
            best = max(
                (float(row[metric]) for row in rows if row["feasible"] == "True"), default=None
            )
            in_optuna = trial.values[-1] if max(trial.constraints.values()) <= 0 else None
            history = client.get_metric_history(run.info.run_id, "feasible")
            checks[f"trial {trial.number} has one best"] = (
                best == in_optuna == run.data.metrics.get(f"best_{metric}")
            )
            checks[f"trial {trial.number} has one set of probes"] = sorted(
                m.step for m in history
            ) == [int(row["step"]) for row in rows]
            checks[f"trial {trial.number} has one λ"] = "attack.lambda" not in trial.params or all(
                math.isclose(float(value), trial.params["attack.lambda"])
                for value in (run.data.params["attack.lambda"], *(r["attack.lambda"] for r in rows))
            )
    if best := summary["best"]:
        jobs = (r for r in Folder(folder).results().values() if r.job.kind in ("trial", "race"))
        checks["the winner is a feasible probe of the search"] = any(
            (done.job.trial, point.step, point.drop, point.feasible)
            == (best["trial"], best["step"], best["drop_replayed"], True)
            for done in jobs
            for point in (done.outcome.points if done.outcome else ())
        )
    return [f"not true: {claim}" for claim, holds in checks.items() if not holds]
