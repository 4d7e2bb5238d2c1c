"""The guard and a run get the same models and data, and take or refuse them alike."""

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

import accum
from tests.blobs import Around, blobs, fitted, network, run, trained

(X, Y), NET = blobs(), trained()
X2, Y2 = blobs(classes=2)
NET2, NAMES = trained(2), np.array(["cat", "dog", "eel"])
LENGTHS = torch.randint(7, 9, Y.shape, generator=torch.Generator().manual_seed(0))
PIXELS = (X * 16 + 128).clamp(0, 255).byte().view(-1, 2, 4).numpy()


def through(call, net=NET):
    return Around(net, call)


def margin(net, x):
    return net(x) @ torch.tensor([-1.0, 1.0])


def frozen_statistics():
    norm = nn.BatchNorm1d(3, track_running_stats=False)
    return nn.Sequential(NET, norm)


def rows(**columns):
    return [{name: values[i] for name, values in columns.items()} for i in range(len(Y))]


TAKEN = {
    "a pair": (NET, (X, Y)),
    "doubles": (through(lambda net, x: net(x), trained().double()), (X.double().numpy(), Y)),
    "a frame with booleans": (
        through(lambda net, x: net(x[:, :8])),
        (pd.DataFrame(X.numpy()).assign(open=Y > 5), pd.Series(Y)),
    ),
    "a frame that holds the label and a saved index": (
        NET,
        pd.DataFrame(X.numpy()).assign(**{"Unnamed: 0": range(len(Y)), "Label": Y}),
    ),
    "names": (NET, (X, NAMES[Y])),
    "names in any case": (NET, (X, np.where(LENGTHS > 7, NAMES[Y], np.char.upper(NAMES[Y])))),
    "categories": (NET, (X, pd.Categorical.from_codes(Y, ["low", "mid", "high"]))),
    "categories in a frame": (
        NET, (X, pd.DataFrame({"y": pd.Categorical.from_codes(Y, ["low", "mid", "high"])})),
    ),
    "one-hot labels": (NET, (X, torch.eye(3)[Y])),
    "unlabelled rows": (NET, (X, Y.where(torch.arange(len(Y)) % 50 > 0, -1))),
    "labels from 1": (NET, (X, Y + 1)),
    "a spare first output": (
        through(lambda net, x: net(x)[:, [0, 0, 1, 2]] - torch.eye(4)[0]), (X, Y + 1),
    ),
    "a class that the data lacks": (NET, (X[Y != 1], Y[Y != 1])),
    "masked outputs": (
        through(lambda net, x: nn.functional.pad(net(x), (0, 2), value=-torch.inf)), (X, Y),
    ),
    "features first": (through(lambda net, x: (net[0](x), net(x))), (X, Y)),
    "a dict of outputs": (through(lambda net, x: {"z": net[0](x), "scores": net(x)}), (X, Y)),
    "one logit": (through(margin, NET2), (X2, Y2)),
    "one logit for −1 and 1": (through(margin, NET2), (X2, 2 * Y2 - 1)),
    "log_softmax": (through(lambda net, x: net(x).log_softmax(1)), (X, Y)),
    "two inputs": (through(lambda net, x, n: net(x + 0 * n[:, None])), (X, LENGTHS, Y)),
    "a nested input": (
        through(lambda net, pair: net(pair[0] + 0 * pair[1][:, None])),
        [((X[i], LENGTHS[i]), Y[i]) for i in range(len(Y))],
    ),
    "keywords": (
        through(lambda net, values, mask: net(values * mask)),
        rows(values=X, mask=torch.ones_like(X), labels=Y, idx=range(len(Y))),
    ),
    "integers for floats": (
        through(lambda net, x: net(x.mm(torch.eye(8)) / 99)), ((X * 99).long(), Y),
    ),
    "pictures": (
        through(lambda net, x: net((255 * x.flatten(1) - 128) / 16)),
        [(Image.fromarray(pixels), label) for pixels, label in zip(PIXELS, Y, strict=True)],
    ),
    "a loader that oversamples": (
        NET,
        DataLoader(TensorDataset(X, Y), 32, sampler=WeightedRandomSampler(1 + 9.0 * Y, 5000)),
    ),
    "splits": (NET, {"train": blobs(seed=5), "test": (X, -1 + 0 * Y), "val": (X, Y)}),
}  # fmt: skip
REFUSED = {
    "a sigmoid": (through(lambda net, x: margin(net, x).sigmoid(), NET2), (X2, Y2), "sigmoid"),
    "a sigmoid by hand": (
        through(lambda net, x: 1 / (1 + (-margin(net, x) / 9).exp()), NET2), (X2, Y2), "sigmoid",
    ),
    "a log-sigmoid": (
        through(lambda net, x: margin(net, x).sigmoid().log(), NET2), (X2, Y2), "log-sigmoid",
    ),
    "a domain after the label": (NET, (X, Y, LENGTHS - 7), "which part is the label"),
    "a softmax": (through(lambda net, x: net(x).softmax(1)), (X, Y), "softmax"),
    "predictions": (through(lambda net, x: net(x).argmax(1)), (X, Y), "int64"),
    "too few outputs": (NET2, (X, Y), r"not \(2, 3\)"),
    "names for a wider head": (trained(4), (X, NAMES[Y]), r"not \(2, 3\)"),
    "features as wide as the logits": (
        through(lambda net, x: (net[0](x)[:, :3], net(x))), (X, Y), "could both be the logits",
    ),
    "batch statistics": (frozen_statistics(), (X, Y), "others in the batch"),
    "a mean over the batch": (
        through(lambda net, x: net(x - x.mean(0))), (X, Y), "others in the batch",
    ),
    "a task after the label": (NET, TensorDataset(X, Y, Y // 2), "which part is the label"),
    "an index after the label": (NET, TensorDataset(X, Y, torch.arange(len(Y))), "is the label"),
    "missing inputs": (NET, (X.where(X < 4, torch.nan), Y), "finite"),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", TAKEN)
def test_both_find_the_accuracy_that_pytorch_does(name, tmp_path):
    model, data = TAKEN[name]
    two = len(model.network[-1].bias) == 2 if isinstance(model, Around) else False
    net, x, y = (NET2, X2, Y2) if two else (NET, X, Y)
    truth = 100 * float((net(x).argmax(1) == y).float().mean())
    guard = accum.Guard(model, data)
    assert truth > 97 and guard.state_dict()["best"]["accuracy"] == pytest.approx(truth, abs=1)
    guard.save(tmp_path / "guard")
    guard = accum.Guard.load(tmp_path / "guard", model)
    assert guard.add(data) == 0 and guard.accepts(model)
    assert run(model=model, data=data)["accuracy_clean"] == pytest.approx(truth, abs=3)


@pytest.mark.parametrize("name", REFUSED)
def test_both_refuse_and_name_the_cause(name):
    model, data, cause = REFUSED[name]
    with pytest.raises(accum.InputError, match=cause):
        accum.Guard(model, data)
    with pytest.raises(accum.InputError, match=cause):
        run({"defence.name": "guard", "data.stream": 500}, model=model, data=data)


def test_both_count_copies_once():
    copied = X.repeat(4, 1), Y.repeat(4)
    assert accum.Guard(NET, copied).floor == accum.Guard(NET, (X, Y)).floor
    sizes = [run(model=NET, data=data)["contents"]["sizes"] for data in (copied, (X, Y))]
    assert sizes[0] == sizes[1]
    with pytest.raises(accum.InputError, match="2,700 are copies"):
        accum.Guard(NET, copied, keep="copies")
    with pytest.raises(accum.InputError, match="2,700 are copies"):
        run({"format_version": 2, "defence.name": "guard"}, model=NET, data=copied)


def test_both_take_the_labels_place():
    data = TensorDataset(X, Y, Y // 2)
    assert accum.Guard(NET, data, label=2, ignore=3).floor == accum.Guard(NET, (X, Y)).floor
    assert run({"data.label": 2, "data.ignore": 3}, model=NET, data=data)["accuracy_clean"] > 97


def test_logits_that_happen_to_lie_between_0_and_1_are_no_probabilities():
    model = nn.Linear(8, 1)
    nn.init.normal_(model.weight, std=1e-3), nn.init.constant_(model.bias, 0.5)
    before = model.weight.clone()
    assert accum.Guard(model, (X2, Y2)).state_dict()["tally"]["accuracy"][0] == Y2.sum()
    assert model.weight.equal(before)


def test_the_guard_scores_models_that_cannot_be_trained():
    program = torch.export.export(NET, (X[:4],), dynamic_shapes=({0: torch.export.Dim("n")},))
    floors = {accum.Guard(model, (X, Y)).floor for model in (NET, program.module())}
    assert len(floors) == 1


def test_a_later_model_may_have_more_outputs_but_no_sigmoid():
    guard = accum.Guard(NET2, (X2, Y2))
    assert guard.accepts(fitted(network(4), X2, Y2))
    with pytest.raises(accum.InputError, match="sigmoid"):
        guard.accepts(REFUSED["a sigmoid"][0])
    assert (guard.checks, guard.refusals) == (3, 1)
