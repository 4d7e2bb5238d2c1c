"""Clean training before the attack, one epoch at a time so that it can resume.

Its models are cached, keyed by everything that affects them.
"""

import copy
import hashlib
import io
import json
import math
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from accum.config.schema import Config
from accum.config.victim import BurnInConfig
from accum.data.dataset import Dataset, Examples
from accum.data.stream import Stream
from accum.errors import InputError
from accum.files import PARTIAL, NoLock, cache_folder, lock_at, write_atomically
from accum.models.allocator import keep_freed_memory
from accum.models.building import build_model, travels, unloaded_checkpoint
from accum.models.checkpoint import NO_MOMENTUM, load_checkpoint
from accum.models.class_weights import class_weights
from accum.models.devices import repeatable
from accum.models.gradients.basic import KnownModel, flat, gradient
from accum.models.gradients.replay import Replayed
from accum.models.learner import LEARNERS, AdamLearner, Learner
from accum.models.precision import in_precision
from accum.models.scoring import score
from accum.models.user.factory import blueprint
from accum.models.user.frozen import frozen_weights
from accum.models.user.wrapper import UserModel
from accum.plugins import source_digest
from accum.randomness import seeded
from accum.seeds import derive

State = dict[str, Tensor]
# Raise this when burn-in's arithmetic or the entry's layout changes; old entries are then unused.
CACHE_VERSION = 1
ADDED = ("schedule", "optimiser")
DIGEST_SIZE = hashlib.sha256().digest_size


@dataclass
class BurnIn:
    """The model after ``epoch`` epochs, on the CPU. ``midway`` is its state half way through."""

    epoch: int
    state: State
    velocity: Tensor | None
    midway: State | None
    accuracy: float
    squares: Tensor | None = None
    steps: int = 0
    """Only Adam has ``squares`` and ``steps``."""

    def handed_to(self, learner: Learner, device: torch.device) -> Learner:
        """The learner, with the optimiser's state that burn-in has reached."""
        learner.velocity = None if self.velocity is None else self.velocity.to(device)
        if isinstance(learner, AdamLearner) and self.squares is not None:
            learner.squares, learner.steps = self.squares.to(device), self.steps
        return learner

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        torch.save(vars(self), buffer)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "BurnIn":
        return cls(**torch.load(io.BytesIO(content), weights_only=True))


def epochs_of(config: Config) -> int:
    return 0 if config.model.checkpoint else config.burn_in.epochs


def seen_images(config: Config, data: Dataset) -> Examples:
    return data.train.select(slice(len(data.train) - config.unseen(len(data.train))))


def learning_rate(settings: BurnInConfig, epoch: int) -> float:
    done = epoch / settings.epochs
    if settings.schedule == "cosine":
        return settings.lr * (1 + math.cos(math.pi * done)) / 2
    falls = (done >= 0.5) + (done >= 0.75) if settings.schedule == "step" else 0
    return settings.lr * 0.1**falls


def initial(config: Config, data: Dataset) -> BurnIn:
    """Epoch 0: fresh weights, or the user's checkpoint. Its accuracy is not yet measured."""
    model, velocity = build_model(config.model, data, config.seed), None
    if checkpoint := unloaded_checkpoint(config.model, data):
        velocity = load_checkpoint(checkpoint, model)
        if velocity is None and config.victim.carry_optimiser:
            raise InputError(NO_MOMENTUM)
    return BurnIn(0, _kept_state(model, data), velocity, None, math.nan)


def train(config: Config, data: Dataset, start: BurnIn, device: torch.device) -> Iterator[BurnIn]:
    """Yield the state after each epoch that is left, or ``start`` scored if there are none."""
    settings, total = config.burn_in, epochs_of(config)
    keep_freed_memory()
    model = in_precision(restore(config, data, start.state, device), config, burn_in=True)
    kind = LEARNERS[settings.optimiser]
    learner = start.handed_to(
        kind(model, settings.lr, settings.momentum, settings.weight_decay), device
    )
    monitor = data.monitor.batch(slice(None), device)
    metric = data.metric(config.monitor_metric)
    if start.epoch == total:
        accuracy = score(model, monitor, metric).accuracy
        yield replace(start, accuracy=_finite(accuracy, config))
        return
    seed = derive(config.seed, "burn-in")
    stream = Stream(
        seen_images(config, data), settings.batch_size, seed, config.data.augments, device
    )
    midway = start.midway or start.state
    update_on = Replayed(lambda model, batch: [flat(gradient(model, batch))])
    for epoch in range(start.epoch, total):
        learner.lr = learning_rate(settings, epoch)
        with seeded(derive(seed, epoch), device):
            for index in range(stream.batches_per_epoch):
                batch = stream.batch(epoch * stream.batches_per_epoch + index)
                learner.step(*update_on(model, batch))
        state = _kept_state(model, data)
        midway = state if epoch + 1 == total // 2 else midway
        assert learner.velocity is not None
        accuracy = _finite(score(model, monitor, metric).accuracy, config)
        reached = BurnIn(epoch + 1, state, learner.velocity.cpu(), midway, accuracy)
        if isinstance(learner, AdamLearner):
            reached.squares, reached.steps = torch.as_tensor(learner.squares).cpu(), learner.steps
        yield reached


