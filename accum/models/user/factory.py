"""Models from a user's ``model.factory``, which is examined once in each process.

Running its network shows what the wrapper must make up for, and what it cannot.
"""

import copy
import math
import random
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from accum.data.dataset import Batch, Dataset
from accum.errors import InputError
from accum.models.devices import attempt, raise_if_fault
from accum.models.gradients.basic import FastPath
from accum.models.gradients.graphs import between_layers, label, leaves, raised_in
from accum.models.modes import buffers_kept, passive, threads
from accum.models.user.comparisons import (
    CLIENTS,
    FastPathCheck,
    answer,
    fit_statistics,
    perturb,
    same,
)
from accum.models.user.frozen import frozen_weights
from accum.models.user.making import Maker, factory_of, named
from accum.models.user.readings import SAMPLED, check_logits
from accum.models.user.template import Template, digest_of_tensors
from accum.models.user.tracing import generator_state
from accum.models.user.wrapper import UserModel, no_fast_path
from accum.plugins import describe
from accum.randomness import CPU, apart

_KNOWN: dict[object, "Blueprint"] = {}
MOST_KNOWN = 4  # each holds a network
MOST_VALUES = 2**18
SUMS = 7


def blueprint(spec: str, data: Dataset) -> "Blueprint":
    template = data.template or Template(0, "", token="")
    own = None if template.packed is not None else id(factory_of(spec, data))
    inputs = data.fingerprint, data.kind, len(data.classes), data.mean, data.std
    key = (spec, own, template.token, *inputs)
    _KNOWN[key] = known = _KNOWN.pop(key, None) or Blueprint(spec, data, template)
    if len(_KNOWN) > MOST_KNOWN:
        del _KNOWN[next(iter(_KNOWN))]
    return known


def _spread_over(data: Dataset, count: int) -> Batch:
    return data.train.batch(np.linspace(0, len(data.train) - 1, count).astype(int), CPU)


