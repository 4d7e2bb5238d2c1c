"""The check before burn-in, which tries a model on all that a run will ask of it."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

from accum.config.entries import Need
from accum.config.known_attacks import BATCH_NORM_MLP, PAPERS_ATTACK, SECOND_DERIVATIVE
from accum.config.schema import Config
from accum.config.victim import ModelConfig
from accum.contents import Contents, Notice
from accum.data.dataset import Batch, Dataset
from accum.errors import AccumError, InputError
from accum.models.anatomy import is_batch_norm_mlp
from accum.models.building import build_model, unloaded_checkpoint
from accum.models.checkpoint import NO_MOMENTUM, load_checkpoint
from accum.models.devices import attempt, fault_of
from accum.models.gradients.basic import FastPath
from accum.models.gradients.graphs import raised_in
from accum.models.modes import passive
from accum.models.precision import doubts
from accum.models.scoring import features
from accum.models.user.comparisons import answer, fit_statistics, perturb, same
from accum.models.user.derivatives import missing_derivative, wrong_second_derivative
from accum.models.user.factory import Blueprint, blueprint
from accum.models.user.readings import check_alone
from accum.plugins import describe
from accum.randomness import CPU, apart

Found = TypeVar("Found")


class Preflight:
    """Checks any number of configs on one dataset. What depends only on the model is done once.

    It holds each model that it has seen, so let it go once the configs are checked.
    """

    def __init__(self, data: Dataset) -> None:
        self._data = data
        self._models: dict[tuple[ModelConfig, int], _CheckedModel] = {}

    def check(self, config: Config) -> list[str]:
        """The notices about the model. Raises ``InputError`` if this config cannot work on it."""
        with self._model_of(config) as model:
            return model.check(config)

    def lacks(self, config: Config) -> set[Need]:
        """What some federated attacks need and the model does not have."""
        with self._model_of(config) as model:
            return model.lacks()

    @contextmanager
    def _model_of(self, config: Config) -> Iterator["_CheckedModel"]:
        """A want of memory is not an ``InputError``, or an audit would leave the defence out."""
        key = config.model, config.seed
        try:
            with apart(), warnings.catch_warnings(action="ignore"):
                if key not in self._models:
                    self._models[key] = _CheckedModel(*key, self._data)
                yield self._models[key]
        except Exception as error:
            if not (fault := fault_of(error)):
                raise
            cause = "the memory ran out" if fault == "memory" else "the device failed"
            detail = str(error) if isinstance(error, AccumError) else describe(error)
            raise AccumError(f"{cause} while the model was checked: {detail}") from error


def preflight(config: Config, data: Dataset) -> list[str]:
    """``Preflight.check`` for a single config."""
    return Preflight(data).check(config)


def needs_of(config: Config) -> tuple[object, ...]:
    """Configs of one sweep that agree in these ask the same of a model."""
    attack, federation = config.attack.resolved(), config.federation
    return (
        attack.setting, attack.source, attack.joint, attack.batch_norm, config.defence.source,
        federation.local_steps, federation.batch_norm, federation.per_client,
    )  # fmt: skip


def noted(contents: Contents, notices: Sequence[str]) -> Contents:
    """The notices as one warning, so that they stay with the results."""
    if not notices:
        return contents
    warning = Notice(code="model", message=" ".join(notices), warning=True, value=len(notices))
    return contents.model_copy(update={"warnings": [*contents.warnings, warning]})


class _CheckedModel:
    """One model, and what has been found out about it."""

    def __init__(self, config: ModelConfig, seed: int, data: Dataset) -> None:
        self._data, self._model = data, build_model(config, data, seed)
        self._notices: list[str] = []
        self._found: dict[object, Any] = {}
        self._lacks_momentum = False
        if checkpoint := unloaded_checkpoint(config, data):
            momentum = load_checkpoint(checkpoint, self._model, self._notices.append)
            self._lacks_momentum = momentum is None
        self._known = known = blueprint(config.factory, data) if config.factory else None
        if known:
            _check_state_dict(known)
            self._notices += known.notices

    def lacks(self) -> set[Need]:
        has = {
            SECOND_DERIVATIVE: not self.missing_second(in_images=False),
            BATCH_NORM_MLP: is_batch_norm_mlp(self._model),
        }
        return {need for need, met in has.items() if not met}

    def check(self, config: Config) -> list[str]:
        if self._lacks_momentum and config.victim.carry_optimiser:
            raise InputError(NO_MOMENTUM)
        self._check_smallest_batch(config)
        notices = [*self._notices, *doubts(config, self._model)]
        if known := self._known:
            if config.defence.reads_features:
                self._once(features, self._model, known.batch.x)
            if "guard" in config.defence.links:
                self._once(_check_for_guard, known)
            notices += self._derivatives(config, known) + _fallbacks(config, known)
        self._check_joint(config)
        return notices

    def missing_second(self, in_images: bool) -> str | None:
        return self._once(_missing_second, self._known, in_images) if self._known else None

    def _once(self, find: Callable[..., Found], *arguments: object) -> Found:
        """Each check runs on the same random numbers, so the configs' order does not matter."""
        if (key := (find, *arguments)) not in self._found:
            with apart():
                self._found[key] = find(*arguments)
        return self._found[key]

    def _check_smallest_batch(self, config: Config) -> None:
        federation = config.federation
        if config.attack.online or not federation.trains_locally or federation.per_client > 1:
            return
        with torch.no_grad(), passive(self._model, train=True):
            error = attempt(lambda: self._model(self._first(1).x))
        if isinstance(error, Exception):
            raise InputError(
                f"each client trains alone on one example, on which {raised_in(self._model, error)}"
                f" fails ({describe(error)}); raise federation.examples, or use a model without "
                "BatchNorm, such as model.norm: group"
            )

    def _derivatives(self, config: Config, known: Blueprint) -> list[str]:
        attack = config.attack
        if problem := self.missing_second(in_images=attack.online):
            if not (SECOND_DERIVATIVE in attack.needs or attack.online):
                return [f"Attacks that differentiate the gradient cannot run: {problem}."]
            raise InputError(
                f"{known.name}: {problem}. This attack differentiates the gradient; "
                "write that step with other PyTorch operators, or use a federated attack that does "
                "not, such as attack.strategy: flatten"
            )
        if not (layer := self._once(_wrong_second, known)):
            return []
        return [
            f"The model's second derivative differs from finite differences, probably in {layer}. "
            "Attacks that use it may be weaker than they could be."
        ]

    def _check_joint(self, config: Config) -> None:
        attack = config.attack.resolved()
        if not (attack.online and attack.joint and attack.source == PAPERS_ATTACK):
            return
        train = attack.batch_norm == "train"
        if problem := self._once(self._missing_third, train):
            other = " or attack.batch_norm: eval" if train else ""
            name = config.model.source_or(self._data.default_model)
            raise InputError(f"in {name}, {problem}; set attack.joint: false{other}")

    def _missing_third(self, train: bool) -> str | None:
        perturb(model := copy.deepcopy(self._model))
        return missing_derivative(model, self._first(4), 3, True, train)

    def _first(self, count: int) -> Batch:
        return self._data.train.batch(slice(count), CPU)


