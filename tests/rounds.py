"""Rounds on a model and batches that a test makes itself, with no dataset and no burn-in."""

import numpy as np
import torch
from torch import nn

from accum import Batch, Context, Knowledge
from accum.attacks.crafting.images import Budget
from accum.attacks.registry import attack_class
from accum.config.loading import load_config
from accum.data.dataset import Examples
from accum.defences.base import Round
from accum.defences.chain import Chain
from accum.defences.registry import links_of
from accum.models.learner import Learner
from accum.simulation.experiment import SETTINGS
from accum.simulation.round import play
from accum.simulation.settings.base import RoundInputs
from accum.simulation.victim import Victim
from tests.support import CPU

BLANK = Examples(np.zeros((1000, 1, 1, 1), np.uint8), np.zeros(1000, np.int64))


def smooth_problem():
    """A float64 model with no kink, and three batches of 12."""
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Conv2d(1, 3, 3, 2, 1, bias=False),
        nn.BatchNorm2d(3),
        nn.Tanh(),
        nn.Flatten(),
        nn.Linear(27, 4),
    )
    return model.double(), *(
        Batch(torch.rand(12, 1, 6, 6).double(), torch.arange(12) % 4) for _ in range(3)
    )


def chain_of(name, tolerated=2, **settings):
    """Of defences that need no calibration and no trusted examples."""
    changes = {f"defence.{key}": value for key, value in settings.items()}
    config = load_config({"defence": {"name": name}, "federation": {"sampled": 30}}, changes)
    links = links_of(config.defence, "federated")
    return Chain(
        tuple(kind(Context(own, None, None, BLANK, None, tolerated, CPU)) for kind, own in links)
    )


def aggregated(chain, updates, own=None):
    now = Round(0, list(range(len(updates))), None, lambda batch: own)
    update, _ = chain.aggregate(updates, now)
    return None if update is None else chain.clip(update, now)[0]


class Duel:
    """One attack against one victim. ``kind`` is ``attack.trigger``."""

    def __init__(self, model, validation, trigger, defences=None, config=None, kind=None, **attack):
        attack = {"validation_batch": validation.size, "trigger": kind} | attack
        self.config = config = load_config({"attack": attack} | (config or {}))
        budget = Budget(config.attack.epsilon, config.attack.ratio)
        self.setting = SETTINGS[config.attack.setting](config, BLANK, "stream", budget, CPU)
        self.victim = Victim(Learner(model, 0.1, 0.9), defences or Chain())
        knowledge = Knowledge(config.attack.resolved(), validation, trigger, 4, 0, budget)
        self.attack = attack_class(config.attack)(knowledge)
        self.attack.begin(self.view(trigger))

    def draw(self, batch, step=0):
        federation = self.config.federation
        return RoundInputs(step, batch, 0, 1, range(federation.sampled), federation.malicious)

    def view(self, batch, step=0):
        return self.setting.contributions(self.victim, self.draw(batch, step)).view()

    def play(self, batch, step=0):
        return play(self.setting, self.victim, self.draw(batch, step), self.attack.poison)
