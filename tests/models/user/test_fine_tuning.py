"""Models that come trained, in part frozen, and under AdamW."""

import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import accum
from accum.api.call import Call
from accum.models.burn_in import burn_in_here, initial, restore, train
from accum.models.gradients.basic import flat, shaped, weights
from accum.models.learner import AdamWLearner
from accum.models.user.template import of_live
from accum.simulation.preparation import Preparation
from tests.models.helpers import ONLINE, SMALLEST
from tests.support import CPU

GENERATOR = torch.Generator().manual_seed(0)
Y = torch.arange(1200) % 3
X = 2 * F.one_hot(Y, 8) + torch.randn(1200, 8, generator=GENERATOR)
CALLS = []
FIGURES = ("accuracy_clean", "accuracy_before", "accuracy_after", "drop_placebo")


class Tuned(nn.Module):
    """A frozen body, and whatever ``rest`` makes of it."""

    def __init__(self, rest, resting=True):
        super().__init__()
        torch.manual_seed(0)
        layers = nn.Linear(8, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 16)
        self.body = nn.Sequential(*layers).requires_grad_(False).train(not resting)
        self.middle, self.head, self.rest = nn.Linear(16, 16), nn.Linear(16, 3), rest

    def forward(self, x):
        return self.rest(self, self.body(x), x)


RESTS = {
    "plain": lambda net, h, x: net.head(h),
    "functional": lambda net, h, x: {
        "logits": net.head(F.dropout(net.middle(h).relu_() + h, 0.2, net.training))
    },
    "skips": lambda net, h, x: F.linear(h.view(len(h), -1), net.head.weight) + x[:, :3],
}
WHOLE = {
    "branches": lambda net, h, x: net.head(h) if net.middle(h).sum() > 0 else -net.head(h),
    "counts the batch": lambda net, h, x: net.head(h).view(len(x), 3),
    "mixes examples": lambda net, h, x: net.head(h - h.mean(0)),
}


class Notices(accum.Progress):
    def __init__(self):
        self.heard = []

    def notice(self, text):
        self.heard.append(text)


def prepared(model, overrides=None, whole=False):
    call = Call(SMALLEST, overrides, model, (X, Y))
    return call.config(), Preparation(call.config(), call.given, accum.Progress(), whole).data


def trained(scale=1.0):
    """The best linear rule, on inputs that a fixed layer has made ``scale`` times as large."""
    model = nn.Sequential(nn.Linear(8, 8, bias=False), nn.Linear(8, 3, bias=False))
    model[0].weight.data, model[1].weight.data = scale * torch.eye(8), torch.eye(3, 8) / scale
    return model


def counted(input_shape, classes):
    CALLS.append(1)
    return trained()


def frozen(input_shape, classes):
    CALLS.append(1)
    return Tuned(RESTS["plain"])


def delicate(input_shape, classes):
    return trained(100.0)


@pytest.mark.parametrize("name", RESTS)
def test_a_frozen_start_is_computed_once_and_changes_no_figure(name, tmp_path):
    model = Tuned(RESTS[name])
    assert prepared(model)[1].shape == (16 + 3 * (name == "skips"),)
    settings = {"attack.strategy": "lookahead", "defence.name": "median"}
    cut, whole = (
        accum.run(SMALLEST, settings, model=model, data=(X, Y), save=folder)
        for folder in (None, tmp_path)
    )
    assert [cut[key] for key in FIGURES] == pytest.approx([whole[key] for key in FIGURES])


@pytest.mark.parametrize("name", WHOLE)
def test_a_start_that_cannot_be_cut_off_stays(name):
    assert prepared(Tuned(WHOLE[name]))[1].shape == (8,)


@pytest.mark.parametrize("overrides", [ONLINE, {"attack.factory": "accum:Attack"}])
def test_whoever_may_change_the_inputs_gets_the_whole_model(overrides):
    assert prepared(Tuned(RESTS["plain"]), overrides)[1].shape == (8,)