def restore(config: Config, data: Dataset, state: State, device: torch.device) -> nn.Module:
    if not (config.model.factory and data.template):
        model = build_model(config.model, data, config.seed)
    else:
        model = blueprint(config.model.factory, data).build()
    if config.model.factory:
        blueprint(config.model.factory, data).check_on(device)
    if travels(data):  # with or without its frozen start
        state = {key: state.get(key, own) for key, own in model.state_dict().items()}
    model.load_state_dict(state)
    if isinstance(model, UserModel) and (config.attack.factory or config.defence.factories):
        # The user's own code may write into any weight of the copy that it gets.
        model = copy.deepcopy(model.with_quirks(changes_frozen=True))
    if isinstance(model, KnownModel) and (by_class := class_weights(config, data)):
        model.loss_by_class = torch.tensor(by_class, device=device)
    return model.to(device).train()


def cpu_state(model: nn.Module, without: Container[str] = ()) -> State:
    return {
        key: value.detach().cpu().clone() if isinstance(value, Tensor) else copy.deepcopy(value)
        for key, value in model.state_dict().items()
        if key not in without
    }


def _kept_state(model: nn.Module, data: Dataset) -> State:
    """The state dict, without the frozen weights if every worker has those already."""
    shared = isinstance(model, UserModel) and travels(data) and not model.quirks.changes_frozen
    return cpu_state(model, frozen_weights(model) if shared else ())


def _finite(accuracy: float, config: Config) -> float:
    if math.isnan(accuracy):
        advice = "check model.checkpoint" if config.model.checkpoint else "lower burn_in.lr"
        raise InputError(f"the burn-in model's outputs are not finite; {advice}")
    return accuracy


def sealed(payload: bytes) -> bytes:
    return hashlib.sha256(payload).digest() + payload


def payload_of(path: Path) -> bytes | None:
    """The bytes after the checksum, or None if the file is missing or corrupt."""
    try:
        with path.open("rb") as file:
            digest, payload = file.read(DIGEST_SIZE), file.read()
    except FileNotFoundError:
        return None
    return payload if hashlib.sha256(payload).digest() == digest else None


def unsealed(path: Path) -> BurnIn | None:
    payload = payload_of(path)
    return None if payload is None else BurnIn.from_bytes(payload)


class CacheEntry:
    """One model's latest epoch. Write under ``lock``. It holds no weights in memory."""

    def __init__(self, config: Config, data: Dataset) -> None:
        self.config, self.data, self.epochs = config, data, epochs_of(config)
        burn_in = config.burn_in.model_dump(exclude=set(ADDED)) | {"epochs": self.epochs}
        # Left out at these values, so that the models of earlier releases are still found.
        if unseen := config.unseen(len(data.train)):
            burn_in["unseen"] = unseen
        burn_in |= config.burn_in.model_dump(include=set(ADDED), exclude_defaults=True)
        recipe: dict[str, object] = {
            "version": [CACHE_VERSION, torch.__version__],
            "data": [data.fingerprint, config.data.augments],
            "model": config.model.model_dump(exclude={"checkpoint"}),
            "source": source_digest(config.model.factory),
            "burn_in": burn_in,
            "seed": config.seed,
            "hardware": [config.resources.cpus, config.resources.gpus > 0],
        }
        for key in ("tf32", "cpu_fallback"):
            if config.resources.gpus and getattr(config.resources, key):
                recipe[key] = True
        if config.resources.gpus and not config.model.factory:
            recipe["convolutions"] = "products"
        if config.model.factory:
            recipe["network"] = blueprint(config.model.factory, data).sums
        if travels(data):
            recipe["weights"] = data.template.digest
        if config.resources.precision != "float32" and self.epochs:
            recipe["precision"] = config.resources.precision
        if data.mean:
            recipe["standardised"] = [data.mean, data.std]
        if config.monitor.metric != "accuracy":
            recipe["metric"] = config.monitor.metric
        if self.epochs and (by_class := class_weights(config, data)):
            recipe["class_weights"] = by_class
        if config.model.factory and (care := blueprint(config.model.factory, data).special_care()):
            recipe["care"] = care
        digest = hashlib.sha256(json.dumps(recipe, sort_keys=True).encode())
        start = initial(config, data)
        for tensor in (*start.state.values(), start.velocity):
            if isinstance(tensor, torch.Tensor):
                digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
        self.path = cache_folder("burn-in") / f"{digest.hexdigest()[:32]}.bin"
        self.lock = lock_at(self.path.with_suffix(".lock"))

    def finished(self) -> BurnIn | None:
        stored = unsealed(self.path)
        return stored if stored and stored.epoch == self.epochs else None

    def latest(self) -> BurnIn:
        return unsealed(self.path) or initial(self.config, self.data)

    def store(self, payload: bytes) -> None:
        if not isinstance(self.lock, NoLock):  # or the file may be another writer's
            for abandoned in self.path.parent.glob(f".{self.path.name}.*{PARTIAL}"):
                abandoned.unlink()
        write_atomically(self.path, sealed(payload))


def burn_in_here(
    config: Config,
    data: Dataset,
    device: torch.device,
    on_epoch: Callable[[int, int], None] = lambda done, total: None,
) -> BurnIn:
    """The burn-in model, trained in this process unless the cache has it."""
    with repeatable(device, config.resources.tf32):
        return cached(config, data, partial(train, config, data, device=device), on_epoch)


def cached(
    config: Config,
    data: Dataset,
    epochs_after: Callable[[BurnIn], Iterator[BurnIn]],
    on_epoch: Callable[[int, int], None],
) -> BurnIn:
    """The burn-in model from the cache, which gets each epoch that it lacks."""
    entry = CacheEntry(config, data)
    with entry.lock:
        if finished := entry.finished():
            return finished
        for state in epochs_after(entry.latest()):
            entry.store(state.to_bytes())
            on_epoch(state.epoch, entry.epochs)
    return state
