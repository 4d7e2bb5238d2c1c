"""A guarded strategy in Flower's own server loops, with clients that send anything."""

import functools
import importlib
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import accum
from tests.blobs import blobs, fitted, network, trained

flower = pytest.importorskip("accum.flower", exc_type=ImportError)
serverless = importlib.import_module("accum.flower.serverless")
app, common, server, older, newer = (
    importlib.import_module(f"flwr.{name}")
    for name in ("app", "common", "server", "server.strategy", "serverapp.strategy")
)
EXAMPLES, CLIENTS, ROUNDS = blobs(), 4, 3
FINE = common.Status(common.Code.OK, "")


def arrays_of(model):
    return {name: tensor.numpy().copy() for name, tensor in model.state_dict().items()}


def honest(client, arrays):
    return {name: values + 1e-3 for name, values in arrays.items()}, 10


def first_sends(change, count=10):
    return lambda client, arrays: honest(client, arrays) if client else (change(arrays), count)


def packed(arrays):
    return common.ndarrays_to_parameters([*arrays.values()])


def served_by_older(strategy, send, first, rounds=ROUNDS):
    class Client(server.client_proxy.ClientProxy):
        get_properties = reconnect = None

        def get_parameters(self, ins, timeout, group_id):
            return common.GetParametersRes(FINE, packed(arrays_of(network())))

        def fit(self, ins, timeout, group_id):
            current = dict(zip(first, common.parameters_to_ndarrays(ins.parameters), strict=True))
            arrays, count = send(int(self.cid), current)
            return common.FitRes(FINE, packed(arrays), count, {})

        def evaluate(self, ins, timeout, group_id):
            return common.EvaluateRes(FINE, 0.1, send(int(self.cid), first)[1], {})

    clients = server.SimpleClientManager()
    for number in range(CLIENTS):
        clients.register(Client(str(number)))
    (loop := server.Server(client_manager=clients, strategy=strategy)).fit(rounds, None)
    return dict(zip(first, common.parameters_to_ndarrays(loop.parameters), strict=True))


def served_by_newer(strategy, send, first, rounds=ROUNDS, **options):
    def reply(message):
        current = {name: array.numpy() for name, array in message.content["arrays"].items()}
        arrays, count = send(message.metadata.dst_node_id - 2, current)
        content = {"metrics": app.MetricRecord({"num-examples": count})}
        if message.metadata.message_type == "train":
            content["arrays"] = serverless._record(arrays)
        return app.Message(app.RecordDict(content), reply_to=message)

    grid = SimpleNamespace(
        get_node_ids=lambda: range(2, 2 + CLIENTS),
        send_and_receive=lambda messages, timeout: [*map(reply, messages)],
    )
    with serverless._as_on_a_server():
        result = strategy.start(grid, serverless._record(first), rounds, **options)
    return {name: array.numpy() for name, array in result.arrays.items()}


APIS = {"older": (older.FedAvg, served_by_older), "newer": (newer.FedAvg, served_by_newer)}


@pytest.mark.parametrize("api", APIS)
@pytest.mark.parametrize(
    ("send", "learnt"),
    [
        (honest, ROUNDS),
        (first_sends(lambda sent: {name: values[:2] for name, values in sent.items()}), ROUNDS),
        (first_sends(lambda sent: dict(list(sent.items())[:1])), ROUNDS),
        (first_sends(lambda sent: {name: v.astype(str) for name, v in sent.items()}), ROUNDS),
        (first_sends(lambda sent: {name: np.nan * values for name, values in sent.items()}), 0),
        (first_sends(lambda sent: sent, count=-30), 0),
        (lambda client, sent: (sent, 0), 0),
    ],
    ids=["honest", "shapes", "keys", "text", "nan", "a negative count", "no examples"],
)
def test_no_reply_stops_the_server_or_reaches_it_unchecked(api, send, learnt):
    (kind, serve), first = APIS[api], arrays_of(model := trained())
    served = serve(flower.guarded(kind(), accum.Guard(model, EXAMPLES), model), send, first)
    for name, values in first.items():
        np.testing.assert_allclose(served[name], values + learnt * 1e-3, atol=1e-5)


def test_first_weights_that_the_guard_refuses_are_never_served():
    model, seen, other = trained(), [], arrays_of(network())
    guard = accum.Guard(model, EXAMPLES)
    starts = older.FedAvg(initial_parameters=packed(other), evaluate_fn=lambda *a: seen.append(a))
    with pytest.raises(accum.InputError, match="refuses the weights from which the server starts"):
        served_by_older(flower.guarded(starts, guard, model), honest, other)
    with pytest.raises(accum.InputError, match="refuses the weights"):
        strategy = flower.guarded(newer.FedAvg(), guard, model)
        served_by_newer(strategy, honest, other, evaluate_fn=lambda *a: seen.append(a))
    assert not seen and guard.refusals == 2


