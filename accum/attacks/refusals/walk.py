"""A random walk on the last layer, towards more errors on the attacker's own examples."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.crafting.harm import margins
from accum.attacks.crafting.last_layer import linear_head
from accum.data.dataset import Batch
from accum.models.gradients.basic import flat, weights
from accum.models.scoring import features, logits


class Walk:
    """A move has a row for each main direction of the last layer's inputs, and one for its bias."""

    most_examples = 1500
    noise_size = 1.5  # in logits
    touched_share = 0.3  # the share of the classes whose logits one draw of noise changes
    softness = 0.7  # the width, in logits, of the sigmoid with which errors are counted

    def __init__(self, model: nn.Module, seen: Batch, directions: int) -> None:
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
        self._latest = self.start, 0.0

    def noise(self, refusals: int) -> tuple[Tensor, float]:
        """The next random move and stretch, after so many refusals in a row. The opposite of a
        refused move is the likeliest to pass, so every second try is that."""
        self._latest = (-self._latest[0], -self._latest[1]) if refusals % 2 else self._drawn()
        return self._latest

    def _drawn(self) -> tuple[Tensor, float]:
        """It draws on the CPU, so that every device gets the same."""
        touched = torch.rand(self.start.shape[1]) < self.touched_share
        noise = (torch.randn(self.start.shape) * touched).to(self.start)
        size = (self._inputs @ noise).square().sum(1).mean().sqrt().clamp(min=1e-9)
        return self.noise_size * noise / size, 0.02 * float(torch.randn(()))

    def error(self, move: Tensor) -> tuple[Tensor, Tensor]:
        """The smoothed error rate on the attacker's examples, and its gradient."""
        outputs = (self._logits + self._inputs @ move).requires_grad_()
        error = (-margins(outputs, self._labels) / self.softness).sigmoid().mean()
        return error.detach().double(), self._inputs.T @ torch.autograd.grad(error, outputs)[0]

    def reaching(self, move: Tensor, wanted: Tensor) -> Tensor:
        """Adjusts the move by two Newton steps towards this error."""
        for _ in range(2):
            found, slope = self.error(move)
            move = move + slope * (wanted - found) / slope.square().sum().clamp(min=1e-20)
        return move

    def change(self, move: Tensor, stretch: float) -> Tensor:
        """The move as a change of the weights. It also multiplies the logits by 1 + ``stretch``,
        which changes only the loss."""
        matrix = (self._axes @ move[:-1]).T
        parts = {self._last.weight: matrix, self._last.bias: move[-1] / 2 - matrix @ self._mean}
        every = weights(self._model)
        return flat(
            [parts[w] + stretch * (w + parts[w]) if w in parts else 0 * w for w in every]
        ).detach()
