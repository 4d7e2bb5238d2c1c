"""Online: keep the model from learning, by batches that a defence has to refuse."""

from accum.attacks.base import Attack
from accum.attacks.direct import harmful_images
from accum.attacks.view import Sent, View
from accum.models.gradients import flat, weights


class Jam(Attack):
    def poison(self, view: View) -> Sent:
        """A harmful batch that got through could alarm the monitor, so it sends none."""
        now = flat(weights(view.model))
        for steps in (self.config.craft_steps, 3 * self.config.craft_steps):
            images = harmful_images(self, view, steps)
            if flat(weights(view.rehearse(images))).equal(now):
                return images
        return None
