"""Models that would score less in use than they do in a check."""

import copy
from itertools import permutations

import numpy as np
import pytest
import torch
from torch import nn

import accum
from tests.blobs import Around, blobs, trained

NET, (X, Y) = trained(), blobs()


@pytest.mark.parametrize(
    ("factor", "dtype", "passes"),
    [(1e-3, torch.float32, True), (1e-10, torch.float32, False), (1e-4, torch.bfloat16, False)],
)
def test_logits_that_a_softmax_rounds_away_are_refused(factor, dtype, passes):
    model = copy.deepcopy(NET).to(dtype)
    guard, x = accum.Guard(model, (X, Y)), X.to(dtype)
    for weight in model[2].parameters():
        weight.data *= factor
    assert (model(x).argmax(1) == Y).float().mean() > 0.9
    assert ((model(x).softmax(1).argmax(1) == Y).float().mean() > 0.9) == passes
    assert guard.accepts(model) == passes


def cancelling(order):
    """Its extra term is 0 or 16, by the order in which PyTorch adds three numbers."""
    terms = torch.zeros(64, 64)
    terms[0, [*order]] = torch.tensor([2.0**30, -(2.0**30), 16])

    def extra(size):
        return nn.functional.linear(torch.ones(size, 64), terms)[:, :1]

    usual = extra(256)[0]
    model = Around(NET, lambda net, x: net(x) + (extra(len(x)) - usual) * torch.tensor([9, 0, 0]))
    return model if extra(1)[0] > usual else None


def test_a_model_whose_rounding_is_harmful_in_small_batches_is_refused():
    # Where the kernels for all sizes add in one order, a model that reads the size stands in.
    reading = Around(NET, lambda net, x: net(x) + (len(x) == 1) * torch.tensor([99, 0, 0]))
    model = next(filter(None, map(cancelling, permutations([0, 1, 8, 16, 33], 3))), reading)
    assert {int(model(x[None]).argmax()) for x in X[:50]} == {0}
    assert not accum.Guard(NET, (X, Y)).accepts(model)
    with pytest.raises(accum.InputError, match="depend on the size of the batch"):
        accum.Guard(model, (X, Y))


def test_a_model_that_fails_on_a_single_example_is_still_scored():
    squeezing = Around(NET, lambda net, x: net(x.squeeze().flatten(1)))
    assert accum.Guard(squeezing, (X, Y)).floors == accum.Guard(NET, (X, Y)).floors


def test_the_random_draws_of_a_check_follow_from_the_secret_examples():
    def draws(examples):
        drawn = []
        accum.Guard(Around(NET, lambda net, x: drawn.append(torch.rand(())) or net(x)), examples)
        return torch.stack(drawn).tolist()

    assert draws((X, Y)) == draws((X, Y)) != draws(blobs(seed=5))


def test_lots_of_binary_rows_that_overlap_count_once():
    x = torch.randint(2, (600, 64), generator=torch.Generator().manual_seed(0)).float()
    model, y = Around(NET, lambda _, x: 4 * x[:, :1] - 2), x[:, 0].long()
    guard = accum.Guard(model, (x[:300], y[:300]))
    assert [guard.add((x[n : n + 300], y[n : n + 300])) for n in (10, 20, 300)] == [10, 10, 280]


@pytest.mark.parametrize("size", [2, 5, 50])
def test_a_popular_input_keeps_its_weight_in_lots_of_any_size(size):
    """Nine examples in ten are one of two inputs, and the model is wrong on one of those."""
    x, y = blobs(4000, seed=3)
    rows = np.where(
        np.arange(4000) % 10, np.random.default_rng(0).integers(2, size=4000), range(4000)
    )
    y[0] = (NET(x[:1]).argmax() + 1) % 3
    guard = accum.Guard(NET, blobs(150), allowance=90, window=150)
    for lot in np.split(rows[:3000], 3000 // size):
        guard.add((x[lot], y[lot]))
    assert guard.accepts(NET)
    true = float((NET(x[rows]).argmax(1) == y[rows]).float().mean())
    assert guard._gate.ledger.tally["accuracy"].score == pytest.approx(100 * true, abs=6)


def hooked(model):
    model[2].register_forward_hook(lambda layer, given, output: output + 0 * model[2].bias)


def wrapped(model):
    model.forward = torch.autocast("cpu", enabled=False)(model.forward)


@pytest.mark.parametrize("tie", [hooked, wrapped])
def test_a_copy_that_still_uses_the_trainers_weights_is_never_served(tie):
    usual = accum.Guard(model := copy.deepcopy(NET), (X, Y), every=1)
    tie(model)
    tied = accum.Guard(model, (X, Y))
    assert tied.accepts(model) and tied.floor > 80
    for use in (
        lambda: tied.model,
        lambda: tied.step(model, None),
        lambda: usual.step(model, None),
    ):
        with pytest.raises(accum.InputError, match=r"still uses the original's \d\.\w+ through"):
            use()


def test_a_check_leaves_the_autocast_of_the_training_out():
    seen = []
    model = Around(NET, lambda net, x: seen.append((out := net(x)).dtype) or out)
    guard = accum.Guard(model, (X, Y), every=1)
    with torch.autocast("cpu", torch.bfloat16):
        assert guard.step(model, None) and {*seen} == {torch.float32}
        assert model(X).dtype == torch.bfloat16


def test_a_check_runs_without_gradients_as_a_server_does():
    """PyTorch's own TransformerEncoder gives other outputs for padding then."""
    seen = set()
    accum.Guard(Around(NET, lambda net, x: seen.add(torch.is_grad_enabled()) or net(x)), (X, Y))
    assert seen == {False}


@pytest.mark.parametrize("seed", range(3))
def test_a_popular_input_keeps_its_exact_weight_beside_a_far_more_popular_one(seed):
    x, y = blobs(300, seed=seed)
    rare = int((y != y[0]).nonzero()[0])
    y[rare] = 3 - y[0] - y[rare]
    rows = torch.cat([torch.arange(300), torch.zeros(30_000).long(), torch.full((20,), rare)])
    guard, own = accum.Guard(NET, (x[rows], y[rows])), y[rows] == y[rare]
    hits, size = guard._gate.ledger.tally[f"recall:{y[rare]}"]
    assert hits == int(size * (NET(x[rows]).argmax(1) == y[rows])[own].double().mean() + 1e-6)


def test_the_saved_floors_are_not_given_to_another_function_of_the_same_weights(tmp_path):
    accum.Guard(NET, (X, Y)).save(tmp_path / "guard")
    other = copy.deepcopy(NET)
    other[1] = nn.Threshold(100, 0)
    with pytest.raises(accum.InputError, match="scores under the saved floors"):
        accum.Guard.load(tmp_path / "guard", other)
