"""A strategy whose every model must pass a guard."""

import logging
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, overload

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import Parameters, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server.strategy import Strategy as OlderStrategy
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy
from torch import nn

from accum.defences.guard.standalone import Guard
from accum.errors import InputError
from accum.flower.snapshots import snapshot
from accum.flower.strategies import AnyStrategy, checked
from accum.models.copying import copied
from accum.plugins import describe

Arrays = Mapping[str, np.ndarray]
Found = TypeVar("Found")
Reply = TypeVar("Reply")

log = logging.getLogger("accum.flower")


@overload
def guarded(strategy: Strategy, guard: Guard, model: nn.Module) -> Strategy: ...
@overload
def guarded(strategy: OlderStrategy, guard: Guard, model: nn.Module) -> OlderStrategy: ...
def guarded(strategy: AnyStrategy, guard: Guard, model: nn.Module) -> AnyStrategy:
    """Wrap a strategy, so that the server has only weights that the guard has accepted.

    A refused round changes nothing: the strategy's own state, such as its momentum, is put back
    too. Each round's metrics gain ``guard-accepted`` and ``guard-exhausted``, as 0 or 1, and never
    the floor.

    Args:
        strategy: Of either of Flower's APIs. The result is of the same one.
        guard: Made on the model from which the training starts.
        model: The network that the arrays belong to. They are tried in a copy of it. An older
            strategy with no ``initial_parameters`` starts from its state dict.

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
        self.guard, self.model = guard, copied(model, {})
        self.first = [tensor.cpu().clone() for tensor in model.state_dict().values()]
        self.served: Arrays = {}
        self._names: list[str] = []

    def serve(self, arrays: Arrays) -> None:
        """The server's own arrays, which say which belongs where: by their names or their order."""
        served = self.served
        if self._fits(arrays) and all(np.array_equal(arrays[k], served[k]) for k in served):
            return
        state, weights = self.model.state_dict(), dict(self.model.named_parameters())
        trained = [name for name, weight in weights.items() if weight.requires_grad]
        for names in map(list, (arrays, state, weights, trained)):
            shapes = [getattr(state.get(name), "shape", None) for name in names]
            if names and shapes == [array.shape for array in arrays.values()]:
                break
        else:
            raise InputError(
                f"the server's {len(arrays)} arrays fit the guarded model's {len(state)} tensors "
                "neither by their names nor by their order and shapes"
            )
        if not self.guard._stands_by(self._holding(names, arrays.values())):
            raise InputError(
                "the guard refuses the weights from which the server starts; start from those of "
                "the model that it last accepted"
            )
        self._names, self.served = names, arrays

    def sound(self, replies: list[Reply], read: Callable[[Reply], Iterable[Arrays]]) -> list[Reply]:
        """Those that hold the model's arrays. If most do not, the strategy has its own format."""
        if not self._names:
            raise InputError("a guarded strategy must configure a round before it aggregates one")
        kept = [r for r in replies if _surviving(lambda r=r: any(map(self._fits, read(r))))]  # type: ignore[misc]
        return kept if 2 * len(kept) > len(replies) else replies

    def accepts(self, read: Callable[[], Arrays]) -> bool:
        """Clients can send anything, so what fits no model is refused and stops no server."""

        def check() -> bool:
            if not self._fits(arrays := read()):
                return False
            ordered = {key: arrays[key] for key in self.served}
            if accepted := self.guard.accepts(self._holding(self._names, ordered.values())):
                self.served = ordered
            return accepted

        return bool(_surviving(check))

    def metrics(self, accepted: bool) -> dict[str, Any]:
        return {"guard-accepted": int(accepted), "guard-exhausted": int(self.guard.exhausted)}

    def _fits(self, arrays: Arrays) -> bool:
        shapes = [{key: a.shape for key, a in each.items()} for each in (arrays, self.served)]
        numbers = all(array.dtype.kind in "biuf" for array in arrays.values())
        return bool(arrays) and shapes[0] == shapes[1] and numbers

    def _holding(self, names: list[str], arrays: Iterable[np.ndarray]) -> nn.Module:
        values = (torch.from_numpy(array.astype(np.float64)) for array in arrays)
        self.model.load_state_dict(dict(zip(names, values, strict=True)), strict=False)
        return self.model


