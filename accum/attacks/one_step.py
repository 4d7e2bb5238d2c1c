"""The strongest one-step attacks that we have, behind ``drop_direct``."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from torch import Tensor

from accum.attacks.base import Attack, rehearsed_on
from accum.attacks.crafting.evasion import evading
from accum.attacks.crafting.harm import harm_slope, harmful_images
from accum.attacks.crafting.last_layer import erasing, favouring
from accum.attacks.crafting.vectors import unit
from accum.attacks.paper import FederatedAccumulation, OnlineAccumulation
from accum.attacks.view import Knowledge, Sender, Sent, View
from accum.config.attack import AttackConfig
from accum.models.gradients.basic import flat, gradient
from accum.models.modes import passive
from accum.models.scoring import Score

PaperAttack = FederatedAccumulation | OnlineAccumulation
Damage = Callable[[Sender], float]
"""What a rehearsal of this step does, on the attacker's own validation set."""

SIZES = [10 ** (power / 2) for power in range(-3, 9)]  # the norms of the updates that it tries


def damage_to(found: Score) -> float:
    """The error rate, with the loss to break ties. Outputs that are not finite are all wrong."""
    if math.isnan(found.accuracy):
        return 100.0
    return 100 - found.accuracy + 1e-3 * math.tanh(found.loss)


def paper_attack(knowledge: Knowledge, config: AttackConfig) -> PaperAttack:
    """``config`` must not yet hold another strategy's defaults, or the rival would vary with it."""
    kind = OnlineAccumulation if config.online else FederatedAccumulation
    return kind(replace(knowledge, config=config.as_greedy()))


def strongest_step(paper: PaperAttack, view: View, damage: Damage) -> Sender:
    """The one-step attack that does the most ``damage``."""
    if isinstance(paper, OnlineAccumulation):
        return _strongest_images(paper, view, damage)
    return _strongest_update(paper, view, damage)


def _strongest_images(paper: OnlineAccumulation, view: View, damage: Damage) -> Sender:
    """A defence that judges the step may pass only a fainter trigger, so those are tried too."""
    clean = view.batch.x
    crafted = harmful_images(paper, view, paper.config.direct_steps), paper.one_step(view, 1.0)

    def faded(images: Tensor, share: float) -> Sender:
        return lambda view: clean + share * (images - clean)

    return max((faded(x, share) for x in crafted for share in (1, 0.7, 0.5, 0.25)), key=damage)


def _strongest_update(paper: FederatedAccumulation, view: View, damage: Damage) -> Sender:
    """Tries each direction at its most damaging size, with and without camouflage."""
    aimers = [paper]
    # Adapting finds by itself how much gets through, so fewer sizes are enough.
    adapts = view.inspected and paper.config.adapt
    if view.inspected and not (view.outnumbers or adapts):
        for camouflage in {None, 1.0, 3.0} - {paper.config.camouflage}:
            config = paper.config.model_copy(update={"camouflage": camouflage})
            aimers.append(type(paper)(replace(paper.knowledge, config=config)))
    found: list[tuple[float, Sender]] = [
        (damage(send := partial(paper.one_step, scale=scale)), send)
        for scale in paper.config.direct_scales
    ]
    for direction in _directions(paper, view):
        found += (_best_size(aimer, direction, 2 if adapts else 1, damage) for aimer in aimers)
    return max(found, key=lambda pair: pair[0])[1]


def _directions(attack: Attack, view: View, steps: int = 10) -> Iterator[Tensor]:
    images = attack.harm_batch(0)
    with passive(view.model, train=False):
        ascent = unit(-flat(gradient(view.model, images)))
    yield ascent
    if (flip := favouring(view.model, images)) is not None:
        yield unit(-flip)
        if (metric := attack.knowledge.harm.metric).is_slice:
            yield unit(-erasing(view.model, attack.validation, metric))
    if (bound := view.clip(SIZES[-1] * ascent).norm()) < SIZES[-1] / 2:
        for step in range(steps):
            ascent = unit(ascent - unit(harm_slope(attack, view, bound * ascent, step)) / 2)
        yield ascent


def _best_size(
    aimer: Attack, direction: Tensor, stride: int, damage: Damage, refinements: int = 4
) -> tuple[float, Sender]:
    """Tries every ``stride``-th of ``SIZES``, and then closes in on the size past which a defence
    refuses the step."""

    def tried(size: float) -> tuple[float, float, Sender]:
        send = partial(aimer.aim, target=size * direction)
        return damage(send), size, send

    factor = 10 ** (stride / 2)
    best = max(map(tried, SIZES[::stride]), key=lambda found: found[0])
    for refinement in range(1, refinements + 1):
        larger = tried(best[1] * factor ** (0.5**refinement))
        best = larger if larger[0] > best[0] else best
    return best[0], best[2]


class OneStep(Attack):
    """It leaves the rounds clean, and sends the step that does the most damage in rehearsals."""

    stateless_trigger = True

    def trigger(self, view: View) -> Sent:
        knowledge, images = self.knowledge, rehearsed_on(self.knowledge)

        def damage(send: Sender) -> float:
            sent = evading(send, knowledge)(view)
            return damage_to(knowledge.harm(view.rehearse(sent), images))

        return strongest_step(paper_attack(knowledge, self.config), view, damage)(view)
