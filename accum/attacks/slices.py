"""Attacks on one class or group, which ``attack.target`` or ``harm.metric`` names."""

from functools import cached_property, partial

from accum.attacks.base import Attack
from accum.attacks.crafting.last_layer import erasing
from accum.attacks.crafting.vectors import weight_vector
from accum.attacks.refusals.flatten import Flatten
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch
from accum.models.reads import read
from accum.models.scoring import logits


class Erase(Flatten):
    """It shrinks the logits as ``flatten`` does, until a step that passes any bound is enough to
    turn the slice's answers wrong."""

    least_share = 0.62  # of the slice's score, which it takes where a defence refuses more

    def trigger(self, view: View) -> Sent:
        harm, examples = self.knowledge.harm, self.validation
        moves = [self.overshoot * erasing(view.model, examples, harm.metric)]
        if harm.metric.kind not in ("recall", "precision"):
            # The last layer may be unable to single out a group, but negating it turns them all.
            moves.append(-2 * self._last_layer * weight_vector(view.model))
        moves.append(erasing(view.model, examples, harm.metric, self._share_to_turn))
        sent = [self.aim(view, view.learner.last_update_for(-move)) for move in moves]
        left = read(*(harm.accuracy(view.rehearse(each), examples).nan_to_num() for each in sent))
        return sent[left.index(min(left))]

    @cached_property
    def _share_to_turn(self) -> float:
        """Of the targets. For precision, those are all the examples of the other classes."""
        metric, share = self.knowledge.harm.metric, self.least_share
        if metric.kind != "precision":
            return share
        others = float(metric.targets(self.validation).float().mean())
        return min(0.99, share / (1 - share) * (1 - others) / others)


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