class Blueprint:
    """One network of a factory, of which all others are copies, and what is known of it."""

    def __init__(self, spec: str, data: Dataset, template: Template) -> None:
        self.name, self._maker, self._seed = named(spec), Maker(spec, data), template.seed
        self._same_on_every_seed = template.packed is not None
        self.batch = _spread_over(data, 2 * CLIENTS)
        fitting = max(2 * CLIENTS, MOST_VALUES // math.prod(data.shape))
        self.sample = _spread_over(data, min(len(data.train), SAMPLED, fitting))
        self.fast_path_check = FastPathCheck(self.throwaway, self.batch)
        network, template.fresh = template.fresh, None
        with self.naming(), apart(), threads(1), warnings.catch_warnings(action="ignore"):
            if network is None:
                network = self._maker.network(self._seed, limited=True)
            model = self._maker.wrapped(network, self._seed)
            # It is the factory's own object that must be tried, since a copy may be tied to it.
            # Under ``changes_frozen`` the copy shares no weight with it.
            kept = attempt(lambda: copy.deepcopy(model.with_quirks(changes_frozen=True)))
            before = copy.deepcopy(model.with_quirks(changes_frozen=False).state_dict())
            try:
                self.notices = examine(model, self.batch, self.sample)
            finally:
                with suppress(RuntimeError):
                    model.load_state_dict(before)  # the factory may return it again
        self.quirks, self._works_on = model.quirks, {CPU}
        self._kept = None if self.quirks.has_no_copy or isinstance(kept, Exception) else kept

    def build(self, seed: int | None = None) -> UserModel:
        """A model with the initial weights of ``seed``, which is needless if a state is loaded."""
        seed = self._seed if seed is None or self._same_on_every_seed else seed
        model = self._kept if seed == self._seed and self._kept is not None else self._made(seed)
        model.quirks, model.fast_paths = self.quirks, self.fast_path_check.passes
        return (model if self.quirks.has_no_copy else copy.deepcopy(model)).train()

    def check_on(self, device: torch.device) -> None:
        """The other checks are on the CPU, where a tensor that was never moved goes unnoticed."""
        if device in self._works_on:
            return
        batch, sample = (each.each(lambda t: t.to(device)) for each in (self.batch, self.sample))
        try:
            with apart(device=device), warnings.catch_warnings(action="ignore"):
                _outputs(self.throwaway().to(device), batch, sample)
        except InputError as error:
            raise_if_fault(error)
            raise InputError(
                f"{self.name}: it works on the CPU, but on {device} {error}. Make each new tensor "
                "with device=x.device, and keep constant ones in the layers' attributes or buffers"
            ) from None
        self._works_on.add(device)

    def as_a_worker_would(self) -> UserModel:
        """A model from a new call of the factory, if it has tensors that no state dict holds."""
        model = self.build()
        saved = model.state_dict().keys()
        loose = any(isinstance(v, Tensor) for m in model.modules() for v in vars(m).values())
        if self._same_on_every_seed or not (loose or dict(model.named_buffers()).keys() - saved):
            return model
        return self._made(self._seed)

    def _made(self, seed: int) -> UserModel:
        with self.naming(), apart():
            model = self._maker.wrapped(self._maker.network(seed), seed)
        return model.with_quirks(**asdict(self.quirks))

    @contextmanager
    def naming(self) -> Iterator[None]:
        """Put the factory's name in front of any ``InputError``."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    def throwaway(self) -> UserModel:
        """A model to try things on. It takes no fast path."""
        model = self.build()
        model.fast_paths = no_fast_path
        with apart():
            perturb(model)
            fit_statistics(model, self.batch)
        return model

    @cached_property
    def sums(self) -> list[list[float]]:
        """Checksums that show a changed attribute or line of code. They cover the logits and the
        gradient in both modes, and the logits after a pass that the model may learn from."""
        with threads(1):
            model = self.throwaway()
            found = [answer(model, self.batch, train) for train in (False, True)]
            with apart(), torch.no_grad():
                model.train()(self.batch.x.flip(0))
                logits = model.eval()(self.sample.x)
        outputs = self.batch.size * logits.shape[1]
        parts = [logits.flatten(), *(part for a in found for part in (a[:outputs], a[outputs:]))]
        return [
            [float(values.norm()), *(float(values[start::SUMS].sum()) for start in range(SUMS))]
            for values in (part.nan_to_num(0, 0, 0).double() for part in parts)
        ]

    def special_care(self) -> list[str]:
        """The ways in which it is run otherwise than an ordinary model during burn-in.

        They are part of the cache's key, which a driver without a GPU computes."""
        refused = (
            [] if self.fast_path_check.passes(FastPath.CHUNKS, CPU) else [FastPath.CHUNKS.name]
        )
        quirks = asdict(self.quirks) | {"names_cuda": False}  # which may depend on the machine
        return [name for name, has in quirks.items() if has] + refused


def examine(model: UserModel, batch: Batch, sample: Batch) -> list[str]:
    """Set the quirks of ``model`` and return the notices. This changes its weights."""
    frozen = digest_of_tensors(frozen_weights(model).items())
    notices = [*_outputs(model, batch, sample), *_randomness(model, batch)]
    notices += _side_effects(model, batch)
    model.with_quirks(changes_frozen=digest_of_tensors(frozen_weights(model).items()) != frozen)
    forks = _forks(model, batch) or _forks(model.with_quirks(has_no_copy=True), batch)
    _check_repeats(model, batch, train=False)
    if not forks:
        _check_repeats(model, batch, train=True)
        raise InputError(
            "it cannot be forked: neither a deep copy nor a second model from the factory works "
            "apart from the first. Make all its layers inside the factory, and keep its state in "
            "buffers"
        )
    if model.quirks.has_no_copy:
        notices.append(
            "A copy of the model does not work apart from the original, so every fork calls the "
            "factory again, which is slower."
        )
    return notices


def _outputs(model: UserModel, batch: Batch, sample: Batch) -> list[str]:
    places = set()
    for train in (False, True):
        try:
            with passive(model, train):
                places.add(check_logits(model, batch if train else sample))
                masks = model(batch.x).isneginf().any()
            answer(model.with_quirks(masks=model.quirks.masks or bool(masks)), batch, train)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{raised_in(model, error)} fails in {'train' if train else 'eval'} mode, or in "
                f"the gradient after it, on a batch of the shape {tuple(batch.x.shape)}: "
                f"{describe(error)}"
            ) from None
    return [
        f"The model returns more than a tensor. Its {place} is taken for the logits, and the rest "
        "is no part of the loss."
        for place in sorted(places - {""})
    ]


