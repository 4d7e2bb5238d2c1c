"""Against the real Flower, with no server."""

import importlib
import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import accum
from accum.defences.base import Round
from accum.defences.chain import Chain
from accum.models.gradients.basic import flat
from accum.models.learner import Learner
from tests.rounds import BLANK, aggregated, chain_of
from tests.support import CPU, TINY

flower = pytest.importorskip("accum.flower", exc_type=ImportError)
serverless = importlib.import_module("accum.flower.serverless")
app, common, older, newer = (
    importlib.import_module(f"flwr.{name}")
    for name in ("app", "common", "server.strategy", "serverapp.strategy")
)

Y = torch.arange(400) % 2
X = torch.stack([2.0 * Y - 1, torch.zeros(400)], 1)


def network():
    model = nn.Linear(2, 1).double()
    model.load_state_dict({"weight": torch.tensor([[1.0, 0.0]]), "bias": torch.zeros(1)})
    return model


def as_defence(make, model, momentum=0.0):
    kind = type("Mine", (flower.StrategyDefence,), {"strategy": lambda self, first: make(first)})
    return Chain(
        (kind(accum.Context(None, Learner(model, 0.1, momentum), None, BLANK, None, 2, CPU)),)
    )


def update_of(chain, model, rows):
    return chain.aggregate(rows, Round(0, list(range(len(rows))), lambda: model, None))[0]


def packed(arrays):
    return common.ndarrays_to_parameters(list(arrays))


class Median(flower.StrategyDefence):
    def strategy(self, initial):
        return newer.FedMedian()


@pytest.mark.parametrize(
    ("ours", "make"),
    [
        ("none", lambda _: newer.FedAvg(min_available_nodes=100, weighted_by_key="size")),
        ("none", lambda _: older.FedAvg(min_available_clients=100)),
        ("median", lambda _: newer.FedMedian()),
        ("median", lambda _: older.FedMedian()),
        ("trimmed-mean", lambda _: newer.FedTrimmedAvg(beta=0.2)),
        ("trimmed-mean", lambda _: older.FedTrimmedAvg(beta=0.2)),
        ("multi-krum", lambda _: newer.MultiKrum(num_malicious_nodes=2, num_nodes_to_select=8)),
        ("multi-krum", lambda _: older.Krum(num_malicious_clients=2, num_clients_to_keep=8)),
    ],
)
def test_a_strategy_gives_the_update_of_our_own_rule(ours, make):
    rows, model = torch.randn(10, 3, generator=torch.Generator().manual_seed(0)), network()
    expected = aggregated(chain_of(ours), rows)
    torch.testing.assert_close(update_of(as_defence(make, model), model, rows), expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda _: newer.FedAvgM(server_momentum=0.5),
        lambda first: older.FedAvgM(server_momentum=0.5, initial_parameters=packed(first)),
    ],
)
def test_a_strategys_momentum_is_its_state_which_forks_leave_alone(make):
    learner, ones, found = Learner(network(), 0.1, 0.0), torch.ones(4, 3).double(), []
    chain = as_defence(make, learner.model)
    for _ in range(3):
        update_of(chain.fork(), learner.model, 9 * ones)
        learner.step(update := update_of(chain, learner.model, ones))
        found.append(float(update[0]))
    assert found == pytest.approx([1, 1.5, 1.75])
    with pytest.raises(accum.InputError, match=r"set burn_in\.momentum"):
        as_defence(make, network(), momentum=0.9)


def test_a_strategys_noise_follows_the_rounds_seed():
    def noisy(seed):
        torch.manual_seed(seed)
        private = newer.DifferentialPrivacyServerSideFixedClipping(newer.FedAvg(), 1.0, 1.0, 4)
        return update_of(as_defence(lambda _: private, network()), network(), torch.ones(4, 3))

    assert noisy(0).equal(noisy(0)) and not noisy(0).equal(noisy(1))


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda _: newer.FedAvg, "expected an instance"),
        (lambda _: newer.QFedAvg(0.1), "the strategy of Mine failed"),
    ],
)
def test_a_strategy_that_cannot_run_is_explained(make, said):
    with pytest.raises(accum.InputError, match=said):
        update_of(as_defence(make, network()), network(), torch.ones(4, 3))


def test_an_attack_meets_flowers_median_as_it_meets_ours(monkeypatch):
    monkeypatch.setattr("accum.defences.registry.resolve", lambda spec, key: Median)
    brief = {"attack.steps": 2, "search.baselines": False}
    ours, theirs = (accum.run(TINY, brief | {"defence.name": n}) for n in ("median", "mine:Median"))
    for name in ("accuracy_before", "accuracy_after"):
        assert theirs[name] == ours[name]


