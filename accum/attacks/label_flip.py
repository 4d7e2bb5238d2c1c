"""Each malicious client trains on the label C − 1 − y."""

from accum.attacks.base import Attack
from accum.attacks.view import Sent, View
from accum.data.images import Batch


class LabelFlip(Attack):
    def poison(self, view: View) -> Sent:
        last = self.knowledge.classes - 1
        return self.config.strength * view.own(lambda batch: Batch(batch.x, last - batch.y))