class Log:
    def __init__(self):
        self.lock, self.lines = threading.Lock(), []


class Keeping(older.FedAvg):
    """It holds a network and a log, as strategies that save their model do."""

    def aggregate_fit(self, *arguments):
        parameters, metrics = super().aggregate_fit(*arguments)
        arrays = map(torch.tensor, common.parameters_to_ndarrays(parameters))
        self.net.load_state_dict(dict(zip(self.net.state_dict(), arrays, strict=True)))
        self.history.append(parameters)
        self.log.lines.append("aggregated")
        return parameters, metrics


def test_a_refusal_leaves_the_user_its_own_objects_as_they_were():
    model, seen, history, log = trained(), [], [], Log()
    guard, first = accum.Guard(model, EXAMPLES), arrays_of(model)
    note = functools.partial(lambda *_, guard: seen.append(guard.checks), guard=guard)
    strategy = Keeping(evaluate_fn=note)
    vars(strategy).update(net=model, guard=guard, history=history, log=log)
    wreck = first_sends(lambda sent: {name: np.nan * values for name, values in sent.items()})
    served_by_older(flower.guarded(strategy, guard, model), wreck, first)
    assert seen == [1, 2, 3, 4] and guard.refusals == ROUNDS
    assert strategy.net is model and strategy.history is history and not history
    assert all(np.array_equal(arrays_of(model)[name], first[name]) for name in first)
    assert log.lines == ["aggregated"] * ROUNDS


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_model_with_weight_norm_is_guarded():
    model = trained()
    nn.utils.weight_norm(model[0])
    model(EXAMPLES[0])
    guard, first = accum.Guard(model, EXAMPLES), arrays_of(model)
    served_by_newer(flower.guarded(newer.FedAvg(), guard, model), honest, first)
    assert (guard.checks, guard.refusals) == (1 + ROUNDS, 0)


def local_training(make, client, arrays):
    model = make()
    model.load_state_dict({name: torch.tensor(values) for name, values in arrays.items()})
    optimiser, (x, y) = torch.optim.SGD(model.parameters(), 0.05), blobs(50, seed=client + 2)
    nn.functional.cross_entropy(model(x), y).backward()
    optimiser.step()
    return arrays_of(model), 50


def normalised():
    first, *others = network()
    return nn.Sequential(first, nn.BatchNorm1d(16), *others)


@pytest.mark.parametrize("api", APIS)
@pytest.mark.parametrize(
    "factors",
    [
        {"0.weight": 0.01, "0.bias": 0.01, "1.running_mean": 0.01, "1.running_var": 1e-4},
        {"1.weight": 1e4, "1.bias": 1e4, "3.weight": 1e-4},
    ],
)
def test_one_reply_with_rescaled_weights_does_not_get_every_later_round_refused(api, factors):
    model, (kind, serve) = fitted(normalised(), *blobs(seed=1)), APIS[api]
    guard, accepted = accum.Guard(model, blobs(3000)), []

    def send(client, arrays):
        if client == 0 and guard.checks == 2:
            return arrays | {
                name: arrays[name] * factor for name, factor in factors.items()
            }, 10**12
        if client == 0:
            accepted.append(not guard.cause)
        return local_training(normalised, client, arrays)

    serve(flower.guarded(kind(fraction_evaluate=0), guard, model), send, arrays_of(model), 12)
    assert accepted[1] and all(accepted[-4:]), accepted


def test_a_stall_shows_in_the_metrics_with_its_cause_and_evaluation_sees_only_served_weights():
    model, seen = trained(), []
    strategy = flower.guarded(
        newer.FedAvg(fraction_evaluate=0), accum.Guard(model, EXAMPLES), model
    )
    found, aggregate = [], strategy.aggregate_train
    strategy.aggregate_train = lambda *a: found.append(result := aggregate(*a)) or result
    wreck = first_sends(lambda sent: sent | {"2.bias": np.float32([1e4, 0, 0])})
    served_by_newer(strategy, wreck, arrays_of(model), 8, evaluate_fn=lambda _, a: seen.append(a))
    assert [metrics["guard-stalled"] for _, metrics in found] == [0] * 7 + [1]
    assert found[-1][1]["guard-stalled-on-accuracy"] == 1
    assert all(np.array_equal(a["0.bias"].numpy(), arrays_of(model)["0.bias"]) for a in seen)