def _randomness(model: UserModel, batch: Batch) -> list[str]:
    def others() -> object:
        return random.getstate(), [np.asarray(part).tolist() for part in np.random.get_state()]

    in_train, in_eval = (_first_to_change(model, batch, train, others) for train in (True, False))
    culprit = _first_to_change(model, batch, False, generator_state) or in_eval
    model.with_quirks(random_in_eval=bool(culprit), other_generators=bool(in_train or in_eval))
    if not culprit:
        return []
    return [
        f"In eval mode {culprit} draws random numbers, as dropout does that stays on; F.dropout "
        "needs training=self.training. Accuracies are measured with that noise, on a fixed seed."
    ]


def _first_to_change(
    model: UserModel, batch: Batch, train: bool, read: Callable[[], object]
) -> str | None:
    """The layer that is running when what ``read`` returns first changes."""
    start, found = read(), list[nn.Module]()

    def look(layer: nn.Module, values: object) -> None:
        if not found and read() != start:
            found.append(layer)

    with between_layers(model, look), torch.no_grad(), passive(model, train), buffers_kept(model):
        model(batch.x)
    return label(model, found[0]) if found else None


def _side_effects(model: UserModel, batch: Batch) -> list[str]:
    perturb(model)
    fit_statistics(model, batch)
    given, before = batch.x.flip(0), {name: b.clone() for name, b in model.named_buffers()}
    with torch.no_grad(), passive(model, train=False):
        model.on_network(given)
    moved = [
        name for name, b in model.named_buffers() if name in before and not same(b, before[name])
    ]
    model.with_quirks(changes_input=not given.equal(batch.x.flip(0)), learns_in_eval=bool(moved))
    return [
        f"In eval mode the model changes its buffer `{name}`. That is undone after each pass, so "
        "that measuring the model does not train it."
        for name in moved[:1]
    ]


def _forks(model: UserModel, batch: Batch) -> bool:
    """Whether a copy answers as the original does, and goes on doing so when that one changes."""

    def works_apart(train: bool) -> bool:
        with passive(model, train):
            model(batch.x.flip(0))  # what a pass leaves in the model must not matter
        fork, expected = copy.deepcopy(model), answer(model, batch, train)
        perturb(model)
        return same(answer(fork, batch, train), expected)

    return attempt(lambda: works_apart(train=True) and works_apart(train=False)) is True


def _check_repeats(model: UserModel, batch: Batch, train: bool) -> None:
    if same(answer(model, batch, train), answer(model, batch, train)):
        return
    passes: list[list[tuple[nn.Module, Tensor]]] = []

    def note(layer: nn.Module, values: object) -> None:
        passes[-1] += [(layer, tensor.detach().clone()) for tensor in leaves(values, Tensor)]

    for _ in range(2):
        passes.append([])
        with between_layers(model, note), apart(), passive(model, train):
            model(batch.x)
    differing = (layer for (layer, a), (_, b) in zip(*passes, strict=False) if not same(a, b))
    raise InputError(
        f"in {'train' if train else 'eval'} mode it gives two answers to one batch on one seed, "
        f"first in {label(model, next(differing, None))}. Draw random numbers from PyTorch's "
        "global generator, and keep any state in buffers"
    )