def _surviving(work: Callable[[], Found]) -> Found | None:
    """Do work on what clients sent, and log an error that would otherwise stop the server."""
    try:
        return work()
    except Exception as error:
        log.warning("What the clients sent was not used: %s", describe(error))
        return None


class GuardedStrategy(Strategy):
    def __init__(self, strategy: Strategy, judge: _Judge) -> None:
        self.strategy, self._judge = strategy, judge
        self._current: ArrayRecord | None = None

    def start(self, grid: Grid, initial_arrays: ArrayRecord, *args: Any, **kwargs: Any) -> Result:
        self._judge.serve(_of_record(initial_arrays))  # a callback gets them before any round
        return super().start(grid, initial_arrays, *args, **kwargs)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._judge.serve(_of_record(arrays))
        self._current = ArrayRecord(dict(arrays))
        return self.strategy.configure_train(server_round, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        replies = list(replies)
        failed = [reply for reply in replies if reply.has_error()]
        sound = self._judge.sound(
            [reply for reply in replies if not reply.has_error()],
            lambda reply: map(_of_record, reply.content.array_records.values()),
        )
        restore = snapshot(self.strategy)
        found = _surviving(lambda: self.strategy.aggregate_train(server_round, sound + failed))
        arrays, metrics = found or (None, None)
        if found and arrays is None:
            return None, metrics
        if accepted := arrays is not None and self._judge.accepts(lambda: _of_record(arrays)):
            # The order is a client's, and whoever loads by order must get the model that passed.
            self._current = ArrayRecord({key: arrays[key] for key in self._judge.served})
        else:
            restore()
        # With None, a run that accepts nothing would have no final arrays.
        return self._current, MetricRecord({**(metrics or {}), **self._judge.metrics(accepted)})

    def configure_evaluate(self, *args: Any, **kwargs: Any) -> Iterable[Message]:
        return self.strategy.configure_evaluate(*args, **kwargs)

    def aggregate_evaluate(self, *args: Any, **kwargs: Any) -> MetricRecord | None:
        return _surviving(lambda: self.strategy.aggregate_evaluate(*args, **kwargs))

    def summary(self) -> None:
        self.strategy.summary()


class GuardedOlderStrategy(OlderStrategy):
    def __init__(self, strategy: OlderStrategy, judge: _Judge) -> None:
        self.strategy, self._judge = strategy, judge
        self._undone_to_the_start = False

    def initialize_parameters(self, *args: Any, **kwargs: Any) -> Parameters:
        """The first weights. Without them, the server would take whatever one client sends."""
        first = self.strategy.initialize_parameters(*args, **kwargs)
        first = first or ndarrays_to_parameters([tensor.numpy() for tensor in self._judge.first])
        self._judge.serve(_of_parameters(first))
        return first

    def configure_fit(self, server_round: int, parameters: Parameters, client_manager: Any) -> Any:
        self._judge.serve(_of_parameters(parameters))
        return self.strategy.configure_fit(server_round, parameters, client_manager)

    def aggregate_fit(
        self, server_round: int, results: Any, failures: Any
    ) -> tuple[Parameters | None, dict[str, Any]]:
        # FedAvgM makes its momentum in round 1, and fails in any other round without it.
        server_round = 1 if self._undone_to_the_start else server_round
        sound = self._judge.sound(results, lambda result: [_of_parameters(result[1].parameters)])
        restore = snapshot(self.strategy)
        found = _surviving(lambda: self.strategy.aggregate_fit(server_round, sound, failures))
        new, metrics = found or (None, {})
        accepted = new is not None and self._judge.accepts(lambda: _of_parameters(new))
        self._undone_to_the_start = server_round == 1 and not accepted
        if found and new is None:
            return None, metrics
        if not accepted:
            restore()
        return new if accepted else None, metrics | self._judge.metrics(accepted)

    def configure_evaluate(self, *args: Any, **kwargs: Any) -> Any:
        return self.strategy.configure_evaluate(*args, **kwargs)

    def aggregate_evaluate(self, *args: Any, **kwargs: Any) -> Any:
        return _surviving(lambda: self.strategy.aggregate_evaluate(*args, **kwargs)) or (None, {})

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        return self.strategy.evaluate(*args, **kwargs)


def _of_record(record: ArrayRecord) -> Arrays:
    return {key: array.numpy() for key, array in record.items()}


def _of_parameters(parameters: Parameters) -> Arrays:
    return {str(index): array for index, array in enumerate(parameters_to_ndarrays(parameters))}
