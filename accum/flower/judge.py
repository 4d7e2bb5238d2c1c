"""A guard's step for a federation, in which the model that trains is a round's arrays."""

import logging
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import nn

from accum.defences.guard.gate import STALLED, load_into, tensors
from accum.defences.guard.standalone import Guard
from accum.errors import InputError
from accum.flower.snapshots import Undo, snapshot
from accum.flower.strategies import AnyStrategy
from accum.models.copying import copied
from accum.plugins import describe

Arrays = Mapping[str, np.ndarray]
Found = TypeVar("Found")
Reply = TypeVar("Reply")

log = logging.getLogger("accum.flower")


class Judge:
    def __init__(
        self, guard: Guard, model: nn.Module, strategy: AnyStrategy, path: Path | None
    ) -> None:
        self._path = path
        self._guard, self._strategy, self._trainer = guard, strategy, copied(model, {})
        self._trainable = [n for n, weight in model.named_parameters() if weight.requires_grad]
        # A client can change any array that is sent, so none may count as frozen. A model with
        # no trainable weight at all is copied whole.
        self._trainer.requires_grad_(False)
        self.first = [tensor.cpu().clone() for tensor in model.state_dict().values()]
        self.served: Arrays = {}
        self.trained: Arrays = {}
        """What the clients start their next round from."""
        self._names: list[str] = []
        self._undo: Undo | None = None
        """Puts the strategy back to where it was at the last check."""
        self._has_accepted, self._skipped = False, 0

    @property
    def has_advanced(self) -> bool:
        """Whether the strategy's state holds any round."""
        return self._has_accepted or self._undo is not None

    def serve(self, arrays: Arrays) -> None:
        """The server's own arrays, which say which belongs where: by their names or their order."""
        served = self.served
        if self._fits(arrays) and all(_are_equal(arrays[key], served[key]) for key in served):
            return
        state, weights = self._trainer.state_dict(), dict(self._trainer.named_parameters())
        for names in map(list, (arrays, state, weights, self._trainable)):
            shapes = [getattr(state.get(name), "shape", None) for name in names]
            if names and shapes == [array.shape for array in arrays.values()]:
                break
        else:
            raise InputError(
                f"the server's {len(arrays)} arrays fit the guarded model's {len(state)} tensors "
                "neither by their names nor by their order and shapes"
            )
        for name, array in zip(names, arrays.values(), strict=True):
            if not _can_hold(array.dtype, state[name].dtype):
                raise InputError(
                    f"the server keeps {name} as {array.dtype}, which would round what the guard "
                    f"accepts as {state[name].dtype}; give the model and the arrays the same type"
                )
        self._load(names, arrays.values())
        own, accepted = tensors(self._trainer), tensors(self._guard.model)
        is_same = own.keys() == accepted.keys() and all(
            own[name].cpu().equal(accepted[name].cpu()) for name in own
        )
        if not (is_same or self._guard.accepts(self._trainer)):
            load_into(self._trainer, accepted if own.keys() == accepted.keys() else {})
            raise InputError(
                "the guard refuses the weights from which the server starts; start from those of "
                "the model that it last accepted"
            )
        self._names, self.served, self.trained = names, arrays, arrays
        self._save()

    def sound(
        self,
        replies: list[Reply],
        read: Callable[[Reply], Iterable[Arrays]],
        form: Callable[[Reply], Hashable] = lambda reply: None,
    ) -> list[Reply]:
        """Those that hold the model's arrays, in the usual ``form``. If most do not, the strategy
        has its own format."""
        if not self._names:
            raise InputError("a guarded strategy must configure a round before it aggregates one")
        kept = [r for r in replies if surviving(lambda r=r: any(map(self._fits, read(r))))]  # type: ignore[misc]
        forms = Counter(map(form, kept))
        kept = [reply for reply in kept if 2 * forms[form(reply)] > len(replies)]
        return kept or replies

    def aggregated(self, aggregate: Callable[[], tuple[Found, Any]]) -> tuple[Found, Any] | None:
        """What the strategy makes of the round, or None if it fails."""
        undo, found = self._undo or snapshot(self._strategy), surviving(aggregate)
        if not (found and found[0] is None):
            self._undo = undo
        return found

    def skip(self, theirs: Mapping[str, Any]) -> dict[str, Any]:
        """For a round that the strategy itself leaves out, perhaps to collect more replies."""
        self._skipped += 1
        if self._skipped == STALLED:
            log.warning("The strategy has given no model for %d rounds.", STALLED)
        return self._metrics(False, theirs)

    def step(self, read: Callable[[], Arrays], theirs: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the strategy's metrics with the guard's. Clients can send anything, so what fits
        no model is refused and stops no server."""
        guard, self._skipped = self._guard, 0
        checks, refusals = guard.checks, guard.refusals
        if not (fitted := surviving(lambda: self._train_on(read()))) and guard.checks == checks:
            guard._refuse()
        if guard.checks > checks:
            self._save()
        if accepted := guard.checks > checks and bool(fitted) and guard.refusals == refusals:
            self.served, self._undo, self._has_accepted = self._arrays_of(guard.model), None, True
        elif self._undo and (not fitted or guard.refusals > refusals):
            self._undo()
            self._undo = None
        return self._metrics(accepted, theirs)

    def _metrics(self, accepted: bool, theirs: Mapping[str, Any]) -> dict[str, Any]:
        guard = self._guard
        stalled = guard.stalled or self._skipped >= STALLED
        metrics = {"accepted": accepted, "stalled": stalled, "exhausted": guard.exhausted}
        metrics |= {f"stalled-on-{guard.cause}": True} if guard.stalled else {}
        unforged = {name: value for name, value in theirs.items() if not name.startswith("guard-")}
        return unforged | {f"guard-{name}": int(value) for name, value in metrics.items()}

    def _save(self) -> None:
        if self._path:
            self._guard.save(self._path)

    def _train_on(self, arrays: Arrays) -> bool:
        if not self._fits(arrays):
            return False
        # The order is a client's, and whoever loads by order must get the model that passed.
        self._load(self._names, (arrays[key] for key in self.served))
        # A round is much training already, so a first refusal takes the clients back at once.
        self._guard._advance(self._trainer, self._guard._every or 1, patience=1)
        self.trained = self._arrays_of(self._trainer)
        return True

    def _fits(self, arrays: Arrays) -> bool:
        shapes = [{key: a.shape for key, a in each.items()} for each in (arrays, self.served)]
        numbers = all(array.dtype.kind in "biuf" for array in arrays.values())
        return bool(arrays) and shapes[0] == shapes[1] and numbers

    def _load(self, names: list[str], arrays: Iterable[np.ndarray]) -> None:
        values = (torch.from_numpy(array.astype(np.float64)) for array in arrays)
        self._trainer.load_state_dict(dict(zip(names, values, strict=True)), strict=False)

    def _arrays_of(self, model: nn.Module) -> Arrays:
        state, pairs = model.state_dict(), zip(self.served.items(), self._names, strict=True)
        return {key: state[n].cpu().double().numpy().astype(old.dtype) for (key, old), n in pairs}


def _can_hold(kept: np.dtype, scored: torch.dtype) -> bool:
    if not scored.is_floating_point:
        return True
    needed = torch.finfo(scored)
    return (
        kept.kind == "f" and np.finfo(kept).eps <= needed.eps and np.finfo(kept).max >= needed.max
    )


def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(first, second, equal_nan=True)


def surviving(work: Callable[[], Found]) -> Found | None:
    """Do work on what clients sent, and log an error that would otherwise stop the server."""
    try:
        return work()
    except Exception as error:
        log.warning("What the clients sent was not used: %s", describe(error))
        return None
