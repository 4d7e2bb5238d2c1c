"""From a config to the data and the model that its runs share. The driver does this once."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch
from torch import nn

from accum.config.schema import EPOCHS, GUARDS_METRIC, METRIC, Config
from accum.config.space import extremes, searched_keys
from accum.contents import Contents, Notice
from accum.data.contents import contents_of
from accum.data.dataset import Dataset, Source
from accum.data.groups import FEWEST_JUDGED, class_counts, is_uneven
from accum.data.labels import widened
from accum.data.loading import dataset_of, load_dataset
from accum.data.objects import ASK
from accum.data.values import NOT_ONLINE, in_unit_range
from accum.errors import InputError
from accum.models.checkpoint import load_checkpoint
from accum.models.devices import Compute, compute_here, raise_if_fault
from accum.models.modes import passive
from accum.models.user.frozen import frozen_weights, learning_statistics
from accum.models.user.making import Maker, named
from accum.models.user.stored_outputs import past_the_frozen_start
from accum.models.user.template import Template, digest_of, digest_of_tensors
from accum.models.user.wrapper import UserModel
from accum.progress import Progress
from accum.randomness import CPU, apart
from accum.simulation.soundness import accuracy_if_trained
from accum.simulation.trained import beats_guessing, comes_out_trained

AS_THEY_ARE = {"mean": (0.0,), "std": (1.0,)}


@dataclass(frozen=True)
class Given:
    """What a caller has besides the config."""

    model: Template | None = None
    data: Source | None = None
    unset: frozenset[str] = frozenset()
    """Which of the keys in ``DECIDED`` the user left out."""


class Preparation:
    """With ``whole``, the model keeps its frozen start even if the config has no need of it."""

    def __init__(
        self,
        config: Config,
        given: Given,
        progress: Progress,
        whole: bool = False,
        compute: Compute = compute_here,
    ) -> None:
        self._compute = compute
        self._progress, self._unset, variants = progress, given.unset, list(extremes(config))
        self.config = config
        """The config, with what the model and the data have decided."""
        self._online = any(variant.attack.online for variant in variants)
        # A user's own attack or defence may read the inputs, or change them.
        plug_ins = any(variant.attack.factory or variant.defence.factories for variant in variants)
        self._whole = whole or plug_ins or self._online or config.data.augments
        self.read = dataset_of(given.data, config.data) if given.data else load_dataset(config.data)
        """The examples as the user knows them."""
        built_in = not config.model.factory
        if built_in and self.read.kind.may_hold_the_label and not config.data.label:
            raise InputError(f"{config.data.source}: an example has several whole numbers; {ASK}")
        self.data = in_unit_range(self.read, built_in) if self._online else self.read
        """The examples as a run gets them."""
        self.notices: list[str] = []
        if METRIC in self._unset:
            self._choose_metric()
        self.frozen_digest: str | None = None
        self._untouched: float | None = None
        if spec := config.model.factory:
            progress.update("model", 0, 2, "making it")
            self.read = replace(self.read, template=given.model)
            with apart(), warnings.catch_warnings(action="ignore"):
                self._take_in(spec)
            progress.update("model", 1, 2, "checking its derivatives")

    def contents(self, config: Config) -> Contents:
        contents = contents_of(config, self.read)
        return contents.model_copy(update={"accuracy_untouched": self._untouched})

    def _choose_metric(self) -> None:
        """With fewer examples of a class, one more error would raise the alarm."""
        if is_uneven(self.read.train) and class_counts(self.read.monitor).min() >= FEWEST_JUDGED:
            # A balanced guard needs many examples of the rarest class, so it must be asked for.
            unset = GUARDS_METRIC in self._unset - set(searched_keys(self.config))
            usual = {GUARDS_METRIC: "accuracy"} if unset else {}
            self.config = self.config.updated({METRIC: "balanced"} | usual)
            self._progress.notice(f"The classes are uneven, so {METRIC} is balanced.")

    def _take_in(self, spec: str) -> None:
        config, maker = self.config, Maker(spec, self.read)
        try:
            model = self._wrapped(spec, maker.network(config.seed, limited=True))
        except InputError as error:
            raise InputError(f"{named(spec)}: {error}") from None
        network, checkpoint = model.users_network, config.model.checkpoint
        if layer := learning_statistics(model.train().users_network):
            self.notices.append(
                f"The weights of `{layer}` are frozen, but its BatchNorm statistics go on "
                "learning. To freeze them too, put the frozen part in eval mode."
            )
        if frozen := frozen_weights(network):
            self.frozen_digest = digest_of_tensors(frozen.items())
        trained = bool(checkpoint) or self._is_trained(spec, model)
        config, template = self.config, None
        if self.read.template or (frozen and not (checkpoint and config.victim.carry_optimiser)):
            template = self._packed(model)
        if not checkpoint and (config.burns_in or not template):
            rest = _made_from(template, self.data) if template else model
            accuracy = accuracy_if_trained(config, rest, self.data)
            self._untouched = accuracy if config.burns_in and trained else None
            template = template or (self._packed(model) if trained or accuracy else None)
        template = template or Template(config.seed, digest_of(network), fresh=network)
        template.trained = trained
        self.data = replace(self.data, template=template)

    def _is_trained(self, spec: str, model: UserModel) -> bool:
        config, is_live = self.config, bool(self.read.template)
        if is_live and not config.burns_in:
            return True
        if not beats_guessing(model, self.data):
            return False
        if is_live:
            return True
        maker = Maker(spec, self.data)
        trained = comes_out_trained(maker, model.users_network, config.seed, self.data)
        if trained and EPOCHS in self._unset:
            self.config = config.updated({EPOCHS: 0})
            self._progress.notice(
                f"The model of {spec} comes trained, so it gets no burn-in. {EPOCHS} asks for one."
            )
        return trained

    def _wrapped(self, spec: str, network: nn.Module) -> UserModel:
        config, seed = self.config, self.config.seed
        unscaled = self.read.features and not (config.data.mean or config.data.std)
        looks_up = any(isinstance(m, nn.Embedding | nn.EmbeddingBag) for m in network.modules())
        if unscaled and looks_up and not self._has_slope(spec, network, self.read):
            raw = load_dataset(config.data.model_copy(update=AS_THEY_ARE))
            if raw.kind.has_integers:
                message = (
                    "The model looks its inputs up, as token ids, so they are not standardised."
                )
                notices = (*raw.notices, Notice(code="token_ids", message=message))
                self.read = self.data = replace(raw, notices=notices, template=self.read.template)
        if self._online and self.read.kind.has_integers:
            Maker(spec, self.read).wrapped(network, seed)  # any other fault comes first
            self.data = in_unit_range(self.read)
            if not self._has_slope(spec, network, self.data):
                raise InputError(f"it reads its inputs as integers, {NOT_ONLINE}")
        self.data = replace(self.data, template=self.read.template)
        model = Maker(spec, self.data).wrapped(network, seed)
        width = model.classes_told_apart
        self.read, self.data = widened(self.read, width), widened(self.data, width)
        return model

    def _has_slope(self, spec: str, network: nn.Module, data: Dataset) -> bool:
        """Whether the network takes these inputs, and a gradient reaches them."""
        x = data.train.batch(slice(2), CPU).x.requires_grad_()
        try:
            model = Maker(spec, replace(data, template=self.read.template)).wrapped(network, 0)
            with passive(model, train=False):
                return torch.autograd.grad(model(x).sum(), x, allow_unused=True)[0] is not None
        except InputError:
            return False

    def _packed(self, model: UserModel) -> Template | None:
        """None if the network cannot be pickled. Each process then calls the factory."""
        config, live = self.config, self.read.template
        try:
            template = live or Template.holding(model.users_network)
            model = _made_from(template, self.data)
        except Exception as error:
            raise_if_fault(error)
            return None
        if checkpoint := config.model.checkpoint:
            load_checkpoint(Path(checkpoint), model, self.notices.append)
            template = Template.holding(model.train().users_network)
        if self._whole or not frozen_weights(model):
            return template
        make, compute = partial(_made_from, template, self.data), partial(self._compute, config)
        found = past_the_frozen_start(make, self.data, compute, self._progress)
        if not found:
            return template
        rest = Template.holding(found[1])
        rest.digest = template.digest + rest.digest
        self.data = replace(found[0], template=rest)
        return rest


def _made_from(template: Template, data: Dataset) -> UserModel:
    maker = Maker("", replace(data, template=template))
    return maker.wrapped(maker.network(0), 0)