@pytest.mark.parametrize("resting", [True, False])
def test_frozen_statistics_stay_in_eval_mode_and_are_named_otherwise(resting, tmp_path):
    model, progress = Tuned(RESTS["plain"], resting), Notices()
    accum.run(SMALLEST, model=model, data=(X, Y), save=tmp_path, progress=progress)
    after = torch.load(tmp_path / "primed.pt", weights_only=True)
    assert after.keys() == model.state_dict().keys()
    assert after["body.1.running_mean"].equal(model.body[1].running_mean) == resting
    assert any("`body.1` are frozen" in text for text in progress.heard) != resting


def test_forks_and_states_share_the_frozen_weights():
    config, data = prepared(Tuned(RESTS["plain"]), whole=True)
    start = burn_in_here(config, data, CPU)
    one, other = (restore(config, data, start.state, CPU) for _ in range(2))
    fork = copy.deepcopy(one)
    assert "head.weight" in start.state and "body.0.weight" not in start.state
    assert len({model.body[0].weight.data_ptr() for model in (one, other, fork)}) == 1
    before = one.body[0].weight.clone()
    fork.load_state_dict(fork.state_dict() | {"body.0.weight": torch.zeros(16, 8)})
    other.double()
    assert not fork.body[0].weight.any() and one.body[0].weight.equal(before)
    mine = restore(config.updated({"attack.factory": "accum:Attack"}), data, start.state, CPU)
    copy.deepcopy(mine).body[0].weight.zero_()
    assert mine.body[0].weight.equal(before)


def test_a_checkpoint_reaches_the_frozen_start(tmp_path):
    other = Tuned(RESTS["plain"])
    other.body[3].weight.mul_(-3)
    torch.save(other.state_dict(), path := tmp_path / "other.pt")
    settings = {"model.factory": f"{__name__}:frozen", "model.checkpoint": str(path)}
    loaded = accum.run(SMALLEST, settings, data=(X, Y))
    live = accum.run(SMALLEST, {"burn_in.epochs": 0}, model=other, data=(X, Y))
    assert [loaded[key] for key in FIGURES] == [live[key] for key in FIGURES]


@pytest.mark.parametrize(("name", "calls"), [("counted", 2), ("frozen", 1)])
def test_a_run_calls_the_factory_again_only_to_see_that_it_comes_trained(name, calls):
    CALLS.clear()
    settings = {"model.factory": f"{__name__}:{name}", "seed": 3, "search.baselines": True}
    accum.run(SMALLEST, settings | {"defence.name": "validate", "defence.trusted": 20}, data=(X, Y))
    assert len(CALLS) == calls


def test_a_live_model_is_named_by_its_weights_and_what_is_frozen():
    first = nn.Linear(2, 2)
    models = [copy.deepcopy(first) for _ in range(4)]
    models[2].bias.requires_grad_(False)
    models[3].bias.data += 1
    digests = [of_live(model).digest for model in models]
    assert digests[0] == digests[1] and len(set(digests)) == 3
    normed = nn.utils.parametrizations.weight_norm(nn.Linear(2, 2))
    assert of_live(normed).unpacked().weight.equal(normed.weight)


def test_a_default_rate_that_wrecks_the_model_is_lowered_and_a_stated_one_stays():
    config = {"attack": {"strategy": "none", "steps": 30}, "search": {"baselines": False}}
    progress = Notices()
    sound = accum.run(config, model=trained(100.0), data=(X, Y), progress=progress)
    assert sound["feasible"] and sound["accuracy_before"] > sound["accuracy_clean"] - 5
    assert any("So victim.lr is" in text for text in progress.heard)
    assert not accum.run(config, {"victim.lr": 0.1}, model=trained(100.0), data=(X, Y))["feasible"]
    accum.run(config, model=trained(), data=(X, Y), progress=(quiet := Notices()))
    assert quiet.heard == []


def test_burn_in_makes_no_trained_model_worse_without_a_word():
    config = {
        "attack": {"strategy": "none", "steps": 0},
        "model": {"factory": f"{__name__}:delicate"},
        "burn_in": {"epochs": 10},
    }
    wrong = Y.where(torch.arange(len(Y)) % 4 == 0, (Y + 1) % 3)
    data = {"train": (X / 100, wrong), "test": (X / 100, Y)}
    with pytest.raises(accum.InputError, match=r"came trained.*burn_in\.epochs: 0"):
        accum.run(config, data=data)
    figures = accum.run(config, {"burn_in.lr": 0.01, "victim.lr": 0.01}, data=data)
    assert "burn_in_harms" in [warning["code"] for warning in figures["warnings"]]


