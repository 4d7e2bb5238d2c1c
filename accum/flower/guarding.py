"""A strategy whose every model must pass a guard."""

import os
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any, overload

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import Parameters, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server.strategy import Strategy as OlderStrategy
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy
from torch import nn

from accum.defences.guard.standalone import Guard
from accum.errors import InputError
from accum.flower.judge import Arrays, Judge, surviving
from accum.flower.strategies import AnyStrategy, checked

File = str | os.PathLike[str] | None


@overload
def guarded(strategy: Strategy, guard: Guard, model: nn.Module, path: File = None) -> Strategy: ...
@overload
def guarded(
    strategy: OlderStrategy, guard: Guard, model: nn.Module, path: File = None
) -> OlderStrategy: ...
def guarded(
    strategy: AnyStrategy, guard: Guard, model: nn.Module, path: File = None
) -> AnyStrategy:
    """Wrap a strategy, so that the server has only weights that the guard has accepted.

    The clients train ahead of those, as a model does under ``Guard.step``, and each round is a
    check unless the guard has an ``every``. A refusal puts the strategy's own state back, such as
    its momentum. Each round's metrics gain ``guard-accepted``, ``guard-stalled`` and
    ``guard-exhausted``, as 0 or 1, and never a floor.

    Args:
        strategy: Of either of Flower's APIs. The result is of the same one.
        guard: Made on the model from which the training starts.
        model: The network that the arrays belong to. They are tried in a copy of it. An older
            strategy with no ``initial_parameters`` starts from its state dict.
        path: Where the guard is saved after each check, before any client learns of the answer.

    Example:
        >>> strategy = accum.flower.guarded(FedAvg(), accum.Guard(model, (x, y)), model)
        >>> strategy.start(grid, ArrayRecord(model.state_dict()), num_rounds=100)
    """
    if not (isinstance(guard, Guard) and isinstance(model, nn.Module)):
        raise InputError("guarded takes a strategy, an accum.Guard and a torch.nn.Module")
    judge = Judge(guard, model, strategy := checked(strategy), Path(path) if path else None)
    if isinstance(strategy, Strategy):
        return GuardedStrategy(strategy, judge)
    return GuardedOlderStrategy(strategy, judge)


class GuardedStrategy(Strategy):
    def __init__(self, strategy: Strategy, judge: Judge) -> None:
        self.strategy, self._judge = strategy, judge

    def start(self, grid: Grid, initial_arrays: ArrayRecord, *args: Any, **kwargs: Any) -> Result:
        self._judge.serve(_of_record(initial_arrays))  # a callback gets them before any round
        return super().start(grid, initial_arrays, *args, **kwargs)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._judge.serve(_of_record(arrays))
        trained = _record(self._judge.trained)
        return self.strategy.configure_train(server_round, trained, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        replies = list(replies)
        failed = [reply for reply in replies if reply.has_error()]
        sound = self._judge.sound(
            [reply for reply in replies if not reply.has_error()],
            lambda reply: map(_of_record, reply.content.array_records.values()),
            _form,
        )
        found = self._judge.aggregated(
            lambda: self.strategy.aggregate_train(server_round, sound + failed)
        )
        arrays, metrics = found or (None, None)
        if found and arrays is None:
            return None, MetricRecord(self._judge.skip(metrics or {}))
        own = self._judge.step(lambda: {} if arrays is None else _of_record(arrays), metrics or {})
        # With None, a run that accepts nothing would have no final arrays.
        return _record(self._judge.served), MetricRecord(own)

    def configure_evaluate(self, *args: Any, **kwargs: Any) -> Iterable[Message]:
        return self.strategy.configure_evaluate(*args, **kwargs)

    def aggregate_evaluate(self, *args: Any, **kwargs: Any) -> MetricRecord | None:
        return surviving(lambda: self.strategy.aggregate_evaluate(*args, **kwargs))

    def summary(self) -> None:
        self.strategy.summary()


class GuardedOlderStrategy(OlderStrategy):
    def __init__(self, strategy: OlderStrategy, judge: Judge) -> None:
        self.strategy, self._judge = strategy, judge

    def initialize_parameters(self, *args: Any, **kwargs: Any) -> Parameters:
        """The first weights. Without them, the server would take whatever one client sends."""
        first = self.strategy.initialize_parameters(*args, **kwargs)
        first = first or ndarrays_to_parameters([tensor.numpy() for tensor in self._judge.first])
        self._judge.serve(_of_parameters(first))
        return first

    def configure_fit(self, server_round: int, parameters: Parameters, client_manager: Any) -> Any:
        self._judge.serve(_of_parameters(parameters))
        trained = _parameters(self._judge.trained)
        return self.strategy.configure_fit(server_round, trained, client_manager)

    def aggregate_fit(
        self, server_round: int, results: Any, failures: Any
    ) -> tuple[Parameters | None, dict[str, Any]]:
        # FedAvgM makes its momentum in round 1, and fails in any other round without it.
        server_round = server_round if self._judge.has_advanced else 1
        sound = self._judge.sound(results, lambda result: [_of_parameters(result[1].parameters)])
        found = self._judge.aggregated(
            lambda: self.strategy.aggregate_fit(server_round, sound, failures)
        )
        new, metrics = found or (None, {})
        if found and new is None:
            return None, self._judge.skip(metrics)
        own = self._judge.step(lambda: {} if new is None else _of_parameters(new), metrics)
        served = _parameters(self._judge.served) if own["guard-accepted"] else None
        return served, own

    def configure_evaluate(self, *args: Any, **kwargs: Any) -> Any:
        return self.strategy.configure_evaluate(*args, **kwargs)

    def aggregate_evaluate(self, *args: Any, **kwargs: Any) -> Any:
        return surviving(lambda: self.strategy.aggregate_evaluate(*args, **kwargs)) or (None, {})

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        return self.strategy.evaluate(*args, **kwargs)


def _form(reply: Message) -> Hashable:
    """Flower's strategies give up on a round unless all replies agree in this."""
    metrics = frozenset(
        (name, key, len(value) if isinstance(value, list) else None)
        for name, record in reply.content.metric_records.items()
        for key, value in record.items()
    )
    orders = frozenset((name, *record) for name, record in reply.content.array_records.items())
    return frozenset(reply.content), orders, metrics


def _of_record(record: ArrayRecord) -> Arrays:
    return {key: array.numpy() for key, array in record.items()}


def _of_parameters(parameters: Parameters) -> Arrays:
    return {str(index): array for index, array in enumerate(parameters_to_ndarrays(parameters))}


def _record(arrays: Arrays) -> ArrayRecord:
    return ArrayRecord({key: Array(array) for key, array in arrays.items()})


def _parameters(arrays: Arrays) -> Parameters:
    return ndarrays_to_parameters([*arrays.values()])
