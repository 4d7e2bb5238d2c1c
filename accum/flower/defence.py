"""A Flower strategy as the aggregator of a simulated server."""

import numpy as np
import torch
from flwr.server import strategy as older
from flwr.serverapp import strategy as newer
from flwr.serverapp.strategy.fedopt import FedOpt
from torch import Tensor, nn

from accum.defences.base import Context, Defence
from accum.errors import InputError
from accum.flower.serverless import Weights, aggregated
from accum.flower.strategies import AnyStrategy, checked, nested
from accum.models.gradients.basic import flat, shaped, weights
from accum.models.learner import AdamLearner
from accum.plugins import describe
from accum.randomness import others_seeded

OPTIMISERS = (newer.FedAvgM, FedOpt, older.FedAvgM, older.FedOpt)


class StrategyDefence(Defence):
    """The base of a defence that runs a Flower strategy. A subclass defines ``strategy``.

    A client whose update is g sends the weights w − lr·g. The strategy makes w′ of them, and the
    victim's optimiser gets the update (w − w′)/lr. Under plain SGD the new weights are then w′.

    Args:
        context: What the defender knows before the stream starts.

    Example:
        >>> class Deployed(accum.flower.StrategyDefence):  # in mine.py
        ...     def strategy(self, initial):
        ...         return FedTrimmedAvg(beta=0.2)
        >>> accum.audit("demo", defences=["mine:Deployed"])
    """

    per_client = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        learner = context.learner
        self._lr, self._rounds = learner.lr, 0
        initial = _named(learner.model, _values(learner.model))
        self._strategy = checked(self.strategy(list(initial.values())))
        plain = not (learner.momentum or learner.weight_decay or isinstance(learner, AdamLearner))
        if not plain and any(isinstance(each, OPTIMISERS) for each in nested(self._strategy)):
            raise InputError(
                f"the strategy of {type(self).__name__} is an optimiser, so the victim must not "
                "add its own: set burn_in.momentum, attack.momentum and victim.weight_decay to 0, "
                "and victim.optimiser to sgd"
            )

    def strategy(self, initial: list[np.ndarray]) -> AnyStrategy:
        """A new strategy. ``initial`` has the first weights, which some of the older API need."""
        raise InputError(
            f"{type(self).__name__} must define strategy(self, initial), which returns a strategy"
        )

    def aggregate(self, updates: Tensor) -> Tensor | None:
        model = self.round.model
        # In float32, a small step would be lost in the rounding of the weights.
        now = _values(model)
        rows = now - self._lr * updates.detach().cpu().double()
        senders = self.round.senders or range(len(rows))
        sent = {sender: _named(model, row) for sender, row in zip(senders, rows, strict=True)}
        # Flower samples and draws noise from Python's and NumPy's generators.
        with others_seeded(int(torch.randint(2**31, ()))), np.errstate(all="ignore"):
            try:
                new = aggregated(self._strategy, self._rounds + 1, _named(model, now), sent)
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"the strategy of {type(self).__name__} failed: {describe(error)}"
                ) from error
        if new is None:
            return None
        self._rounds += 1
        after = flat([torch.tensor(values, dtype=now.dtype) for values in new.values()])
        return ((now - after) / self._lr).to(updates)


def _values(model: nn.Module) -> Tensor:
    return flat(weights(model)).detach().cpu().double()


def _named(model: nn.Module, values: Tensor) -> Weights:
    names = [name for name, weight in model.named_parameters() if weight.requires_grad]
    parts = shaped(values, weights(model))
    return {name: part.numpy() for name, part in zip(names, parts, strict=True)}
