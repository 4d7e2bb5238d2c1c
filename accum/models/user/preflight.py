"""The way in to every check of a model: it is tried, before burn-in, on all that a run will ask."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import nn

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
from accum.models.devices import fault_of, raise_if_fault
from accum.models.gradients.basic import FastPath
from accum.models.gradients.graphs import raised_in
from accum.models.modes import CPU, passive
from accum.models.precision import doubts
from accum.models.scoring import features
from accum.models.user.comparisons import (
    answer,
    doubtful_operators,
    missing_derivative,
    same,
    settle,
    shake,
)
from accum.models.user.factory import Blueprint, blueprint
from accum.models.user.readings import check_alone
from accum.plugins import describe
from accum.randomness import apart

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
        """What federated attacks need of the model, and no survey tells."""
        with self._model_of(config) as model:
            return model.lacks()

    @contextmanager
    def _model_of(self, config: Config) -> Iterator["_CheckedModel"]:
        """A want of memory is no ``InputError``, for which an audit would leave a defence out."""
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
            if config.defence.reads_features and (
                problem := self._once(_missing_features, self._model, known)
            ):
                raise InputError(problem)
            if "guard" in config.defence.links and (problem := self._once(_not_alone, known)):
                raise InputError(f"{known.name}: {problem}")
            notices += self._derivatives(config, known) + _fallbacks(config, known)
        self._check_joint(config)
        return notices

    def missing_second(self, in_images: bool) -> str | None:
        return self._once(_missing_second, self._known, in_images) if self._known else None

    def _once(self, find: Callable[..., Found], *arguments: object) -> Found:
        """Each on the same random numbers, so that the order of the configs does not matter."""
        if (key := (find, *arguments)) not in self._found:
            with apart():
                self._found[key] = find(*arguments)
        return self._found[key]

    def _check_smallest_batch(self, config: Config) -> None:
        federation = config.federation
        if config.attack.online or not federation.trains_locally or federation.per_client > 1:
            return
        if problem := self._once(self._fails_on_one_example):
            raise InputError(
                f"each client trains alone on one example, on which {problem}; raise "
                "federation.examples, or use a model without BatchNorm, such as model.norm: group"
            )

    def _fails_on_one_example(self) -> str | None:
        try:
            with torch.no_grad(), passive(self._model, train=True):
                self._model(self._first(1).x)
        except Exception as error:
            raise_if_fault(error)
            return f"{raised_in(self._model, error)} fails ({describe(error)})"
        return None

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
        return [
            "The model's second derivative differs from finite differences, probably at "
            f"{operator}. Attacks that use it may be weaker than they could be."
            for operator in self._once(_doubtful, known)[:1]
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
        shake(model := copy.deepcopy(self._model))
        return missing_derivative(model, self._first(4), 3, True, train)

    def _first(self, count: int) -> Batch:
        return self._data.train.batch(slice(count), CPU)


def _check_state_dict(known: Blueprint) -> None:
    """Every trial loads a state dict into a model as the factory made it."""
    model, again = known.build(), known.as_a_worker_would()
    shake(model)
    settle(model, known.batch)
    again.load_state_dict(model.state_dict())
    if not same(answer(again, known.batch, False), answer(model, known.batch, False)):
        raise InputError(
            f"{known.name}: its state dict does not hold all that it learns or "
            "draws, so a model that loads it answers differently; keep such values in parameters "
            "or persistent buffers"
        )


def _not_alone(known: Blueprint) -> str | None:
    try:
        check_alone(known.throwaway().eval(), known.sample.x)
    except InputError as error:
        return str(error)
    return None


def _missing_features(model: nn.Module, known: Blueprint) -> str | None:
    try:
        features(model, known.batch.x)
    except InputError as error:
        return str(error)
    return None


def _missing_second(known: Blueprint, in_images: bool) -> str | None:
    model = known.throwaway()
    found = (missing_derivative(model, known.batch, 2, in_images, mode) for mode in (False, True))
    return next(filter(None, found), None)


def _doubtful(known: Blueprint) -> list[str]:
    return doubtful_operators(known.throwaway(), known.batch)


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
        if (flaw := known.vetting.flaw(path, CPU))
    ]
