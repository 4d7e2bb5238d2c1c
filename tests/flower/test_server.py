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


def served_by_newer(
    strategy, send, first, rounds=ROUNDS, edit=lambda client, content: None, **options
):
    def reply(message):
        current = {name: array.numpy() for name, array in message.content["arrays"].items()}
        arrays, count = send(message.metadata.dst_node_id - 2, current)
        content = {"metrics": app.MetricRecord({"num-examples": count})}
        if message.metadata.message_type == "train":
            content["arrays"] = serverless._record(arrays)
            edit(message.metadata.dst_node_id - 2, content)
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
    assert accepted[1] and all(accepted[-4:]), str(accepted)


def test_a_stall_shows_in_the_metrics_with_its_cause_and_evaluation_sees_only_served_weights():
    model, seen = trained(), []
    strategy = flower.guarded(
        newer.FedAvg(fraction_evaluate=0), accum.Guard(model, EXAMPLES), model
    )
    found = rounds_of(strategy)
    wreck = first_sends(lambda sent: sent | {"2.bias": np.float32([1e4, 0, 0])})
    served_by_newer(strategy, wreck, arrays_of(model), 8, evaluate_fn=lambda _, a: seen.append(a))
    assert [metrics["guard-stalled"] for metrics in found] == [0] * 7 + [1]
    assert found[-1]["guard-stalled-on-accuracy"] == 1
    assert all(np.array_equal(a["0.bias"].numpy(), arrays_of(model)["0.bias"]) for a in seen)


def rounds_of(strategy):
    """Each round's metrics, as they come."""
    found, aggregate = [], strategy.aggregate_train

    def noted(*arguments):
        arrays, metrics = aggregate(*arguments)
        found.append(metrics)
        return arrays, metrics

    strategy.aggregate_train = noted
    return found


@pytest.mark.parametrize(
    "change",
    [
        lambda content: content["metrics"].update({"other": 1}),
        lambda content: content["metrics"].update({"num-examples": [1, 2]}),
        lambda content: content.pop("metrics"),
        lambda content: content.update(more=content["arrays"]),
        lambda content: content.update(renamed=content.pop("arrays")),
    ],
)
def test_one_reply_of_another_form_is_dropped_and_the_round_goes_on(change):
    guard, first = accum.Guard(model := trained(), EXAMPLES), arrays_of(model)
    strategy = flower.guarded(newer.FedAvg(), guard, model)
    served = served_by_newer(strategy, honest, first, edit=lambda n, sent: n or change(sent))
    np.testing.assert_allclose(served["0.bias"], first["0.bias"] + ROUNDS * 1e-3, atol=1e-5)


def test_rounds_that_fail_make_a_stall_and_no_client_can_forge_the_guards_metrics(caplog):
    guard, first = accum.Guard(model := trained(), EXAMPLES), arrays_of(model)
    found = rounds_of(strategy := flower.guarded(newer.FedAvg(), guard, model))
    served_by_newer(strategy, first_sends(lambda sent: sent, count=-30), first, 8)
    assert guard.stalled and found[-1]["guard-stalled"] and "8 models in a row" in caplog.text
    forged = {"guard-stalled-on-recall:1": 1}
    served_by_newer(strategy, honest, first, 1, lambda _, sent: sent["metrics"].update(forged))
    assert {*found[-1]} == {"guard-accepted", "guard-stalled", "guard-exhausted"}


def test_arrays_that_would_round_the_accepted_weights_are_refused():
    guard = accum.Guard(model := trained(), EXAMPLES)
    halves = {name: values.astype("float16") for name, values in arrays_of(model).items()}
    with pytest.raises(accum.InputError, match="as float16, which would round"):
        served_by_newer(flower.guarded(newer.FedAvg(), guard, model), honest, halves)


@pytest.mark.parametrize("api", APIS)
def test_with_a_path_no_client_hears_of_an_answer_that_is_not_saved(api, tmp_path):
    guard, (kind, serve) = accum.Guard(model := trained(), EXAMPLES), APIS[api]
    path, behind = tmp_path / "guard", []

    def send(client, arrays):
        behind.append(guard.checks - accum.Guard.load(path, network()).checks)
        return honest(client, arrays)

    serve(flower.guarded(kind(), guard, model, path), send, arrays_of(model))
    assert guard.checks == 1 + ROUNDS and behind == [0] * 2 * CLIENTS * ROUNDS


def test_several_accepted_rescalings_do_not_get_every_later_round_refused(tmp_path):
    model = fitted(normalised(), *blobs(seed=1))
    guard, factors = accum.Guard(model, blobs(3000)), {"1.weight": 1e6, "1.bias": 1e6}

    def send(client, arrays):
        if client == 0 and guard.checks < 4:
            by = (factors | {"3.weight": 1e-6}) if guard.checks == 1 else {}
            return arrays | {name: arrays[name] * by[name] for name in by}, 10**18
        return local_training(normalised, client, arrays)

    found = rounds_of(strategy := flower.guarded(newer.FedAvg(fraction_evaluate=0), guard, model))
    served_by_newer(strategy, send, arrays_of(model), 20)
    accepted = [metrics["guard-accepted"] for metrics in found]
    assert accepted[:4] == [1, 1, 1, 0] and all(accepted[-4:]), str(accepted)
    guard.save(tmp_path / "guard")
    first = accum.Guard.load(tmp_path / "guard", normalised())._gate.first
    assert first["1.weight"].equal(model[1].weight)


def test_a_strategy_that_gives_no_model_shows_as_stalled_and_costs_no_check(caplog):
    guard, waiting = accum.Guard(model := trained(), EXAMPLES), newer.FedAvg()
    waiting.aggregate_train = lambda *_: (None, None)
    found = rounds_of(strategy := flower.guarded(waiting, guard, model))
    served_by_newer(strategy, honest, arrays_of(model), 8)
    assert [metrics["guard-stalled"] for metrics in found] == [0] * 7 + [1]
    assert guard.checks == 1 and "no model for 8 rounds" in caplog.text
