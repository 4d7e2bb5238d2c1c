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
    """One round, real or as an attacker believes it to be."""

    setting: Setting
    victim: Victim
    draw: RoundInputs

    def contributions(self) -> Contributions:
        return self.setting.contributions(self.victim, self.draw)


@dataclass(frozen=True)
class ThreatModel:
    """``attack.knowledge: full``: the real round, and a copy of the real defence."""

    stand_ins: dict[int, Defence] = field(default_factory=dict)
    """The attacker's own version of each secret defence, by its place in the chain."""

    @property
    def guesses(self) -> bool:
        """Whether a rehearsal can be wrong about the defence or the honest share."""
        return bool(self.stand_ins)

    def believed(self, real: World) -> World:
        """The world of the attacker's view. It shares the real weights, so fork it to step it."""
        if not self.guesses:
            return real
        return real._replace(victim=self._victim(real.victim, real.victim.defences))

    def rehearsal(self, believed: World) -> World:
        """Where the attacker tries out what it has crafted in that world."""
        return believed

    def delivered(self, sent: Sent, view: View) -> Sent:
        return sent

    def to_replay(self, real: World) -> World | None:
        """The world in which the attacker replays each real round to keep its replica current."""
        return None

    def after(self, replica: World) -> Self:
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
    """The setting, with its stream made of the attacker's data."""
    defences: Chain
    """The defence's code and settings, calibrated on the attacker's data."""
    momenta: dict[int, Tensor] = field(default_factory=dict)

    @property
    def guesses(self) -> bool:
        return True

    def believed(self, real: World) -> World:
        victim = self._victim(real.victim, self.defences.fork())
        victim.momenta = dict(self.momenta)
        return World(self.setting, victim, self.setting.guessed(real.draw, "view"))

    def rehearsal(self, believed: World) -> World:
        """It rehearses on other examples than it crafted on, as the real round will have others."""
        return believed._replace(draw=self.setting.guessed(believed.draw, "rehearsal"))

    def delivered(self, sent: Sent, view: View) -> Sent:
        """Without the real honest updates it can promise no mean."""
        return blind_update(view, sent.target) if isinstance(sent, Mean) else sent

    def to_replay(self, real: World) -> World | None:
        remembers = any(not (link.stateless or link.secret) for link in self.defences.links)
        if not (remembers or self.setting.config.federation.client_momentum):
            return None
        world = self.rehearsal(self.believed(real))
        return world._replace(victim=world.victim.fork())

    def after(self, replica: World) -> Self:
        return replace(self, defences=replica.victim.defences, momenta=replica.victim.momenta)


@dataclass
class Target(Victim):
    """A victim with what its attacker knows of it, since rounds change that too."""

    threat: ThreatModel = field(default_factory=ThreatModel)


def threat_to(victim: Victim) -> ThreatModel:
    """The attacker knows everything of a victim that is no ``Target``, such as its own replica."""
    return victim.threat if isinstance(victim, Target) else ThreatModel()
