"""Inputs of any shape, from files and from Python, as the model gets them."""

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import accum
from accum.api.call import Call
from accum.models.building import build_model
from accum.simulation.preparation import Preparation
from accum.store.folder import Folder
from accum.store.identity import differences
from accum.store.migrations import migrated
from accum.store.records import Manifest
from tests.data.samples import load, said, warned
from tests.models.helpers import ONLINE, SMALLEST
from tests.support import CPU

RNG = np.random.default_rng(0)
Y = np.arange(200) % 2
IDS = RNG.integers(30000, size=(200, 6))
WINDOWS = RNG.normal(size=(200, 20, 3)).astype(np.float32)
RAW = {"data.mean": 0, "data.std": 1}
SEEN = []


class Recorder(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = nn.Linear(1, 2)

    def forward(self, *args, **named):
        SEEN[:] = [*args, *named.items()]
        first = [*args, *named.values()][0]
        return self.head(first.reshape(len(first), -1)[:, :1].float().tanh())


def recorder(input_shape, classes):
    return Recorder()


def bag(input_shape, classes):
    return nn.Sequential(nn.Embedding(30000, 2), nn.Flatten(), nn.Linear(12, classes))


def linear(input_shape, classes):
    return nn.Sequential(nn.Flatten(), nn.Linear(int(np.prod(input_shape)), classes))


def windows():
    return {"train": (WINDOWS[:120], Y[:120]), "test": (WINDOWS[120:], Y[120:])}


def own(name):
    return {"model.factory": f"{__name__}:{name}"}


def arguments(overrides, data=None):
    """What the model is called with, for every example of the four sets."""
    call = Call(SMALLEST, own("recorder") | overrides, data=data)
    config = call.config()
    prepared = Preparation(config, call.given, accum.Progress()).data
    x = torch.cat([each.batch(slice(None), CPU).x for each in prepared.sets])
    build_model(config.model, prepared, 0)(x)
    return list(SEEN)


def assert_same_examples(found, given):
    given = torch.as_tensor(given)
    assert (found.dtype, found.shape) == (given.dtype, given.shape)
    assert sorted(found.flatten(1).tolist()) == sorted(given.flatten(1).tolist())


def saved(folder, x):
    np.savez(path := folder / "d.npz", x=x, y=Y)
    return {"data.path": str(path)}


@pytest.mark.parametrize(
    ("x", "keys"),
    [
        (IDS, RAW),
        (IDS + 2**40, RAW),
        (IDS.reshape(200, 3, 2), {}),
        (WINDOWS, {}),
        (WINDOWS, RAW),
        (WINDOWS.reshape(200, 60) * 1e3, RAW),
        (np.abs(WINDOWS) * np.float32([0.1, 30, 30]), {"data.mean": 0, "data.std": 1 / 255}),
        (WINDOWS.reshape(200, 2, 5, 2, 3), {}),
        (RNG.random((200, 1, 8, 8), np.float32), {}),
        (RNG.random((200, 8, 8), np.float32) * 200, {"data.kind": "values"}),
    ],
)
def test_an_archives_values_reach_the_model_exactly(x, keys, tmp_path):
    assert_same_examples(*arguments(saved(tmp_path, x) | keys), x)


def test_a_table_of_ids_reaches_the_model_exactly(tmp_path):
    pd.DataFrame(IDS, columns=list("abcdef")).assign(y=Y).to_csv(tmp_path / "d.csv", index=False)
    assert_same_examples(*arguments({"data.path": str(tmp_path / "d.csv")} | RAW), IDS)


@pytest.mark.parametrize(
    "data",
    [
        (WINDOWS, Y),
        (torch.tensor(WINDOWS), [f"class {y}" for y in Y]),
        TensorDataset(torch.tensor(WINDOWS), torch.tensor(Y)),
        DataLoader(TensorDataset(torch.tensor(WINDOWS), torch.tensor(Y)), 32, shuffle=True),
        list(zip(WINDOWS, Y, strict=True)),
        windows(),
        {"x": WINDOWS, "y": Y},
    ],
)
def test_every_form_of_data_gives_the_same_examples(data):
    assert_same_examples(*arguments({}, data), WINDOWS)


def test_a_factory_gives_its_own_test_set():
    data = accum.load_dataset(accum.load_config({}, {"data.factory": f"{__name__}:windows"}).data)
    assert_same_examples(torch.tensor(data.train.inputs), WINDOWS[:120])


@pytest.mark.parametrize("by_example", [False, True])
def test_named_inputs_become_keywords_of_their_own_types(by_example):
    named = {"ids": IDS, "mask": IDS % 2 == 0, "window": WINDOWS}
    items = [{k: v[n] for k, v in named.items()} | {"labels": y} for n, y in enumerate(Y)]
    found = dict(arguments({}, items if by_example else (named, Y)))
    assert list(found) == list(named)
    for name, values in named.items():
        assert_same_examples(found[name], values)


def test_pictures_become_images():
    pixels = RNG.integers(256, size=(200, 9, 8, 3), dtype=np.uint8)
    (found,) = arguments({}, [(Image.fromarray(p), y) for p, y in zip(pixels, Y, strict=True)])
    assert_same_examples(found, torch.tensor(pixels).permute(0, 3, 1, 2) / 255)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (WINDOWS, "expected a Dataset.*not ndarray"),
        ((WINDOWS, Y[:5]), r"5 labels, but the inputs of the shape \(200"),
        (([f"text {n}" for n in Y], Y), "no text input"),
        (([[1] * (1 + y) for y in Y], Y), "differ in shape.*pad"),
        ((WINDOWS * np.inf, Y), "must be finite"),
        ({"x": WINDOWS, "kind": Y}, "name it in data.label"),
        ({"train": (WINDOWS, Y), "test": (WINDOWS[:, :5], Y)}, "give both one shape"),
        ({"train": (WINDOWS, Y), "tset": (WINDOWS, Y)}, "has the key 'tset'"),
    ],
)
def test_data_that_cannot_be_used_is_named(data, expected):
    with pytest.raises(accum.InputError, match=expected):
        accum.run(SMALLEST, data=data)


