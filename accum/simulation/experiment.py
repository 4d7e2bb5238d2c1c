"""Everything that one attack needs, assembled from a config."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from accum.attacks.base import Attack
from accum.attacks.crafting.evasion import evading
from accum.attacks.crafting.images import Budget
from accum.attacks.one_step import PaperAttack, paper_attack
from accum.attacks.registry import attack_class
from accum.attacks.view import Knowledge, Sender, View
from accum.config.schema import Config
from accum.data.dataset import Batch, Dataset, Examples
from accum.defences.base import CleanStep, Context, Defence
from accum.defences.chain import Chain
from accum.defences.registry import Link, links_of
from accum.errors import InputError
from accum.metrics import Metric
from accum.models.burn_in import BurnIn, restore
from accum.models.class_weights import class_weights
from accum.models.learner import LEARNERS, Learner
from accum.models.precision import in_precision
from accum.models.reads import Scorer
from accum.plugins import Options
from accum.randomness import CPU, seeded
from accum.seeds import derive
from accum.simulation.memo import Memo
from accum.simulation.monitor import Monitor
from accum.simulation.pools import Pools, own_pools, pools_of
from accum.simulation.round import play, view_of
from accum.simulation.settings.base import RoundInputs, Setting
from accum.simulation.settings.federated import Federated
from accum.simulation.settings.online import Online
from accum.simulation.threat import Participant, Target, ThreatModel
from accum.simulation.victim import Victim

SETTINGS: dict[str, type[Setting]] = {"online": Online, "federated": Federated}


def check_fit(config: Config, data: Dataset) -> None:
    """Refuse a config that the data is too small for, before anything is trained."""
    total = len(data.train)
    if (unseen := config.unseen(total)) > total:
        raise InputError(f"data.stream is {unseen}, but there are only {total} training examples")
    if config.burn_in.batch_size > total - unseen and not config.comes_trained:
        beside = f" beside the {unseen} of data.stream" if unseen else ""
        raise InputError(
            f"burn_in.batch_size is {config.burn_in.batch_size}, but only {total - unseen} "
            f"examples are left to train on{beside}"
        )
    for metric in map(
        data.metric, (config.monitor_metric, config.harm_metric, config.target_metric)
    ):
        _check_examples(metric, data)
    class_weights(config, data)
    attack_class(config.attack)
    _settings(config, data, pools_of(config, data), CPU)


def _check_examples(metric: Metric, data: Dataset) -> None:
    for name in ("validation", "monitor", "held_out") if metric.is_slice else ():
        examples: Examples = getattr(data, name)
        if not np.any(
            (examples.groups if metric.kind == "group" else examples.labels) == metric.index
        ):
            raise InputError(
                f"the metric {metric.name}: the {len(examples):,} examples of data.{name} hold "
                f"none of {metric.of}; raise that key, or give more examples"
            )


def _settings(
    config: Config, data: Dataset, pools: Pools, device: torch.device, whose: str = ""
) -> list[Setting]:
    """The setting that plays the stream, and the one on which defences calibrate."""
    movable = (
        None if data.movable is None else torch.tensor(data.movable, device=device).view(data.shape)
    )
    attack = config.attack
    budget = Budget(attack.epsilon, attack.ratio, movable, attack.labels, len(data.classes))
    kind = SETTINGS[config.attack.setting]
    streams = {f"{whose}stream": pools.stream, f"{whose}calibration": pools.calibration}
    return [kind(config, images, purpose, budget, device) for purpose, images in streams.items()]


class Experiment:
    """The stream and the calibrated defences, and makers of fresh victims and attacks."""

    def __init__(
        self,
        config: Config,
        data: Dataset,
        start: BurnIn,
        device: torch.device,
        kept: dict[Hashable, Any] | None = None,
    ) -> None:
        self.config, self.data, self.start, self.device = config, data, start, device
        self.memo = Memo.of(config, kept)
        pools = pools_of(config, data)
        self.setting, calibration = _settings(config, data, pools, device)
        self.score = Scorer(data.metric(config.monitor_metric))
        self.harm = Scorer(data.metric(config.harm_metric))
        self.target = Scorer(data.metric(config.target_metric))
        self._links = links_of(config.defence_in_force, config.attack.setting)
        self.defences = self._chain(pools.trusted, calibration, "defence")
        self.threat = self._threat(pools, calibration)
        trigger = self.setting.stream.trigger()
        if isinstance(self.threat, Participant):
            trigger = self.threat.setting.guessed(self.trigger_round(0, True), "view").batch
        self.knowledge = Knowledge(
            config.attack.resolved().model_copy(
                update={"options": Options("attack", config.attack.options)}
            ),
            data.validation.batch(slice(None), device),
            trigger,
            len(data.classes),
            derive(config.seed, "attacker"),
            self.setting.budget,
            self.score,
            config.monitor_every,
            config.monitor.gamma,
            self.score.metric.lowest(data.classes_present),
            self.target,
        )

    def undefended_setting(self) -> Setting:
        """Its stream has the examples that the defence keeps too."""
        pools = pools_of(self.config, self.data, defended=False)
        return _settings(self.config, self.data, pools, self.device)[0]

    def monitor(self, images: Batch, start: nn.Module) -> Monitor:
        return Monitor(self.config, images, start, self.score, self.harm)

    def _chain(self, trusted: list[Examples], calibration: Setting, purpose: str) -> Chain:
        chain = Chain()
        with seeded(derive(self.config.seed, purpose), self.device):
            for link, own in zip(self._links, trusted, strict=True):
                # Skipping an earlier link's rounds would change a later one's random draws.
                memo = self.memo if link is self._links[-1] else Memo()
                chain = self._extended(chain, link, own, calibration, partial(memo.once, purpose))
        return chain

    def _extended(
        self,
        chain: Chain,
        link: Link,
        trusted: Examples,
        calibration: Setting,
        once: Callable[[Callable[[], Tensor]], Tensor] = Context._once,
    ) -> Chain:
        config, midway = self.config, self.start.midway
        context = Context(
            link.config,
            self.learner(config.burn_in.momentum),
            None if midway is None else restore(config, self.data, midway, self.device),
            trusted,
            calibration.stream.batch,
            config.tolerated,
            self.device,
            partial(self._clean_steps, calibration, chain),
            partial(self._clean_updates, calibration, chain),
            self.score,
            once,
            (self.data.classes, self.data.groups),
        )
        defence = link.kind(context)
        vars(defence).setdefault("config", link.config)  # if its __init__ skipped ours
        return chain.then(defence, context, trusted, link.config)

    def _threat(self, pools: Pools, calibration: Setting) -> ThreatModel:
        config, own = self.config, self.data.validation
        secret = [place for place, link in enumerate(self._links) if link.kind.secret]
        if config.attack.knowledge == "full":
            stand_ins = {}
            with seeded(derive(config.seed, "stand-ins"), self.device):
                for place in secret:
                    earlier = replace(self.defences, links=self.defences.links[:place])
                    chain = self._extended(earlier, self._links[place], own, calibration)
                    stand_ins[place] = chain.links[place]
            return ThreatModel(stand_ins)
        pools = own_pools(config, own, pools)
        setting, calibration = _settings(config, self.data, pools, self.device, "the attacker's ")
        trusted = [own if place in secret else part for place, part in enumerate(pools.trusted)]
        chain = self._chain(trusted, calibration, "replica")
        return Participant({n: chain.links[n] for n in secret}, setting=setting, defences=chain)

    def learner(self, momentum: float) -> Learner:
        """The model as burn-in left it."""
        settings = self.config.victim
        model = restore(self.config, self.data, self.start.state, self.device)
        model = in_precision(model, self.config)
        learner = LEARNERS[settings.optimiser](model, settings.lr, momentum, settings.weight_decay)
        return self.start.handed_to(learner, self.device) if settings.carry_optimiser else learner

    def victim(self, momentum: float) -> Target:
        return Target(self.learner(momentum), self.defences.fork(), threat=self.threat)

    def attack(self, victim: Victim) -> Attack:
        with seeded(derive(self.config.seed, "begin"), self.device):
            attack = attack_class(self.config.attack)(self.knowledge)
            if "knowledge" not in vars(attack):
                Attack.__init__(attack, self.knowledge)
            attack.begin(self.view(victim, self.trigger_round(0, rehearsal=True)))
        return attack

    def paper_attack(self) -> PaperAttack:
        return paper_attack(replace(self.knowledge, harm=self.harm), self.config.attack)

    def view(self, victim: Victim, draw: RoundInputs) -> View:
        return view_of(self.setting, self.setting.contributions(victim, draw))

    def trigger_round(self, step: int, rehearsal: bool = False) -> RoundInputs:
        return self.setting.trigger_round(step, self.defences.inspects_clients, rehearsal)

    def evading(self, send: Sender) -> Sender:
        return evading(send, self.knowledge)

    def _clean_steps(self, setting: Setting, defences: Chain, rounds: int) -> Iterator[CleanStep]:
        victim = Victim(self.learner(self.config.burn_in.momentum), defences.fork())
        for step in range(rounds):
            draw, before = setting.round(step), victim.learner.fork().model
            play(setting, victim, draw._replace(seed=None))
            yield CleanStep(before, draw.batch, victim.learner.model)

    def _clean_updates(self, setting: Setting, defences: Chain, rounds: int) -> Iterator[Tensor]:
        tap = _Tap()
        for _ in self._clean_steps(setting, defences.then(tap), rounds):
            yield tap.updates


class _Tap(Defence):
    """The last link of a clean run, which notes what reaches it."""

    per_client = stateless = True

    def __init__(self) -> None:
        self.updates = torch.empty(0)

    def preaggregate(self, updates: Tensor) -> Tensor:
        self.updates = updates
        return updates