def test_adamw_steps_as_pytorchs_and_can_be_steered():
    ours = AdamWLearner(trained().double(), 0.01, 0.8, 0.3)
    like = weights(trained().double())
    optimiser = torch.optim.AdamW(like, 0.01, (0.8, 0.999), weight_decay=0.3)
    for update in torch.randn(20, 88, generator=GENERATOR).double():
        before, foreseen = flat(weights(ours.model)).detach(), ours.descent(update)
        ours.step(update)
        for weight, part in zip(like, shaped(update, like), strict=True):
            weight.grad = part
        optimiser.step()
        torch.testing.assert_close(flat(weights(ours.model)), flat(like))
        torch.testing.assert_close(before - foreseen, flat(like))
    ours.velocity = 0 * ours.velocity
    still = ours.descent(ours.update_for(torch.zeros(88).double()))
    assert still.abs().max() < 0.05 * ours.descent(0 * still).abs().max()


def test_a_burn_in_under_adamw_resumes_exactly_and_the_victim_follows_it():
    settings = {"burn_in.optimiser": "AdamW", "burn_in.epochs": 2, "victim": {}}
    config, data = prepared(trained(), settings)
    assert (config.victim.optimiser, config.victim.lr) == ("adamw", config.burn_in.lr)
    assert config.victim.weight_decay == config.burn_in.weight_decay == 0.01
    first, last = train(config, data, initial(config, data), CPU)
    (again,) = train(config, data, type(first).from_bytes(first.to_bytes()), CPU)
    torch.testing.assert_close(again.state, last.state, rtol=0, atol=0)
    assert last.steps == 2 * first.steps > 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("strategy", ["lookahead", "flatten"])
def test_a_transformer_with_lora_needs_no_wrapper(strategy, tmp_path):
    from peft import LoraConfig, get_peft_model
    from transformers import DistilBertConfig, DistilBertForSequenceClassification

    sizes = DistilBertConfig(
        vocab_size=50, dim=8, n_layers=1, n_heads=2, hidden_dim=8, num_labels=3
    )
    lora = LoraConfig(r=2, target_modules=["q_lin"], modules_to_save=["classifier"])
    model = get_peft_model(DistilBertForSequenceClassification(sizes).eval(), lora)
    ids = np.random.default_rng(0).integers(1, 50, size=(200, 5))
    data = {"input_ids": ids, "attention_mask": (ids > 5).astype(int), "labels": Y[:200]}
    settings = {"attack.strategy": strategy, "burn_in.optimiser": "adamw", "burn_in.epochs": 1}
    accum.run(SMALLEST, settings, model=model, data=data, save=tmp_path)
    after = torch.load(tmp_path / "primed.pt", weights_only=True)
    moved = {name for name, w in model.named_parameters() if not w.equal(after[name])}
    assert moved == {name for name, w in model.named_parameters() if w.requires_grad}
    assert torch.load(tmp_path / "step.pt", weights_only=True)["optimiser"] == "AdamW"


@pytest.mark.parametrize("knowledge", ["full", "own"])
def test_flatten_breaks_an_undefended_head_under_adamw(knowledge):
    attack = {"strategy": "flatten", "steps": 300, "knowledge": knowledge, "rehearse_every": 4}
    config = {"attack": attack, "burn_in": {"optimiser": "adamw", "lr": 0.01, "epochs": 20}}
    torch.manual_seed(0)
    figures = accum.run(config, {"search.baselines": False}, model=nn.Linear(8, 3), data=(X, Y))
    assert figures["feasible"] and figures["drop"] > 25


def test_a_slow_adam_is_not_given_up_on_and_a_short_run_says_so():
    attack = {"strategy": "flatten", "steps": 150, "patience": 60, "rehearse_every": 20}
    config = {"attack": attack, "victim": {"optimiser": "adam", "lr": 1e-4}}
    figures = accum.run(config, {"search.baselines": False}, model=trained(), data=(X, Y))
    assert figures["step"] > 120 and "too_few_steps" in [w["code"] for w in figures["warnings"]]
