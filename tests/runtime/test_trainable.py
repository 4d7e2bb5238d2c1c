"""``accum.trainable`` in a plain Tuner, on a Ray that the test keeps."""

import os
import re
import shutil

import numpy as np
import pytest
import ray
import torch
from ray import tune
from ray.air.integrations.mlflow import MLflowLoggerCallback
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search.optuna import OptunaSearch

import accum
from accum.config.loading import load_config
from accum.evaluation.breaks import search_seeds
from tests.support import ROOT, TINY

pytestmark = [pytest.mark.usefixtures("own_ray"), pytest.mark.slow]
OWN = """
import os, pathlib, ray, torch, accum

def make(input_shape, classes):
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(16, classes))

class Noting(accum.Defence):
    def __init__(self, context):
        super().__init__(context)
        found = [torch.get_num_threads(), os.environ["CUDA_VISIBLE_DEVICES"]]
        pathlib.Path(self.config.options["note"]).write_text(repr(found))
"""


def fit(trainable, space, folder, callbacks=(), **settings):
    return tune.Tuner(
        trainable,
        param_space=space,
        tune_config=tune.TuneConfig(max_concurrent_trials=1, reuse_actors=True, **settings),
        run_config=tune.RunConfig(storage_path=str(folder), verbose=0, callbacks=list(callbacks)),
    ).fit()


def test_optuna_asha_and_mlflow_work_on_what_it_reports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{tmp_path}/mlflow.db")
    given = {"attack.steps": 16, "probes.every": 2, "attack.trigger": "poisoned", "seed": 77}
    cache = os.path.join(os.environ["ACCUM_CACHE"], "burn-in")
    os.makedirs(cache, exist_ok=True)
    models, environment = set(os.listdir(cache)), dict(os.environ)
    trainable = accum.trainable(TINY, given)
    assert dict(os.environ) == environment
    first = [{"attack.scale": scale} for scale in (20.0, 0.01)]
    results = fit(
        trainable, {"attack.scale": tune.loguniform(0.01, 20)}, tmp_path,
        [MLflowLoggerCallback(uri, experiment_name="mine")], metric="score", mode="max",
        search_alg=OptunaSearch(seed=0, points_to_evaluate=first), num_samples=3,
        scheduler=ASHAScheduler("step", max_t=100, grace_period=4, reduction_factor=2),
    )  # fmt: skip
    assert not results.errors and ray.is_initialized()
    (model,) = (name for name in set(os.listdir(cache)) - models if name.endswith(".bin"))
    first_report = results[0].metrics_dataframe["timestamp"][0]  # in whole seconds
    assert os.path.getmtime(os.path.join(cache, model)) < first_report + 1

    strong, weak = (result.metrics_dataframe for result in list(results)[:2])
    assert list(strong["step"]) == [*range(2, 17, 2)] and list(weak["step"]) == [2, 4]
    assert list(strong["score"]) == list((strong["drop"] * strong["feasible"]).cummax())
    alone = accum.run(TINY, given | first[0] | {"search.baselines": False})
    for name in ("step", "accuracy_before", "drop", "feasible"):
        assert results[0].metrics[name] == alone[name]

    import mlflow

    runs = mlflow.search_runs(experiment_names=["mine"])
    assert sorted(runs["metrics.score"]) == sorted(r.metrics["score"] for r in results)


def test_a_node_needs_none_of_the_users_files_and_uses_what_tune_gave(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.chdir(home)
    monkeypatch.syspath_prepend(home)
    (home / "only_here.py").write_text(OWN)
    pixels = np.random.default_rng(0).integers(0, 256, (1200, 4, 4), np.uint8)
    np.savez("mine.npz", x=pixels, y=np.arange(1200) % 2)
    torch.save(torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(16, 2)).state_dict(), "a.pt")
    config = {
        "data": {"path": "mine.npz"},
        "model": {"factory": "only_here:make", "checkpoint": "a.pt"},
        "defence": {"factory": "only_here:Noting", "options": {"note": str(tmp_path / "note")}},
        "attack": {"steps": 2},
        "resources": {"cpu_fallback": True},
    }
    expected = accum.run(
        config, {"defence": {}, "attack.strategy": "sign-flip", "resources.cpus": 2}
    )
    trainable = tune.with_resources(accum.trainable(config), {"cpu": 2, "gpu": 0.5})
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(home)
    (result,) = fit(trainable, {"attack": {"strategy": "sign-flip"}}, tmp_path)
    assert not result.error and result.metrics["accuracy_after"] == expected["accuracy_after"]
    assert (tmp_path / "note").read_text() in ("[2, '0']", "[2, '1']")


def test_a_misspelt_key_gets_the_configs_message(tmp_path):
    message = "attack.lamda: unknown key; did you mean attack.lambda?"
    with pytest.raises(accum.InputError, match=re.escape(message)):
        accum.trainable(TINY, {"attack.lamda": 1})
    (result,) = fit(accum.trainable(TINY), {"attack.lamda": 1}, tmp_path)
    assert message in str(result.error)


def test_the_readmes_example_runs(tmp_path, monkeypatch):
    text = (ROOT / "README.md").read_text("utf-8")
    (code,) = (b for b in re.findall(r"```python\n(.*?)```", text, re.DOTALL) if "trainable" in b)
    small = {"data": TINY["data"], "burn_in.epochs": 4, "attack.steps": 2}
    monkeypatch.setattr(
        accum, "trainable", lambda c, make=accum.trainable: make(c, small), raising=False
    )
    monkeypatch.setattr(
        "ray.tune.impl.tuner_internal.TunerInternal._choose_run_config",
        lambda *a, **k: tune.RunConfig(storage_path=str(tmp_path), verbose=0),
    )
    exec(re.sub(r"num_samples=\d+", "num_samples=1", code), found := {})
    assert not found["results"].errors and found["results"].get_best_result().metrics["step"] == 2

    plans, text = [], (ROOT / "docs" / "sweeps.md").read_text("utf-8")
    (code,) = (b for b in re.findall(r"```python\n(.*?)```", text, re.DOTALL) if "confirmed" in b)

    def planned(config, overrides, out):
        plans.append(accum.check(config, overrides))
        return {"verdict": ""}

    monkeypatch.setattr(accum, "sweep", planned, raising=False)
    exec(code, found)
    assert [(plan["trials"], plan["race"], plan["confirm"]) for plan in plans] == [(1, 0, 10)]


def test_a_trial_on_several_seeds_reports_their_mean_after_each(tmp_path):
    given = {"attack.trigger": "poisoned", "attack.scale": 20.0, "search.baselines": False}
    (result,) = fit(accum.trainable(TINY, given, seeds=2), {}, tmp_path)
    seeds = search_seeds(load_config(TINY), 2)
    first, second = (accum.run(TINY, given | {"seed": seed})["drop"] for seed in seeds)
    reports = result.metrics_dataframe
    assert list(reports["seeds"]) == [1, 2] and first != second
    assert list(reports["drop"]) == pytest.approx([first, (first + second) / 2])
    assert list(reports["score"]) == pytest.approx([first / 2, (first + second) / 2])