def _check_state_dict(known: Blueprint) -> None:
    """Every trial loads a state dict into a model as the factory made it."""
    model, again = known.build(), known.as_a_worker_would()
    perturb(model)
    fit_statistics(model, known.batch)
    again.load_state_dict(model.state_dict())
    if not same(answer(again, known.batch, False), answer(model, known.batch, False)):
        raise InputError(
            f"{known.name}: its state dict does not hold all that it learns or "
            "draws, so a model that loads it answers differently; keep such values in parameters "
            "or persistent buffers"
        )


def _check_for_guard(known: Blueprint) -> None:
    with known.naming():
        check_alone(known.throwaway().eval(), known.sample.x)


def _missing_second(known: Blueprint, in_images: bool) -> str | None:
    model = known.throwaway()
    found = (missing_derivative(model, known.batch, 2, in_images, mode) for mode in (False, True))
    return next(filter(None, found), None)


def _wrong_second(known: Blueprint) -> str | None:
    return wrong_second_derivative(known.throwaway(), known.batch)


def _fallbacks(config: Config, known: Blueprint) -> list[str]:
    instead = dict.fromkeys(
        (FastPath.CLOSED_FORMS, FastPath.CHUNKS),
        "Plain PyTorch is used instead, which takes more time or memory.",
    )
    federation = config.federation
    if not (
        config.attack.online or federation.trains_locally or federation.batch_norm == "coupled"
    ):
        instead[FastPath.BY_LAYER] = (
            "Where single clients' updates are needed, each is the gradient of that client's loss, "
            "as with federation.batch_norm: coupled."
        )
    return [
        f"On this model, {path.value} {flaw}. {remedy}"
        for path, remedy in instead.items()
        if (flaw := known.fast_path_check.flaw(path, CPU))
    ]
