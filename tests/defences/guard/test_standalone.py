"""``accum.Guard`` in a loop of the user's own."""

import copy
import io
import json
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.stats import beta
from torch import nn
from torch.utils.data import TensorDataset

import accum
from tests.support import ROOT

SIZE = 1000
Y = torch.arange(SIZE) % 2
X = torch.stack([2.0 * Y - 1, torch.arange(SIZE) / SIZE], 1)


class Right(nn.Module):
    """Right on the first ``hits`` examples and wrong on the others."""

    def __init__(self, hits, output=lambda z: torch.stack([-z, z], 1)):
        super().__init__()
        self.limit, self.output = nn.Parameter(torch.tensor((hits - 0.5) / SIZE)), output

    def forward(self, x):
        assert x.dtype == self.limit.dtype
        return self.output(x[:, 0] * (self.limit - x[:, 1]))


def floor(hits, divisor, size=SIZE):
    """The first examples have half of the risk, and the whole has half of that."""
    return pytest.approx(100 * beta.ppf(0.05 / 4 / divisor, hits, size - hits + 1))


def test_each_answer_and_floor_follows_the_rule():
    guard = accum.Guard(Right(900), (X, Y))
    assert guard.floor == floor(900, 2 * 2)
    assert guard.accepts(Right(950)) is True and guard.floor == floor(950, 6 * 2)
    # This is within the allowance of the first model, but not of the best.
    assert guard.accepts(Right(870)) is False and guard.floor == floor(950, 6 * 2)
    assert guard.accepts(Right(920)) and guard.floor == floor(920, 20 * 6 * 3)
    assert (guard.checks, guard.refusals, guard.exhausted) == (4, 1, False)


def test_an_exhausted_guard_says_what_to_do_and_refuses_even_a_perfect_model():
    guard = accum.Guard(Right(900), (X, Y), allowance=4.5)
    with pytest.warns(RuntimeWarning, match="exhausted.*fresh examples"):
        while not guard.exhausted:
            guard.accepts(Right(0))
    with pytest.warns(RuntimeWarning):
        assert not guard.accepts(Right(SIZE))
    assert guard.floor == floor(900, 4) and "exhausted" in str(guard)


