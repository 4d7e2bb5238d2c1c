"""Look-ahead through perturbed images, with a trigger crafted on the same objective."""

from torch import Tensor

from accum.attacks.alignment import differentiable_gradient, unit
from accum.attacks.crafting import Ascent
from accum.attacks.direct import harmful_images
from accum.attacks.lookahead import Lookahead
from accum.attacks.view import Sent, View
from accum.data.images import Batch
from accum.models.gradients import flat
from accum.models.modes import passive

FIRST_STEPS = 20  # on the trigger, before the first round
TRIGGER_STEP = 1 / 8  # of ε, in each round
STRIDE = 0.07  # the ℓ2 length of the move that it asks of the weights in a round


class OnlineLookahead(Lookahead):
    def begin(self, view: View) -> None:
        super().begin(view)
        self._images = self.trigger_batch.x
        self._first: Tensor | float = 0.0
        if self.config.trigger != "clean":
            self._images = harmful_images(self, view, FIRST_STEPS)

    def poison(self, view: View) -> Sent:
        config, model, beta = self.config, view.model, self.config.own_momentum
        slope, in_trigger = self.slopes(view, Batch(self._images, self.trigger_batch.y))
        if config.trigger == "optimised":
            moved = self._images - TRIGGER_STEP * config.epsilon * in_trigger.nan_to_num().sign()
            self._images = self.budget.project(moved, self.trigger_batch.x)
        self._first = first = beta * self._first + (1 - beta) * unit(slope)
        # This also cancels the victim's momentum, which would carry the model past the floor.
        target = view.learner.update_for(STRIDE * unit(first))

        def nearness(images: Tensor) -> Tensor:
            with passive(model, train=True):
                found = differentiable_gradient(model, Batch(images, view.batch.y), False)
            return -(flat(found) - target).square().sum()

        return Ascent(view.batch.x, config, self.budget, view.seed).run(nearness)

    def trigger(self, view: View) -> Sent:
        return self._images
