"""One round of a strategy, with no server and no clients."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
from flwr.app import (
    Array,
    ArrayRecord,
    ConfigRecord,
    Message,
    MessageType,
    MetricRecord,
    RecordDict,
)
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server.strategy import Strategy as OlderStrategy
from flwr.serverapp.strategy import Strategy
from flwr.supercore.task_identity import TaskIdentity

from accum.errors import InputError
from accum.flower.strategies import AnyStrategy, nested

Weights = dict[str, np.ndarray]
FIRST_NODE = 2  # Flower keeps the ids below for itself
MOST_POLLS = 4
IDS = ("_task_id", "_run_id", "_node_id")


def aggregated(
    strategy: AnyStrategy, server_round: int, current: Weights, sent: Mapping[int, Weights]
) -> Weights | None:
    """The strategy's new weights. ``sent`` has each client's, by its number.

    The round is configured, since some strategies note the weights there. Whom they sample is
    ignored: the simulation has already drawn the clients.
    """
    nodes = _Nodes(strategy, list(sent))
    with _as_on_a_server():
        if isinstance(strategy, Strategy):
            return _trained(strategy, server_round, current, sent, nodes)
        return _fitted(strategy, server_round, current, sent, nodes)


class _Nodes:
    """Stands for the grid and for the older client manager, as far as sampling needs them."""

    def __init__(self, strategy: AnyStrategy, senders: list[int]) -> None:
        least = (
            _setting(strategy, "min_available_nodes", 0),
            _setting(strategy, "min_train_nodes", 0),
        )
        idle = range(max(senders) + 1, max(senders) + 1 + max(least) - len(senders))
        self.ids, self.polls = [FIRST_NODE + sender for sender in (*senders, *idle)], 0

    def get_node_ids(self) -> list[int]:
        self.polls += 1
        if self.polls > MOST_POLLS:  # or it would wait for ever
            raise InputError(
                f"the strategy waits for more than {len(self.ids)} nodes; raise federation.sampled"
            )
        return self.ids

    def all(self) -> dict[str, Any]:
        return {str(node): _proxy(node) for node in self.ids}

    def num_available(self) -> int:
        return len(self.ids)

    def wait_for(self, *args: Any, **kwargs: Any) -> bool:
        return True

    def sample(self, num_clients: int, *args: Any, **kwargs: Any) -> list[Any]:
        return list(self.all().values())[:num_clients]


def _trained(
    strategy: Strategy, server_round: int, current: Weights, sent: Mapping[int, Weights], grid: Any
) -> Weights | None:
    list(strategy.configure_train(server_round, _record(current), ConfigRecord(), grid))
    arrays_key = _setting(strategy, "arrayrecord_key", "arrays")
    weight_key = _setting(strategy, "weighted_by_key", "num-examples")
    replies = [
        Message(
            RecordDict({arrays_key: _record(own), "metrics": MetricRecord({weight_key: 1})}),
            reply_to=Message(RecordDict(), FIRST_NODE + sender, MessageType.TRAIN),
        )
        for sender, own in sent.items()
    ]
    arrays, _ = strategy.aggregate_train(server_round, replies)
    return None if arrays is None else {name: arrays[name].numpy() for name in current}


def _fitted(
    strategy: OlderStrategy,
    server_round: int,
    current: Weights,
    sent: Mapping[int, Weights],
    manager: Any,
) -> Weights | None:
    strategy.configure_fit(server_round, ndarrays_to_parameters([*current.values()]), manager)
    results = [
        (
            _proxy(FIRST_NODE + sender),
            FitRes(Status(Code.OK, ""), ndarrays_to_parameters([*own.values()]), 1, {}),
        )
        for sender, own in sent.items()
    ]
    parameters, _ = strategy.aggregate_fit(server_round, results, [])
    if parameters is None:
        return None
    return dict(zip(current, parameters_to_ndarrays(parameters), strict=True))


def _record(weights: Weights) -> ArrayRecord:
    return ArrayRecord({name: Array(values) for name, values in weights.items()})


def _proxy(node: int) -> Any:
    return SimpleNamespace(cid=str(node), node_id=node, properties={})


def _setting(strategy: AnyStrategy, name: str, default: Any) -> Any:
    return next((getattr(each, name) for each in nested(strategy) if hasattr(each, name)), default)


@contextmanager
def _as_on_a_server() -> Iterator[None]:
    """Flower makes no message outside a task, and would log several lines in each rehearsal."""
    logger = logging.getLogger("flwr")
    level, ids = logger.level, {name: getattr(TaskIdentity, name) for name in IDS}
    logger.setLevel(logging.ERROR)
    for name in IDS:
        setattr(TaskIdentity, name, 1)
    try:
        yield
    finally:
        logger.setLevel(level)
        for name, value in ids.items():
            setattr(TaskIdentity, name, value)