def test_too_few_examples_are_told_how_many_would_do():
    with pytest.raises(accum.InputError, match="50 examples are too few") as caught:
        accum.Guard(Right(900), (X[::20], Y[::20]))
    needed = int(re.search(r"needs (\d+) to start", str(caught.value))[1])
    kept = [*range(needed * 9 // 10), *range(SIZE - needed // 10, SIZE)]
    assert not accum.Guard(Right(900), (X[kept], Y[kept])).exhausted


@pytest.mark.parametrize(
    "output",
    [
        lambda z: z,
        lambda z: z[:, None].half(),
        lambda z: SimpleNamespace(loss=None, logits=torch.stack([-z, z], 1)),
        lambda z: {"hidden": z, "logits": torch.stack([-z, z], 1)[:, :, None]},
        lambda z: (torch.stack([-z, z], 1).squeeze(), None),
    ],
)
def test_it_finds_the_logits_even_of_a_last_batch_of_one(output):
    assert accum.Guard(Right(900, output), (X, Y), batch_size=333).floor == floor(900, 4)


@pytest.mark.parametrize(
    "examples",
    [
        (X.double().numpy(), Y.numpy().astype(np.uint8)),
        [X, Y.float()[:, None]],
        ({"x": X}, Y.bool()),
        TensorDataset(X, Y),
    ],
)
def test_it_takes_tensors_arrays_keywords_and_datasets(examples):
    assert accum.Guard(Right(900), examples).floor == floor(900, 4)


def test_a_model_that_ignores_a_rare_class_has_no_balanced_floor():
    kept = (Y == 1) | (torch.arange(SIZE) < 100)
    always_one = Right(0, torch.ones_like)
    for balanced in (False, True):
        guard = accum.Guard(Right(SIZE), (X[kept], Y[kept]), 20, balanced=balanced)
        assert guard.floor == (floor(100, 4, 100) if balanced else floor(550, 4, 550))
        assert not guard.accepts(always_one)
        assert guard.cause == ("balanced" if balanced else "recall:0")


def test_modes_buffers_and_examples_stay_as_they_were():
    class Scribbler(Right):
        def forward(self, x):
            assert not any(layer.training for layer in self.modules())
            self.seen += x.sum()
            found = super().forward(x)
            x.zero_()
            return found

    model, x = Scribbler(900), X.clone()
    model.register_buffer("seen", torch.zeros(()))
    model.frozen, model.live = nn.BatchNorm1d(1).eval(), nn.Dropout()
    guard = accum.Guard(model, (x, Y))
    x.zero_()
    assert guard.accepts(model) and guard.floor == floor(900, 12)
    assert [layer.training for layer in model.modules()] == [True, False, True] and not model.seen


def test_outputs_that_are_not_finite_and_errors_count_as_refusals():
    guard = accum.Guard(Right(900), (X, Y), allowance=100)
    infinite = Right(900, lambda z: z * torch.inf)
    assert not guard.accepts(infinite)
    with pytest.raises(ZeroDivisionError):
        guard.accepts(Right(900, lambda z: 1 / 0))
    assert guard.refusals == 2
    with pytest.raises(accum.InputError, match="not finite"):
        accum.Guard(infinite, (X, Y))


def test_a_restored_guard_goes_on_with_its_history():
    guard, file = accum.Guard(Right(900), (X, Y), np.float32(10)), io.BytesIO()
    assert [guard.accepts(Right(hits)) for hits in (950, 0, 0)] == [True, False, False]
    torch.save(guard.state_dict(), file)
    restored = accum.Guard(Right(950), TensorDataset(X, Y))
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert restored.accepts(Right(930)) and restored.floor == floor(930, 30 * 12 * 6)
    with pytest.raises(accum.InputError, match="forgetting an answer"):
        restored.load_state_dict(guard.state_dict())


@pytest.mark.parametrize(
    ("made", "changed", "said"),
    [
        ({"examples": (X + 1e-5, Y)}, {}, "other examples"),
        ({"allowance": 12}, {}, "allowance=12"),
        ({"risk": 0.1}, {}, "risk=0.1"),
        ({"balanced": True}, {}, "balanced=True"),
        ({"at_least": {"recall:1": 50}}, {}, "at_least="),
        ({"window": 2000}, {}, "window=2000"),
        ({}, {"version": 3}, "version 1 or 2"),
        ({}, {"best": None}, "no usable best"),
        ({}, {"refusals": 7}, "damaged"),
    ],
)
def test_a_state_of_another_guard_is_refused(made, changed, said):
    state = accum.Guard(Right(900), **{"examples": (X, Y)} | made).state_dict() | changed
    with pytest.raises(accum.InputError, match=said):
        accum.Guard(Right(900), (X, Y)).load_state_dict(state)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"examples": X}, r"a pair \(x, y\)"),
        ({"examples": (X, Y[:5])}, "5 labels"),
        ({"examples": (X[:0], Y[:0])}, "no examples"),
        ({"examples": (X, Y / 2)}, "whole numbers or names"),
        ({"examples": (X, ["?"] * SIZE)}, "no labels"),
        ({"examples": {"train": (X, Y)}}, "may have seen"),
        ({"examples": [{"x": 1.0, "kind": 0}] * 9}, "name it in label="),
        ({"keep": "all"}, "keep"),
        ({"model": len}, "nn.Module"),
        ({"model": Right(900, lambda z: {"z": None})}, "no logits"),
        ({"allowance": 0}, "allowance is in points"),
        ({"risk": 5}, "risk is a chance"),
        ({"batch_size": 0}, "batch_size"),
        ({"every": 0.5}, "every is a whole number"),
        ({"window": 10}, "window is 10, but there are 1,000"),
        ({"groups": Y[:5]}, "groups= must have one value for each"),
        ({"groups": X[:, 1]}, "over 200 different values"),
        ({"groups": "region"}, "groups= is region"),
        ({"at_least": 70}, "at_least is a dict"),
        ({"at_least": {"f1": 70}}, "expected accuracy, balanced, recall"),
        ({"at_least": {"recall:2": 70}}, "no class 2; it has 0, 1"),
        ({"at_least": {"group:a": 70}}, "set groups="),
        ({"at_least": {"balanced": 70}}, "certifies accuracy"),
        ({"at_least": {"recall:1": 0.7}}, "in percent"),
        ({"at_least": {"recall:1": 95}}, "scores only 90.0 on its 500 examples"),
    ],
)
def test_bad_input_is_explained(given, said):
    with pytest.raises(accum.InputError, match=said):
        accum.Guard(**{"model": Right(900), "examples": (X, Y)} | given)


