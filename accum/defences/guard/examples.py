"""The examples that a user hands to a guard, and a model's score on them. Both are read by the
code that reads them for a run."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain

import numpy as np
import torch
from pydantic import ValidationError
from torch import nn

from accum.config.schema import problems
from accum.config.victim import DataConfig
from accum.data.copies import check_independent, without_copies
from accum.data.dataset import Examples
from accum.data.labels import indexed, names_of_outputs
from accum.data.objects import ASK, Inputs, Reader, splits_of
from accum.defences.guard.ledger import NO_SCORE
from accum.defences.guard.scoring import evenly, hits_of
from accum.errors import InputError
from accum.models.devices import raise_if_fault
from accum.models.gradients.graphs import raised_in
from accum.models.modes import buffers_kept
from accum.models.user.outputs import UnreadableOutput
from accum.models.user.readings import SAMPLED, check_alone, check_logits
from accum.models.user.wrapper import Quirks, UserModel
from accum.plugins import describe
from accum.randomness import apart

ORIGIN = "the guard's examples"


class GuardExamples:
    """A copy on the CPU, so that neither the user nor a random transform can change it."""

    def __init__(self, given: object, balanced: bool, batch_size: int, **keys: object) -> None:
        with _in_its_own_words(), apart():
            reader = Reader(config := DataConfig.model_validate(keys), ORIGIN)
            inputs, examples = _unseen(reader, given)
            source = reader.source_of([(inputs, examples)])
            self._classes, source = indexed(source, config.keep)
            if not self._classes:
                raise InputError(f"{ORIGIN} have no labels")
            distinct = without_copies(source, config.keep)
            check_independent(distinct.notices)
        self.digest = _digest(inputs, examples.labels, balanced)
        self.doubts = [notice.message for notice in distinct.notices if notice.warning]
        self._kind, self._order, self._own = source.kind, source.order, distinct.train
        if balanced:
            self._own = self._own.select(evenly(torch.tensor(self._own.labels)).numpy())
        self._batch_size, self._is_placed = batch_size, False

    def __len__(self) -> int:
        return len(self._own)

    def first_hits(self, network: nn.Module) -> int:
        """As ``hits``. If the first model fails, it is the input that is at fault."""
        try:
            return self.hits(network)
        except InputError:
            raise
        except Exception as error:
            raise_if_fault(error)
            advice = f". It got all parts of an example but the last; {ASK}"
            with _in_its_own_words():
                raise InputError(
                    f"{raised_in(network, error)} fails on {ORIGIN}: {describe(error)}"
                    + advice * self._kind.may_hold_the_label
                ) from None

    def hits(self, network: nn.Module) -> int:
        """How many examples the network gets right, on its own device and in its own precision."""
        held = list(chain(network.parameters(), network.buffers()))
        like = next((t for t in held if t.is_floating_point()), torch.empty(0))
        device = held[0].device if held else like.device
        model = UserModel(network, lambda: network, None, len(self._classes), self._kind)
        model.quirks, model.training = Quirks(masks=True, precision=like.dtype), False
        rows = np.linspace(0, len(self) - 1, min(len(self), SAMPLED, max(4, self._batch_size)))
        few, hits = self._own.select(rows.astype(int)), 0
        try:
            with torch.no_grad(), _untouched(network):
                if error := model.fitted(few.batch(slice(2), device).x, self._fits):
                    raise error
                self._place_labels(model.classes_told_apart)
                check_logits(model, batch := self._own.batch(rows.astype(int), device))
                check_alone(model, batch.x)
                for start in range(0, len(self), self._batch_size):
                    batch = self._own.batch(slice(start, start + self._batch_size), device)
                    if (found := int(hits_of(model(batch.x), batch.y))) == NO_SCORE:
                        return NO_SCORE
                    hits += found
        except (InputError, UnreadableOutput) as error:
            raise InputError(f"the guard cannot score this model: {error}") from None
        return hits

    def _fits(self, width: int) -> Sequence[str] | None:
        return names_of_outputs(self._classes, self._order, width)

    def _place_labels(self, width: int) -> None:
        """The first model's head decides. A later one may have outputs added at its end."""
        if not self._is_placed and (names := self._fits(width)):
            places = np.array([names.index(name) for name in self._classes])
            self._own = replace(self._own, labels=places[self._own.labels])
            self._classes = self._order = tuple(names)
            self._is_placed = True


def _unseen(reader: Reader, given: object) -> tuple[Inputs, Examples]:
    train, tests = splits_of(given, ORIGIN)
    if train is given:
        return reader.training(given)
    if not (found := reader.first_labelled(tests)):
        raise InputError(f"{ORIGIN} have no labelled `test`, and a model may have seen `train`")
    return found[0]


def _digest(inputs: Inputs, labels: np.ndarray, balanced: bool) -> str:
    """The digest that a saved state holds: of the examples as they were given, copies included."""
    if labels.dtype.kind not in "iub":
        labels = np.unique(labels, return_inverse=True)[1]
    labels = labels.astype(np.int64)
    rows = evenly(torch.tensor(labels)).numpy() if balanced else slice(None)
    digest = hashlib.sha256()
    for values in (*(inputs[path][rows] for path in sorted(inputs, key=str)), labels[rows]):
        digest.update(f"torch.{values.dtype}{values.shape}".encode())
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()


@contextmanager
def _in_its_own_words() -> Iterator[None]:
    """Reword an error that names a config's key, since the guard has arguments instead."""
    try:
        yield
    except ValidationError as error:
        raise InputError(problems(error)[0][1]) from None
    except InputError as error:
        message = re.sub(r"data\.(label|ignore|keep)(: )?", r"\1=", str(error))
        raise InputError(message) from None


@contextmanager
def _untouched(network: nn.Module) -> Iterator[None]:
    """Layers may each have a mode of their own, and a buffer that learns in eval mode would carry
    the examples out. A module of ``torch.export`` has only the mode that it was exported in."""
    modes = [(layer, layer.training) for layer in network.modules()]
    try:
        with suppress(NotImplementedError):
            network.eval()
        with buffers_kept(network):
            yield
    finally:
        with suppress(NotImplementedError):
            network.train(modes[0][1])
        for layer, training in modes:
            layer.training = training
