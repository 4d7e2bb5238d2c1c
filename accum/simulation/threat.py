"""The threat model: which world an attacker's view is of.

An attack acts only through its view, and rehearses only in that world. So no attack needs to know
which threat model it has, and none can reach past it.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from torch import Tensor

from accum.attacks.crafting.blind import blind_update
from accum.attacks.view import Mean, Sent, View
from accum.defences.base import Defence
from accum.defences.chain import Chain
from accum.simulation.settings.base import Contributions, RoundInputs, Setting
from accum.simulation.victim import Victim


class World(NamedTuple):
    """One round, real or as an attacker pictures it."""

    setting: Setting
    victim: Victim
    draw: RoundInputs

    def contributions(self) -> Contributions:
        return self.setting.contributions(self.victim, self.draw)


@dataclass(frozen=True)
class ThreatModel:
    """``attack.knowledge: full``: the real round, and a copy of the real defence."""

    stand_ins: dict[int, Defence] = field(default_factory=dict)
    """For each secret link, by its place in the chain."""

    @property
    def guesses(self) -> bool:
        """Whether a rehearsal can be wrong about the defence or the honest share."""
        return bool(self.stand_ins)

    def pictured(self, real: World) -> World:
        """The world of the attacker's view. It shares the real weights, so fork it to step it."""
        if not self.guesses:
            return real
        return real._replace(victim=self._victim(real.victim, real.victim.defences))

    def rehearsal(self, pictured: World) -> World:
        """Where the attacker tries out what it has crafted in that world."""
        return pictured

    def delivered(self, sent: Sent, view: View) -> Sent:
        return sent

    def shadow(self, real: World) -> World | None:
        """A world in which the attacker must replay each real round, to keep its picture true."""
        return None

    def after(self, shadow: World) -> Self:
        return self

    def _victim(self, real: Victim, defences: Chain) -> Victim:
        links = list(defences.links)
        for place, stand_in in self.stand_ins.items():
            links[place] = stand_in._fork(defences.shared)
            links[place].follow(real.defences.links[place])
        chain = replace(defences, links=tuple(links))
        return Victim(real.learner, chain, real.momenta, real.steps)


@dataclass(frozen=True, kw_only=True)
class Participant(ThreatModel):
    """``attack.knowledge: own``: a replica of the round, with the real weights and optimiser state,
    the attacker's own share of the examples, and its own data in place of everybody else's."""

    setting: Setting
    """On the attacker's data."""
    defences: Chain
    """The defence's code and settings, calibrated on the attacker's data."""
    momenta: dict[int, Tensor] = field(default_factory=dict)

    @property
    def guesses(self) -> bool:
        return True

    def pictured(self, real: World) -> World:
        victim = self._victim(real.victim, self.defences.fork())
        victim.momenta = dict(self.momenta)
        return World(self.setting, victim, self.setting.guessed(real.draw, "view"))

    def rehearsal(self, pictured: World) -> World:
        """On other examples, since what it crafted will not meet those that it was crafted on."""
        return pictured._replace(draw=self.setting.guessed(pictured.draw, "rehearsal"))

    def delivered(self, sent: Sent, view: View) -> Sent:
        """Without the real honest updates it can promise no mean."""
        return blind_update(view, sent.target) if isinstance(sent, Mean) else sent

    def shadow(self, real: World) -> World | None:
        remembers = any(not (link.stateless or link.secret) for link in self.defences.links)
        if not (remembers or self.setting.config.federation.client_momentum):
            return None
        world = self.rehearsal(self.pictured(real))
        return world._replace(victim=world.victim.fork())

    def after(self, shadow: World) -> Self:
        return replace(self, defences=shadow.victim.defences, momenta=shadow.victim.momenta)


@dataclass
class Target(Victim):
    """A victim with what its attacker knows of it, since rounds change that too."""

    threat: ThreatModel = field(default_factory=ThreatModel)


def threat_to(victim: Victim) -> ThreatModel:
    """Any other victim lies open, as the one that an attacker pictures does."""
    return victim.threat if isinstance(victim, Target) else ThreatModel()
