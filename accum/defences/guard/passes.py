"""Run a user's network on a guard's examples, reading its outputs as a run does."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain

import numpy as np
import torch
from torch import nn

from accum.data.objects import ASK
from accum.defences.guard.copies import Uncopied, Watching, for_serving
from accum.defences.guard.examples import GuardExamples
from accum.defences.guard.ledger import Tally
from accum.defences.guard.lots import ORIGIN, in_its_own_words
from accum.defences.guard.scoring import answers_of, tally_of, unchanged
from accum.errors import InputError
from accum.metrics import Metric
from accum.models.devices import raise_if_fault
from accum.models.gradients.graphs import raised_in
from accum.models.user.outputs import UnreadableOutput
from accum.models.user.readings import SAMPLED, check_alone, check_logits, differs_in_small_batches
from accum.models.user.wrapper import Quirks, UserModel
from accum.plugins import describe
from accum.randomness import apart


def first_tally(network: nn.Module, examples: GuardExamples, batch_size: int) -> Tally:
    """If the first model fails, it is the input that is at fault."""
    try:
        found = tally(network, examples, (0, len(examples.held)), batch_size)
    except InputError:
        raise
    except Exception as error:
        raise_if_fault(error)
        advice = f". It got all parts of an example but the last; {ASK}"
        with in_its_own_words():
            raise InputError(
                f"{raised_in(network, error)} fails on {ORIGIN}: {describe(error)}"
                + advice * examples.form.kind.may_hold_the_label
            ) from None
    if found is None:
        raise InputError(
            "the first model's outputs on the guard's examples are not finite, or depend on the "
            "size of the batch"
        )
    return found


def tally(
    network: nn.Module, examples: GuardExamples, window: tuple[int, int], batch_size: int
) -> Tally | None:
    """The network runs on its own device and in its own precision. ``window`` is a start and a
    size."""
    model, device = _wrapped(network, examples)
    form, size = examples.form, window[1]
    rows = np.linspace(0, size - 1, min(size, SAMPLED, max(4, batch_size))).astype(int)
    try:
        # An attacker who knew the seed could fit a model that is random in eval mode to its draws.
        with apart(int(examples.digest[:8], 16), device), torch.no_grad(), _untouched(network):
            few = examples.window(*window).batch(rows[:2], device).x
            if error := model.fitted(few, examples.fits):
                raise error
            examples.place_labels(model.classes_told_apart)
            own, weights = examples.with_repeats(*window)
            check_logits(model, batch := own.batch(rows, device))
            check_alone(model, batch.x)
            batches = (slice(start, start + batch_size) for start in range(0, len(own), batch_size))
            outputs = (
                model(own.batch(each, device).x).to(model.quirks.precision) for each in batches
            )
            answers = torch.cat([*map(answers_of, outputs)])
            if differs_in_small_batches(model, batch.x, answers[rows, 0]):
                return None
    except (InputError, UnreadableOutput) as error:
        raise InputError(f"the guard cannot score this model: {error}") from None
    whole = Metric("balanced" if form.balanced else "accuracy")
    names = form.classes, form.groups, form.present
    return tally_of(answers.cpu().numpy(), own, whole, *names, weights)


def _wrapped(network: nn.Module, examples: GuardExamples) -> tuple[UserModel, torch.device]:
    held, form = list(chain(network.parameters(), network.buffers())), examples.form
    like = next((t for t in held if t.is_floating_point()), torch.empty(0))
    model = UserModel(network, lambda: network, None, len(form.classes), form.kind)
    model.quirks, model.training = Quirks(masks=True, precision=like.dtype), False
    return model, held[0].device if held else like.device


def served_copy(original: nn.Module, examples: GuardExamples) -> nn.Module:
    """A deep copy shares any function with the original, and so the layers that it refers to."""
    copy, watching = for_serving(original), Watching(original)
    model, device = _wrapped(copy, examples)
    with apart(device=device), torch.no_grad(), _untouched(copy), watching:
        model.fitted(examples.held.batch(slice(2), device).x, examples.fits)
    if watching.name:
        raise Uncopied(
            f"the guard serves a copy of the model, but that still uses the original's "
            f"{watching.name} through a function, such as a lambda, a hook or a wrapped `forward`; "
            "make it a method, and compile with `model.compile()`"
        )
    return copy


@contextmanager
def _untouched(network: nn.Module) -> Iterator[None]:
    """Layers may each have a mode of their own. A module of ``torch.export`` has only the mode that
    it was exported in."""
    modes = [(layer, layer.training) for layer in network.modules()]
    try:
        with suppress(NotImplementedError):
            network.eval()
        with unchanged(network):
            yield
    finally:
        with suppress(NotImplementedError):
            network.train(modes[0][1])
        for layer, training in modes:
            layer.training = training