def test_a_resume_on_another_model_checks_it_as_a_new_one():
    guard = accum.Guard(Right(600), (X, Y))
    assert [guard.accepts(Right(hits)) for hits in (950, 0)] == [True, False]
    same, other, worse = (accum.Guard(Right(hits), (X, Y)) for hits in (950, 930, 600))
    for each in (same, other):
        each.load_state_dict(guard.state_dict())
    assert same.state_dict() == guard.state_dict()
    assert (other.checks, other.floor) == (4, floor(930, 20 * 6 * 3))
    with pytest.raises(accum.InputError, match="load the weights of the last accepted model"):
        worse.load_state_dict(guard.state_dict())
    assert (worse.checks, worse.refusals) == (4, 2)
    with pytest.raises(accum.InputError, match="load the weights"):
        worse.model  # noqa: B018
    assert worse.accepts(Right(950)) and worse.model is not None


@pytest.mark.parametrize("copies", [1, 3])
def test_a_released_state_loads_and_its_copies_are_counted_again(copies):
    state = json.loads((ROOT / "tests" / "fixtures" / "guard-1.json").read_text())[str(copies)]
    x = torch.cat([X.double(), (torch.arange(SIZE)[:, None].double() + 0.3).sqrt() % 1], 1)
    guard = accum.Guard(Right(950), (x.repeat(copies, 1).numpy(), Y.repeat(copies)))
    guard.load_state_dict(state)
    # That release may have spent 0.65 of the risk.
    assert guard.floor == (state["floor"] if copies == 1 else floor(950, 20 * 6 * 3 / 0.35))
    assert (guard.checks, guard.refusals) == (3 if copies == 1 else 4, 1)
    assert guard.floors["recall:1"] == floor(475, 8 * (12 if copies == 1 else 360) / 0.35, 500)
    assert not guard.accepts(Right(870)) and guard.add((x[:50] + 0.5, Y[:50])) == 50


def test_the_loop_of_an_earlier_release_learns_refuses_a_poisoned_step_and_resumes(tmp_path):
    model = nn.Linear(2, 2, bias=False)
    nn.init.zeros_(model.weight)
    guard, optimiser = accum.Guard(model, (X, Y)), torch.optim.Adam(model.parameters())
    # One step of Adam puts the logits in the right order, and a far larger gradient reverses it.
    for inputs, labels in [(X, Y), *[(1e6 * X, 1 - Y)] * 3, (X, Y)]:
        accepted = copy.deepcopy(model.state_dict())
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimiser.step()
        if not guard.accepts(model):
            model.load_state_dict(accepted)
            optimiser.state.clear()
        torch.save([part.state_dict() for part in (model, guard)], tmp_path / "private.pt")
    assert guard.refusals > 0 and model(X).argmax(1).equal(Y)
    weights, history = torch.load(tmp_path / "private.pt", weights_only=True)
    (model := nn.Linear(2, 2, bias=False)).load_state_dict(weights)
    (resumed := accum.Guard(model, (X, Y))).load_state_dict(history)
    assert resumed.state_dict() == guard.state_dict()


@pytest.mark.slow
def test_it_loads_neither_ray_nor_mlflow():
    code = "import sys, accum; accum.Guard; print({'ray', 'mlflow', 'flwr'} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr
