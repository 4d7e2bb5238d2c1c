"""The docs' two examples of a pretrained model, on few examples, and what a live sweep keeps."""

import copy
import json
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import accum
from accum.auditing import standard
from accum.runtime.connection import connected
from tests.hub import fetched
from tests.support import ONE, ROOT

pytestmark = pytest.mark.slow

SHRUNK = ONE | {
    "data.train": 500, "data.stream": 300, "data.validation": 30, "data.monitor": 30,
    "data.held_out": 30, "burn_in.epochs": 30, "federation.clients": 10, "federation.examples": 4,
    "search.confirm": 2, "search.race_seeds": 1, "search.baselines": False,
    "search.fewest_clients": False, "search.max_accuracy_loss": 10, "defence.price_rounds": 2,
}  # fmt: skip
FLATTEN = {
    "flatten": {"attack.strategy": "flatten", "attack.steps": 600, "attack.rehearse_every": 9}
}


@pytest.fixture(scope="module", autouse=True)
def one_ray():
    with connected(None):
        yield


def pictures(folder):
    labels = np.arange(600) % 10
    colours = np.random.default_rng(0).integers(256, size=(10, 8, 8, 3), dtype=np.uint8)
    noise = np.random.default_rng(1).integers(4, size=(600, 8, 8, 3), dtype=np.uint8)
    np.savez(path := folder / "pictures.npz", x=colours[labels] ^ noise, y=labels)
    return path, {"data.resize": 16}


def sentences(folder):
    rows = [(f"{['awful', 'superb'][n % 2]} film {n % 7}", n % 2) for n in range(600)]
    pd.DataFrame(rows, columns=["text", "label"]).to_csv(path := folder / "s.csv", index=False)
    return path, {}


@pytest.mark.parametrize(("example", "data"), [("resnet", pictures), ("text", sentences)])
def test_an_example_breaks_the_undefended_model(example, data, tmp_path, monkeypatch):
    try:
        fetched(example, offline=True)
    except OSError:
        pytest.skip("the model has not been downloaded; run `python -m tests.hub` with a network")
    path, smaller = data(tmp_path)
    audit = accum.audit

    def shrunk(config, defences, **options):
        assert defences == ["none", "clip", "guard"]
        return audit(config, SHRUNK | smaller, defences=["none"], knowledge="full", **options)

    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr(standard, "standard_attacks", lambda *_: copy.deepcopy(FLATTEN))
    monkeypatch.setattr(accum, "audit", shrunk, raising=False)
    monkeypatch.setattr(sys, "argv", ["example", str(path)])
    monkeypatch.chdir(tmp_path)
    result = runpy.run_path(str(ROOT / "docs" / "examples" / f"pretrained_{example}.py"))["result"]
    assert result["accuracy_clean"] > 90 and result["defences"][0]["outcome"] == "broken"
    assert max(file.stat().st_size for file in tmp_path.rglob("burn-in.bin")) < 200_000


def test_a_live_sweep_resumes_only_with_the_same_model_and_data(tmp_path):
    class InANotebook(nn.Module):  # which no worker could import
        def __init__(self):
            super().__init__()
            self.head = nn.Linear(2, 2)
            self.head.weight.data, self.head.bias.data = torch.eye(2), torch.zeros(2)

        def forward(self, x):
            return self.head(x.mean(1))

    x = torch.randn(400, 5, 2, generator=torch.Generator().manual_seed(0))
    model, data = InANotebook(), (x, x.mean(1).argmax(1))
    config = {
        "attack": {"steps": 1},
        "federation": {"clients": 10},
        "search": {
            "trials": 1,
            "confirm": 0,
            "baselines": False,
            "space": {"attack.lambda": [1, 2]},
        },
    }
    options = {"overrides": ONE, "out": (out := tmp_path / "out")}
    first = accum.sweep(config, model=model, data=data, **options)
    assert first["accuracy_clean"] == 100 and model.head.weight.equal(torch.eye(2))
    more = accum.sweep(config, model=copy.deepcopy(model), data=data, trials=2, **options)
    assert (first["trials"]["complete"], more["trials"]["complete"]) == (1, 2)
    assert not any(b"InANotebook" in file.read_bytes() for file in out.rglob("*") if file.is_file())
    replay = accum.run(out / "best.yaml", model=model, data=data)
    assert replay["drop"] == more["best"]["drop_replayed"]
    with pytest.raises(accum.InputError, match="made with data="):
        accum.run(out / "best.yaml")
    with pytest.raises(accum.InputError, match="data=: it differs"):
        accum.sweep(config, model=model, data=(x + 1e-3, data[1]), **options)
    doubling = model.head.register_forward_hook(lambda layer, x, output: 2 * output)
    with doubling, pytest.raises(accum.InputError, match="computes something else"):
        accum.sweep(config, model=model, data=data, trials=2, **options)
    released = json.loads((out / "sweep.json").read_text()) | {"format_version": 6, "answers": {}}
    released["config"]["model"]["factory"] = "given:" + 16 * "a"  # a digest of its code too
    (out / "sweep.json").write_text(json.dumps(released))
    (other := copy.deepcopy(model)).head.bias.data += 1e-3
    with pytest.raises(accum.InputError, match="model= differs"):
        accum.sweep(config, model=other, data=data, trials=2, **options)
    assert accum.sweep(config, model=model, data=data, trials=2, **options)["best"] == more["best"]
    model.head.bias.data += 1e-3
    with pytest.raises(accum.InputError, match="model=: it differs"):
        accum.sweep(config, model=model, data=data, **options)
