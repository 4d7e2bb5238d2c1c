"""``Guard.step``: the trainer runs ahead of the served model."""

import logging
import threading
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import accum
from accum.defences.guard import standalone
from benchmarks.guard_loop import relabelled
from tests.blobs import blobs, fitted, trained

X, Y = EXAMPLES = blobs()
BATCH = blobs(100, seed=2)


def train(model, optimiser, x=BATCH[0], y=BATCH[1]):
    def loss():
        optimiser.zero_grad()
        (found := F.cross_entropy(model(x), y)).backward()
        return found

    optimiser.step(loss)


@torch.no_grad()
def wreck(model):
    model[-1].bias[0] = 1e4


def weights(model):
    return {name: tensor.clone() for name, tensor in model.state_dict().items()}


def test_it_serves_the_mean_of_the_weights_and_buffers_since_the_last_check():
    model = fitted(nn.Sequential(nn.BatchNorm1d(8), *trained()), *blobs(seed=1))
    model.register_buffer("mask", torch.tensor([0, -torch.inf]))
    guard, optimiser = (
        accum.Guard(model, EXAMPLES, every=3),
        torch.optim.SGD(model.parameters(), 0.1),
    )
    for _ in range(2):
        served, kept, seen = guard.model, weights(guard.model), []
        for step in range(3):
            train(model, optimiser)
            seen.append(weights(model))
            assert guard.step(model, optimiser) is (step == 2)
        mean = {
            k: sum(w[k] for w in seen) / 3 if v.is_floating_point() else v
            for k, v in seen[-1].items()
        }
        torch.testing.assert_close(weights(guard.model), mean)
        torch.testing.assert_close(weights(served), kept, rtol=0, atol=0)
        torch.testing.assert_close(weights(model), seen[-1], rtol=0, atol=0)
        assert model.training and not guard.model.training


def test_half_precision_is_averaged_in_full():
    model = trained().bfloat16()
    guard = accum.Guard(model, EXAMPLES, every=2000)
    for step in range(2000):
        model[-1].bias.data.fill_(step >= 1000)
        guard.step(model, None)
    assert guard.model[-1].bias.tolist() == [0.5] * 3


def test_the_trainer_goes_back_after_ever_longer_runs_of_refusals_and_the_owner_is_told(caplog):
    guard, back = accum.Guard(model := trained(), EXAMPLES, every=1), []
    for step in range(1, 37):
        wreck(model)
        guard.step(model, None)
        back += [step] * model[-1].bias.equal(guard.model[-1].bias)
        assert guard.stalled is (step >= 8) and guard.cause == "accuracy"
    assert back == [4, 12, 16, 32, 36]
    told = [
        r.message for r in caplog.records if (r.name, r.levelno) == ("accum.guard", logging.WARNING)
    ]
    assert [message.split(",")[0] for message in told] == [
        f"The guard has refused {count} models in a row" for count in (8, 16, 32)
    ]
    assert guard.step(model, None) and not (guard.stalled or guard.cause)


OPTIMISERS = (
    "SGD",
    "Adam",
    "AdamW",
    "Adagrad",
    "Adadelta",
    "Adafactor",
    "ASGD",
    "LBFGS",
    "NAdam",
    "RMSprop",
    "Rprop",
)


@pytest.mark.parametrize("name", OPTIMISERS)
def test_after_divergence_any_optimiser_starts_anew_and_keeps_its_schedule(name):
    model, fresh = trained(), trained()
    optimiser, new = (
        getattr(torch.optim, name)(m.parameters(), lr) for m, lr in ((model, 0.02), (fresh, 0.01))
    )
    scheduler = torch.optim.lr_scheduler.MultiStepLR(optimiser, [1], 0.5)
    guard = accum.Guard(model, EXAMPLES, every=1)
    train(model, optimiser, torch.nan * BATCH[0])
    model[0].bias.data.fill_(torch.nan)
    scheduler.step()
    assert guard.step(model, optimiser) and guard.refusals == 1
    train(model, optimiser)
    train(fresh, new)
    torch.testing.assert_close(weights(model), weights(fresh))