@pytest.mark.parametrize("strategy", ["accumulative", "lookahead", "flatten", "seesaw"])
def test_token_ids_are_attacked_by_clients(strategy, tmp_path):
    chosen = {"attack.strategy": strategy, "defence.name": "median"}
    figures = accum.run(SMALLEST, saved(tmp_path, IDS) | own("bag") | chosen)
    assert figures["drop"] is not None and "token_ids" in str(figures["contents"]["notices"])


@pytest.mark.parametrize("keys", [RAW, {}])
def test_token_ids_cannot_be_perturbed(keys, tmp_path):
    with pytest.raises(accum.InputError, match=r"as integers.*online does not apply"):
        accum.run(SMALLEST, saved(tmp_path, IDS) | own("bag") | ONLINE | keys)


@pytest.mark.parametrize("x", [WINDOWS * np.float32([1, 50, 0]), IDS])
def test_online_the_budget_is_a_share_of_each_values_range(x, tmp_path):
    settings = own("linear") | ONLINE | {"attack.trigger": "poisoned", "attack.epsilon": 0.1}
    settings |= {"burn_in.lr": 1e-12, "victim.lr": 1e-12, "data.keep": "copies"}
    accum.run(SMALLEST, settings, data={"train": (x, Y), "test": (x, Y)}, save=tmp_path)
    trigger, scale = np.load(tmp_path / "trigger.npz"), np.load(tmp_path / "monitor.npz")
    moved = np.abs(trigger["x"] - trigger["x_clean"]).max(0) / scale["std"]
    np.testing.assert_allclose(moved, 0.1 * np.ptp(x, axis=0), rtol=1e-3)


@pytest.mark.parametrize("setting", [{}, ONLINE])
def test_a_built_in_network_learns_from_values_of_any_size(setting):
    x = 1e4 * (WINDOWS + 5 + Y[:, None, None])
    figures = accum.run(SMALLEST, {"burn_in.epochs": 4} | setting, data=(x, Y))
    assert figures["model"] == "mlp" and figures["accuracy_clean"] > 95


def test_a_test_class_that_was_never_trained_on_is_left_out(tmp_path):
    labels = np.r_[[7] * 5, Y[:75]]
    np.savez(
        path := tmp_path / "d.npz", x_train=WINDOWS, y_train=Y, x_test=WINDOWS[:80], y_test=labels
    )
    data = load(path)
    assert "unknown_classes" in warned(data) and said(data, "unknown_classes").startswith("5 test")
    assert data.classes == ("0", "1") and sum(map(len, data.sets[1:])) <= 75


def test_integers_beside_other_inputs_cannot_be_perturbed():
    with pytest.raises(accum.InputError, match="online does not apply"):
        accum.run(SMALLEST, own("recorder") | ONLINE, data=({"a": WINDOWS, "b": IDS}, Y))


@pytest.mark.parametrize(("version", "shape"), [(5, (1, 20, 3)), (6, (20, 3))])
def test_an_older_folder_goes_on_reading_its_arrays_as_images(version, shape, tmp_path):
    call = Call({}, saved(tmp_path, np.abs(WINDOWS) / 10))
    manifest = Manifest(
        format_version=version, id="a", config=call.config(), trials=1, fingerprints={}, stamp=""
    )
    call.continuing(migrated(manifest), Folder(tmp_path), print)
    assert accum.load_dataset(call.config().data).shape == shape
    assert differences(manifest.config, call.config()) == []