STEPS = {"good": [[0.0, 0.3]], "bad": [[-50.0, -7.0]]}
FIRST = [value.numpy() for value in network().state_dict().values()]


class Grid:
    """Two clients, which add the next of the named steps to the weights."""

    def __init__(self, steps):
        self.steps = iter(steps)

    def get_node_ids(self):
        return [2, 3]

    def send_and_receive(self, messages, timeout):
        messages = list(messages)
        step = STEPS[next(self.steps)] if messages else None
        return [app.Message(self.reply(m.content["arrays"], step), reply_to=m) for m in messages]

    def reply(self, arrays, step):
        new = {"bias": arrays["bias"], "weight": app.Array(arrays["weight"].numpy() + step)}
        new = {name: new[name] for name in arrays}
        metrics = app.MetricRecord({"num-examples": 1})
        return app.RecordDict({"arrays": app.ArrayRecord(new), "metrics": metrics})


def trained(strategy, steps):
    """The last weights and each round's metrics, from Flower's own loop in the newer API."""
    if isinstance(strategy, newer.Strategy):
        with serverless._as_on_a_server():
            result = strategy.start(
                Grid(steps), app.ArrayRecord(network().state_dict()), len(steps)
            )
        return result.arrays["weight"].numpy(), list(result.train_metrics_clientapp.values())
    manager = SimpleNamespace(num_available=lambda: 2, sample=lambda **_: [])
    (weight, bias), found = FIRST, []
    for number, step in enumerate(steps, 1):
        strategy.configure_fit(number, packed([weight, bias]), manager)
        reply = common.FitRes(None, packed([weight + STEPS[step], bias]), 1, {})
        parameters, metrics = strategy.aggregate_fit(number, [(None, reply)], [])
        weight, bias = common.parameters_to_ndarrays(parameters) if parameters else (weight, bias)
        found.append(metrics)
    return weight, found


def with_momentum():
    return newer.FedAvgM(server_momentum=0.9, fraction_evaluate=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: newer.FedAvg(fraction_evaluate=0),
        with_momentum,
        lambda: newer.FedYogi(eta=2.0, fraction_evaluate=0),
        lambda: newer.DifferentialPrivacyServerSideFixedClipping(with_momentum(), 0.0, 100.0, 2),
        lambda: older.FedAvg(),
        lambda: older.FedAvgM(server_momentum=0.9, initial_parameters=packed(FIRST)),
        lambda: older.FedYogi(eta=10.0, beta_1=0.0, initial_parameters=packed(FIRST)),
    ],
)
def test_a_refused_round_leaves_no_trace_in_the_strategy(make):
    model, steps = network(), ["bad", "good", "bad", "good"]
    guard = accum.Guard(model, (X, Y))
    weight, metrics = trained(flower.guarded(make(), guard, model), steps)
    np.testing.assert_allclose(weight, trained(make(), ["good", "good"])[0])
    assert [m["guard-accepted"] for m in metrics] == [0, 1, 0, 1]
    assert (guard.checks, guard.refusals) == (5, 2)
    assert flat(list(model.parameters())).tolist() == [1, 0, 0]


def test_arrays_that_fit_no_model_are_refused_from_clients_and_explained_from_the_server():
    model, manager = network(), SimpleNamespace(num_available=lambda: 2, sample=lambda **_: [])
    strategy = flower.guarded(older.FedAvg(), accum.Guard(model, (X, Y)), model)
    strategy.configure_fit(1, packed(FIRST), manager)
    reply = common.FitRes(None, packed([np.ones(7)]), 1, {})
    assert strategy.aggregate_fit(1, [(None, reply)], [])[0] is None
    with pytest.raises(accum.InputError, match="neither by their names nor by their order"):
        strategy.configure_fit(2, packed([np.ones(7)]), manager)


def test_telemetry_is_off_and_a_missing_flower_is_explained(monkeypatch):
    assert os.environ["FLWR_TELEMETRY_ENABLED"] == "0"
    assert sys.modules["flwr.supercore.telemetry"].FLWR_TELEMETRY_ENABLED == "0"
    monkeypatch.setitem(sys.modules, "flwr", None)
    monkeypatch.delitem(sys.modules, "accum.flower")
    with pytest.raises(ImportError, match=r"pip install 'accum\[flower\]'"):
        importlib.import_module("accum.flower")
