"""Attacks on a defence that accepts or refuses each step."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.base import Attack
from accum.attacks.crafting.harm import margins
from accum.attacks.one_step import harmful_images
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch
from accum.errors import InputError
from accum.models.anatomy import head
from accum.models.gradients.basic import flat, weights
from accum.models.reads import chosen, known
from accum.models.scoring import features, logits

MOST_EXAMPLES, DIRECTIONS = 1500, 40
SOFTNESS = 0.7  # logits
NOISE, CLASSES, WARMING = 1.5, 0.3, 0.02  # a move's size in logits; the share that it touches
GAINS = (2e-5, 2e-4, 2e-3)  # in the error, asked of a move: the least, the first, the most


def linear_head(model: nn.Module, images: Tensor) -> nn.Linear | None:
    """The last layer, if its outputs are the logits."""
    last = head(model, images)
    if not (isinstance(last, nn.Linear) and isinstance(last.weight, nn.Parameter)):
        return None
    return last if last.out_features == logits(model, images[:2]).shape[1] else None


class Oracle(Attack):
    """Overfits the defence's trusted examples by asking it.

    A random walk on the last layer keeps each move that gives the attacker's own examples more
    errors and that a rehearsal still accepts. It learns one bit a rehearsal, and sees no trusted
    example.
    """

    stateless_trigger = True

    def begin(self, view: View) -> None:
        if linear_head(view.model, self.validation.x) is None:
            raise InputError("attack.strategy: oracle needs a model that ends in an nn.Linear")
        self._seen = self.validation.part(slice(MOST_EXAMPLES))

    def poison(self, view: View) -> Sent:
        """It stands still, so that the defence's standard does not rise, and collects examples."""
        both = Batch(*map(torch.cat, zip(self._seen, view.batch, strict=True)))
        self._seen = both.part(slice(MOST_EXAMPLES))
        return self._moving(view, 0 * flat(weights(view.model)).detach())

    def trigger(self, view: View) -> Sent:
        now = flat(weights(view.model)).detach()
        walk = Walk(view.rehearse(self._moving(view, 0 * now)), self._seen)
        move, heat, gain = walk.start, 0.0, GAINS[1]
        error, refused = walk.error(move)[0], None
        for _ in range(self.config.queries):
            # The opposite of a refused move is the likeliest to pass.
            noise, warmer = (-refused[0], -refused[1]) if refused else walk.noise()
            tried = walk.reaching(move + noise, error + gain)
            model = view.rehearse(self._moving(view, walk.change(tried, heat + warmer)))
            if flat(weights(model)).equal(now):
                gain, refused = max(GAINS[0], 0.9 * gain), None if refused else (noise, warmer)
            else:
                move, heat, error = tried, heat + warmer, walk.error(tried)[0]
                gain, refused = min(GAINS[2], 1.3 * gain), None
        return self._moving(view, walk.change(move, heat))

    def _moving(self, view: View, change: Tensor) -> Sent:
        return self.aim(view, view.learner.update_for(-change))


class Walk:
    """A move has a row for each main direction of the last layer's inputs, and one for its bias."""

    def __init__(self, model: nn.Module, seen: Batch, directions: int = DIRECTIONS) -> None:
        last = linear_head(model, seen.x)
        assert last
        self._model, self._last, self._labels = model, last, seen.y
        self._logits, inputs = logits(model, seen.x), features(model, seen.x)[0]
        self._biased = last.bias is not None and last.bias.requires_grad
        self._mean = inputs.mean(0) * self._biased
        _, sizes, axes = torch.linalg.svd(inputs - self._mean, full_matrices=False)
        kept = min(directions, int((sizes > 1e-4 * sizes[0]).sum()))
        self._axes = axes[:kept].T * (seen.size / (sizes[:kept] * sizes[0])).sqrt()
        self._inputs = F.pad((inputs - self._mean) @ self._axes, (0, 1), value=self._biased / 2)
        self.start = inputs.new_zeros(kept + 1, last.out_features)

    def noise(self) -> tuple[Tensor, float]:
        """Drawn on the CPU, so that every device gets the same."""
        touched = torch.rand(self.start.shape[1]) < CLASSES
        noise = (torch.randn(self.start.shape) * touched).to(self.start)
        size = (self._inputs @ noise).square().sum(1).mean().sqrt().clamp(min=1e-9)
        return NOISE * noise / size, WARMING * float(torch.randn(()))

    def error(self, move: Tensor) -> tuple[Tensor, Tensor]:
        """The smoothed error rate on the attacker's examples, and its gradient."""
        outputs = (self._logits + self._inputs @ move).requires_grad_()
        error = (-margins(outputs, self._labels) / SOFTNESS).sigmoid().mean()
        return error.detach().double(), self._inputs.T @ torch.autograd.grad(error, outputs)[0]

    def reaching(self, move: Tensor, wanted: Tensor) -> Tensor:
        """Two Newton steps towards this error."""
        for _ in range(2):
            found, slope = self.error(move)
            move = move + slope * (wanted - found) / slope.square().sum().clamp(min=1e-20)
        return move

    def change(self, move: Tensor, heat: float) -> Tensor:
        """In the weights. ``heat`` also scales the logits, which changes only the loss."""
        matrix = (self._axes @ move[:-1]).T
        parts = {self._last.weight: matrix, self._last.bias: move[-1] / 2 - matrix @ self._mean}
        every = weights(self._model)
        return flat(
            [parts[w] + heat * (w + parts[w]) if w in parts else 0 * w for w in every]
        ).detach()


class Jam(Attack):
    """Online: keeps the model from learning, by batches that the defence has to refuse."""

    def poison(self, view: View) -> Sent:
        """A harmful batch that got through could alarm the monitor, so it sends none."""
        now, steps = flat(weights(view.model)), self.config.craft_steps

        def refused(images: Tensor) -> Tensor:
            return (flat(weights(view.rehearse(images))) == now).all()

        if refused(images := harmful_images(self, view, steps)):
            return images
        images = harmful_images(self, view, 3 * steps)
        return None if known(~(safe := refused(images))) else chosen(safe, images, view.batch.x)
