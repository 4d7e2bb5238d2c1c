"""The attacks that put their questions to a copy of the defence, and not to the real server."""

from torch import Tensor

from accum.attacks.base import Attack
from accum.attacks.crafting.harm import harmful_images
from accum.attacks.crafting.vectors import weight_vector
from accum.attacks.refusals.base import StepSize, needed_linear_head
from accum.attacks.refusals.walk import Walk
from accum.attacks.view import Sent, View
from accum.data.dataset import joined
from accum.models.reads import chosen, known


class Oracle(Attack):
    """Overfits the defence's trusted examples by asking it.

    A random walk on the last layer keeps each move that gives the attacker's own examples more
    errors and that a rehearsal still accepts. It learns one bit a rehearsal, and sees no trusted
    example.
    """

    stateless_trigger = True
    directions = 40  # the main directions of the last layer's inputs along which it walks

    def begin(self, view: View) -> None:
        needed_linear_head(view.model, self.validation.x, "oracle")
        self._seen = self.validation.part(slice(Walk.most_examples))

    def poison(self, view: View) -> Sent:
        """It stands still, so that the defence's standard does not rise, and collects examples."""
        self._seen = joined(self._seen, view.batch).part(slice(Walk.most_examples))
        return self._moving(view, 0 * weight_vector(view.model))

    def trigger(self, view: View) -> Sent:
        now = weight_vector(view.model)
        rise = StepSize(2e-4, least=2e-5, most=2e-3, up=1.3, down=0.9)
        walk = Walk(view.rehearse(self._moving(view, 0 * now)), self._seen, self.directions, rise)
        for _ in range(self.config.queries):
            model = view.rehearse(self._moving(view, walk.propose()))
            walk.adapt(refused=weight_vector(model).equal(now))
        return self._moving(view, walk.change(walk.move, walk.stretch))

    def _moving(self, view: View, change: Tensor) -> Sent:
        return self.aim(view, view.learner.update_for(-change))


class Jam(Attack):
    """Online: keeps the model from learning, by batches that the defence has to refuse."""

    def poison(self, view: View) -> Sent:
        """A harmful batch that got through could alarm the monitor, so it sends none."""
        now, steps = weight_vector(view.model), self.config.craft_steps

        def refused(images: Tensor) -> Tensor:
            return (weight_vector(view.rehearse(images)) == now).all()

        if refused(images := harmful_images(self, view, steps)):
            return images
        images = harmful_images(self, view, 3 * steps)
        return None if known(~(safe := refused(images))) else chosen(safe, images, view.batch.x)
