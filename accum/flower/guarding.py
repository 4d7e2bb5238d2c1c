"""A strategy whose every new model must pass a guard."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, overload

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import Parameters, parameters_to_ndarrays
from flwr.server.strategy import Strategy as OlderStrategy
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy
from torch import nn

from accum.defences.guard.standalone import Guard
from accum.errors import InputError
from accum.flower.strategies import AnyStrategy, checked, snapshot

Arrays = Mapping[str, np.ndarray]


@overload
def guarded(strategy: Strategy, guard: Guard, model: nn.Module) -> Strategy: ...
@overload
def guarded(strategy: OlderStrategy, guard: Guard, model: nn.Module) -> OlderStrategy: ...
def guarded(strategy: AnyStrategy, guard: Guard, model: nn.Module) -> AnyStrategy:
    """Wrap a strategy, so that a round whose model the guard refuses changes nothing.

    The strategy's own state, such as its momentum, is put back too. Each round's metrics gain
    ``guard-accepted`` and ``guard-exhausted``, as 0 or 1, and never the floor.

    Args:
        strategy: Of either of Flower's APIs. The result is of the same one.
        guard: Made on the model from which the training starts.
        model: The network that the arrays belong to. They are tried in a copy of it.

    Example:
        >>> strategy = accum.flower.guarded(FedAvg(), accum.Guard(model, (x, y)), model)
        >>> strategy.start(grid, ArrayRecord(model.state_dict()), num_rounds=100)
    """
    if not (isinstance(guard, Guard) and isinstance(model, nn.Module)):
        raise InputError("guarded takes a strategy, an accum.Guard and a torch.nn.Module")
    strategy, judge = checked(strategy), _Judge(guard, model)
    if isinstance(strategy, Strategy):
        return GuardedStrategy(strategy, judge)
    return GuardedOlderStrategy(strategy, judge)


class _Judge:
    """Puts a round's arrays into the model, and asks the guard."""

    def __init__(self, guard: Guard, model: nn.Module) -> None:
        self.guard, self.model = guard, copy.deepcopy(model)
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.names: list[str] = []

    def expect(self, arrays: Arrays) -> None:
        """The server's own arrays say which belongs where: by their names, or by their order."""
        state, weights = self.model.state_dict(), dict(self.model.named_parameters())
        self.shapes = {key: array.shape for key, array in arrays.items()}
        trained = [name for name, weight in weights.items() if weight.requires_grad]
        for names in map(list, (arrays, state, weights, trained)):
            shapes = [getattr(state.get(name), "shape", None) for name in names]
            if names and shapes == list(self.shapes.values()):
                self.names = names
                return
        raise InputError(
            f"the server's {len(arrays)} arrays fit the guarded model's {len(state)} tensors "
            "neither by their names nor by their order and shapes"
        )

    def accepts(self, arrays: Arrays) -> bool:
        """Clients can send anything, so what fits no model is refused and stops no server."""
        if not self.names:
            raise InputError("a guarded strategy must configure a round before it aggregates one")
        shapes = {key: array.shape for key, array in arrays.items()}
        if shapes != self.shapes or any(a.dtype.kind not in "biuf" for a in arrays.values()):
            return False
        values = (torch.from_numpy(arrays[key].astype(np.float64)) for key in self.shapes)
        self.model.load_state_dict(dict(zip(self.names, values, strict=True)), strict=False)
        return self.guard.accepts(self.model)

    def metrics(self, accepted: bool) -> dict[str, Any]:
        return {"guard-accepted": int(accepted), "guard-exhausted": int(self.guard.exhausted)}


class GuardedStrategy(Strategy):
    def __init__(self, strategy: Strategy, judge: _Judge) -> None:
        self.strategy, self._judge = strategy, judge
        self._current: ArrayRecord | None = None

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._judge.expect(_of_record(arrays))
        self._current = ArrayRecord(dict(arrays))
        return self.strategy.configure_train(server_round, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        restore = snapshot(self.strategy)
        arrays, metrics = self.strategy.aggregate_train(server_round, replies)
        if arrays is None:
            return None, metrics
        if accepted := self._judge.accepts(_of_record(arrays)):
            # The order is a client's, and whoever loads by order must get the model that passed.
            arrays = ArrayRecord({key: arrays[key] for key in self._judge.shapes})
        else:
            restore()
            arrays = self._current  # With None, a run that accepts nothing has no final arrays.
        return arrays, MetricRecord({**(metrics or {}), **self._judge.metrics(accepted)})

    def configure_evaluate(self, *args: Any, **kwargs: Any) -> Iterable[Message]:
        return self.strategy.configure_evaluate(*args, **kwargs)

    def aggregate_evaluate(self, *args: Any, **kwargs: Any) -> MetricRecord | None:
        return self.strategy.aggregate_evaluate(*args, **kwargs)

    def summary(self) -> None:
        self.strategy.summary()


class GuardedOlderStrategy(OlderStrategy):
    def __init__(self, strategy: OlderStrategy, judge: _Judge) -> None:
        self.strategy, self._judge = strategy, judge
        self._undone_to_the_start = False

    def configure_fit(self, server_round: int, parameters: Parameters, client_manager: Any) -> Any:
        self._judge.expect(_of_parameters(parameters))
        return self.strategy.configure_fit(server_round, parameters, client_manager)

    def aggregate_fit(
        self, server_round: int, results: Any, failures: Any
    ) -> tuple[Parameters | None, dict[str, Any]]:
        # FedAvgM makes its momentum in round 1, and fails in any other round without it.
        server_round = 1 if self._undone_to_the_start else server_round
        restore = snapshot(self.strategy)
        parameters, metrics = self.strategy.aggregate_fit(server_round, results, failures)
        if parameters is None:
            return None, metrics
        if not (accepted := self._judge.accepts(_of_parameters(parameters))):
            restore()
        self._undone_to_the_start = server_round == 1 and not accepted
        return parameters if accepted else None, metrics | self._judge.metrics(accepted)

    def initialize_parameters(self, *args: Any, **kwargs: Any) -> Any:
        return self.strategy.initialize_parameters(*args, **kwargs)

    def configure_evaluate(self, *args: Any, **kwargs: Any) -> Any:
        return self.strategy.configure_evaluate(*args, **kwargs)

    def aggregate_evaluate(self, *args: Any, **kwargs: Any) -> Any:
        return self.strategy.aggregate_evaluate(*args, **kwargs)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        return self.strategy.evaluate(*args, **kwargs)


def _of_record(record: ArrayRecord) -> Arrays:
    return {key: array.numpy() for key, array in record.items()}


def _of_parameters(parameters: Parameters) -> Arrays:
    return {str(index): array for index, array in enumerate(parameters_to_ndarrays(parameters))}
