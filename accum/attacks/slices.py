"""Attacks on one class or group, which ``harm.metric`` names."""

from functools import partial

from accum.attacks.base import Attack
from accum.attacks.crafting.last_layer import erasing
from accum.attacks.crafting.vectors import weight_vector
from accum.attacks.refusals.flatten import Flatten
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch
from accum.models.scoring import logits


class Erase(Flatten):
    """It shrinks the logits as ``flatten`` does, until a step that passes any bound is enough to
    turn the slice's answers wrong."""

    def trigger(self, view: View) -> Sent:
        harm, examples = self.knowledge.harm, self.validation
        moves = [self.overshoot * erasing(view.model, examples, harm.metric)]
        if harm.metric.kind not in ("recall", "precision"):
            # The last layer may be unable to single out a group, but negating it turns them all.
            moves.append(-2 * self._last_layer * weight_vector(view.model))
        sent = [self.aim(view, view.learner.last_update_for(-move)) for move in moves]
        if len(sent) == 1:
            return sent[0]
        return min(sent, key=lambda each: harm(view.rehearse(each), examples).accuracy)


class Relabel(Attack):
    """It gives each of the slice's examples the wrong label that the model finds likeliest."""

    stateless_trigger = True

    def relabelled(self, view: View, batch: Batch) -> Batch:
        metric = self.knowledge.harm.metric
        wrong = metric.wrong_labels(logits(view.model, batch.x), batch)
        return Batch(batch.x, wrong.where(metric.targets(batch), batch.y))


class FederatedRelabel(Relabel):
    """Only the change that the wrong labels make is multiplied by ``attack.strength``, so a round
    without any of the slice's examples stays honest."""

    def poison(self, view: View) -> Sent:
        honest = view.own()
        return honest + self.config.strength * (view.own(partial(self.relabelled, view)) - honest)


class OnlineRelabel(Relabel):
    def poison(self, view: View) -> Sent:
        return self.relabelled(view, view.batch)