def test_by_default_checks_and_saves_take_a_sixteenth_of_the_time(monkeypatch, tmp_path):
    clock = SimpleNamespace(now=0.0)

    def taking(seconds, work):
        def timed(*arguments):
            clock.now += seconds
            return work(*arguments)

        return timed

    monkeypatch.setattr(standalone, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(standalone.passes, "tally", taking(3, standalone.passes.tally))
    monkeypatch.setattr(standalone.states, "write", taking(2, standalone.states.write))
    for seconds, expected in ((1, [48, 128, 208]), (100, [*range(25, 226, 25)])):
        guard, checked = accum.Guard(model := trained(), EXAMPLES), []
        for step in range(1, 226):
            clock.now += seconds
            if guard.step(model, None):
                guard.save(tmp_path / "guard")
                checked.append(step)
        assert checked == expected


def fine_tuned():
    (model := trained())[0].requires_grad_(False)
    return model, accum.Guard(model, EXAMPLES, every=1)


def test_frozen_weights_are_shared_and_loading_them_again_is_no_change():
    model, guard = fine_tuned()
    model.load_state_dict(weights(model))
    assert guard.model[0].weight.data_ptr() == model[0].weight.data_ptr() and guard.checks == 1
    guard.step(model, None)
    assert guard.model[0].weight.data_ptr() == model[0].weight.data_ptr()
    assert guard.model[2].weight.data_ptr() != model[2].weight.data_ptr()


@pytest.mark.parametrize("told", [True, False])
def test_unfreezing_never_serves_weights_that_were_not_checked(told):
    model, guard = fine_tuned()
    first = model.requires_grad_(True)[0].weight.clone()
    if told:
        guard.step(model, None)
    with torch.no_grad():
        model[0].weight.neg_()
    if told:
        assert guard.model[0].weight.equal(first)
    else:
        with pytest.raises(accum.InputError, match=r"frozen weights .* have changed"):
            guard.step(model, None)


def test_a_model_whose_weights_all_ask_for_no_gradient_is_copied_whole():
    guard = accum.Guard(model := trained().requires_grad_(False), EXAMPLES)
    wreck(model)
    assert guard.model[-1].bias[0] < 10 and guard.checks == 1


def test_a_model_with_no_copy_can_be_checked_but_not_served():
    (model := trained()).lock = threading.Lock()
    guard = accum.Guard(model, EXAMPLES)
    assert guard.accepts(model)
    with pytest.raises(accum.InputError, match=r"copy\.deepcopy fails"):
        guard.step(model, None)


def test_weights_that_make_the_model_unreadable_are_refused_and_end_no_training(caplog):
    class Gated(nn.Module):
        def __init__(self):
            super().__init__()
            self.net, self.gate = trained(), nn.Parameter(torch.zeros(()))

        def forward(self, x):
            return self.net(x + self.gate * x.mean(0))

    guard = accum.Guard(model := Gated(), EXAMPLES, every=1)
    model.gate.data.fill_(5)
    assert guard.step(model, None) and guard.refusals == 1
    assert "depends on the others in the batch" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("label", [0, 1])
def test_relabelling_a_class_takes_little_and_learning_goes_on_afterwards(label):
    run, plain = (relabelled(0, label, guarded, attacked=600) for guarded in (True, False))
    assert (run.before - run.lowest).max() < 25 < 60 < (plain.before - plain.lowest).max()
    assert run.refusals > 8 and run.recovery and (run.before - run.end).max() < 8


def test_a_write_to_frozen_weights_that_pytorch_does_not_count_is_found_at_the_check():
    model, guard = fine_tuned()
    model[0].weight.data.copy_(model[0].weight.flip(0).clone())
    with pytest.raises(accum.InputError, match=r"frozen weights .* have changed"):
        guard.step(model, None)


def test_infinite_weights_are_refused_even_if_the_outputs_are_finite():
    guard = accum.Guard(model := trained(), EXAMPLES, 50, every=1)
    model[0].bias.data[0] = -torch.inf
    assert model(X).isfinite().all()
    assert guard.step(model, None) and guard.refusals == 1 and model[0].bias.isfinite().all()


def test_an_embedding_that_rescales_its_rows_does_not_show_which_were_looked_up():
    model = nn.Sequential(nn.Embedding(3000, 2, max_norm=4), nn.Flatten())
    model[0].weight.data = 9 * F.one_hot(torch.arange(3000) % 2).float() - 2
    first, tokens = model[0].weight.clone(), torch.arange(1000)
    guard = accum.Guard(model, (tokens[:, None], tokens % 2))
    assert guard.accepts(model) and guard.model[0].weight.equal(first)


def test_whoever_gates_releases_can_still_take_back_a_change_of_frozen_weights():
    model, guard = fine_tuned()
    before = weights(model)
    model[0].weight.data.neg_()
    assert not guard.accepts(model)
    model.load_state_dict(before)
    assert guard.model[0].weight.equal(before["0.weight"]) and guard.checks == 2
