"""Tries a model, before burn-in, on everything that the run will ask of it."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from accum.config.schema import Config
from accum.contents import Contents, Notice
from accum.data.dataset import Batch, Dataset
from accum.errors import InputError
from accum.models.building import build_model
from accum.models.checkpoint import load_checkpoint
from accum.models.gradients.fast_paths import FastPath
from accum.models.gradients.graphs import raised_in
from accum.models.modes import CPU, apart, passive
from accum.models.scoring import features
from accum.models.user.comparisons import answer, same, settle, shake
from accum.models.user.derivatives import doubtful_operators, missing_derivative
from accum.models.user.factory import Blueprint, blueprint
from accum.plugins import describe

SECOND_ORDER_STRATEGIES = ("accumulative", "lookahead")
DETECTORS = {"kd", "lid", "gda", "gmm"}


def preflight(config: Config, data: Dataset) -> list[str]:
    """The notices about the model. Raises ``InputError`` for what cannot work."""
    with apart(), warnings.catch_warnings(action="ignore"):
        model = build_model(config.model, data, config.seed)
        notices: list[str] = []
        if config.model.checkpoint:
            load_checkpoint(Path(config.model.checkpoint), model, notices.append)
        _check_smallest_batch(config, data, model)
        if config.model.factory:
            known = blueprint(config.model.factory, data)
            _check_rebuilt(config, data, known, model)
            if DETECTORS & set(config.defence.links):
                features(model, known.batch.x)
            notices += known.notices + _derivatives(config, known) + _fallbacks(config, known)
        _check_joint(config, data, model)
        return notices


def differentiates_twice(config: Config, data: Dataset) -> bool:
    """Whether the federated attacks that differentiate the gradient can run on this model."""
    if not config.model.factory:
        return True
    with apart(), warnings.catch_warnings(action="ignore"):
        known = blueprint(config.model.factory, data)
        return not _missing_second(known.specimen(), known.batch, in_images=False)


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


def _check_joint(config: Config, data: Dataset, model: nn.Module) -> None:
    attack = config.attack.resolved()
    if not (attack.online and attack.joint and attack.source == "accumulative"):
        return
    shake(model)
    batch, train = data.train.batch(slice(4), CPU), attack.batch_norm == "train"
    if problem := missing_derivative(model, batch, 3, True, train):
        other = " or attack.batch_norm: eval" if train else ""
        raise InputError(f"in {config.model.source}, {problem}; set attack.joint: false{other}")


def _check_smallest_batch(config: Config, data: Dataset, model: nn.Module) -> None:
    federation = config.federation
    if config.attack.online or not federation.trains_locally or federation.per_client > 1:
        return
    try:
        with torch.no_grad(), passive(model, train=True):
            model(data.train.batch(slice(1), CPU).x)
    except Exception as error:
        raise InputError(
            f"each client trains alone on one example, on which {raised_in(model, error)} fails "
            f"({describe(error)}); raise federation.examples, or use a model without BatchNorm, "
            "such as model.norm: group"
        ) from None


def _check_rebuilt(config: Config, data: Dataset, known: Blueprint, model: nn.Module) -> None:
    """Every trial makes the model anew and loads a state dict into it."""
    again, state = build_model(config.model, data, config.seed), model.state_dict()
    start = f"model.factory: {known.spec}:"
    if not config.model.checkpoint:
        for key, value in again.state_dict().items():
            if isinstance(value, Tensor) and not same(value, state[key]):
                raise InputError(
                    f"{start} two calls on one seed give different values for `{key}`; draw them "
                    "from the global generator of PyTorch, NumPy or Python"
                )
    shake(model)
    settle(model, known.batch)
    again.load_state_dict(model.state_dict())
    if not same(answer(again, known.batch, False), answer(model, known.batch, False)):
        raise InputError(
            f"{start} its state dict does not hold all that it learns or draws, so a model that "
            "loads it answers differently; keep such values in parameters or persistent buffers"
        )


def _missing_second(model: nn.Module, batch: Batch, in_images: bool) -> str | None:
    found = (missing_derivative(model, batch, 2, in_images, train) for train in (False, True))
    return next(filter(None, found), None)


def _derivatives(config: Config, known: Blueprint) -> list[str]:
    attack, specimen, batch = config.attack, known.specimen(), known.batch
    second_order = attack.strategy in SECOND_ORDER_STRATEGIES and not attack.factory
    if problem := _missing_second(specimen, batch, in_images=attack.online):
        if not (second_order or attack.online):
            return [f"Attacks that differentiate the gradient cannot run: {problem}."]
        raise InputError(
            f"model.factory: {known.spec}: {problem}. This attack differentiates the gradient; "
            "write that step with other PyTorch operators, or use a federated attack that does "
            "not, such as attack.strategy: flatten"
        )
    return [
        f"The model's second derivative differs from finite differences, probably at {operator}. "
        "Attacks that use it may be weaker than they could be."
        for operator in doubtful_operators(specimen, batch)[:1]
    ]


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
        f"On this model, {path.value} {fault}. {remedy}"
        for path, remedy in instead.items()
        if (fault := known.verdicts.fault(path))
    ]
