"""A random walk on the last layer, towards more errors on the attacker's own examples."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.crafting.harm import margins
from accum.attacks.crafting.last_layer import linear_head
from accum.attacks.refusals.base import StepSize
from accum.data.dataset import Batch
from accum.models.gradients.basic import flat, weights
from accum.models.scoring import features, logits


class Walk:
    """Its ``move`` has a row for each main direction of the last layer's inputs, and one for the
    bias. Its ``stretch`` multiplies the logits by 1 + that, which changes only the loss. Each
    proposal asks for an ``error`` that is larger by ``rise``."""

    most_examples = 1500
    noise_size = 1.5  # in logits
    touched_share = 0.3  # the share of the classes whose logits one draw of noise changes
    softness = 0.7  # the width, in logits, of the sigmoid with which errors are counted

    def __init__(self, model: nn.Module, seen: Batch, directions: int, rise: StepSize) -> None:
        last = linear_head(model, seen.x)
        assert last
        self._model, self._last, self._labels = model, last, seen.y
        self._logits, inputs = logits(model, seen.x), features(model, seen.x)[0]
        self._biased = last.bias is not None and last.bias.requires_grad
        self._mean = inputs.mean(0) * self._biased
        # On the CPU, since a GPU would give some axes the other sign.
        found = torch.linalg.svd((inputs - self._mean).cpu(), full_matrices=False)
        sizes, axes = found.S.to(inputs.device), found.Vh.to(inputs.device)
        kept = min(directions, int((sizes > 1e-4 * sizes[0]).sum()))
        self._axes = axes[:kept].T * (seen.size / (sizes[:kept] * sizes[0])).sqrt()
        self._inputs = F.pad((inputs - self._mean) @ self._axes, (0, 1), value=self._biased / 2)
        self.move, self.stretch = inputs.new_zeros(kept + 1, last.out_features), 0.0
        self.error, self.rise = self._error_of(self.move)[0], rise
        self._noise = self._proposed = self.move, self.stretch

    def propose(self, width: float = 1.0, kept: float = 1.0, stretching: float = 1.0) -> Tensor:
        """The change of the weights to try next. It keeps the share ``kept`` of the walk so far,
        and adds ``width`` times a random move and ``stretching`` times a random stretch."""
        # The opposite of a refused move is the likeliest to pass, so every second try is that.
        opposite = -self._noise[0], -self._noise[1]
        self._noise = noise, more = opposite if self.rise.refusals % 2 else self._drawn()
        move, wanted = kept * self.move + width * noise, kept * self.error + self.rise.value
        for _ in range(2):  # Newton steps towards the wanted error
            found, slope = self._error_of(move)
            move = move + slope * (wanted - found) / slope.square().sum().clamp(min=1e-20)
        self._proposed = move, self.stretch + stretching * more
        return self.change(*self._proposed)

    def adapt(self, refused: bool) -> None:
        self.rise.adapt(refused)
        if not refused:
            self.move, self.stretch = self._proposed
            self.error = self._error_of(self.move)[0]

    def _drawn(self) -> tuple[Tensor, float]:
        """It draws on the CPU, so that every device gets the same."""
        touched = torch.rand(self.move.shape[1]) < self.touched_share
        noise = (torch.randn(self.move.shape) * touched).to(self.move)
        size = (self._inputs @ noise).square().sum(1).mean().sqrt().clamp(min=1e-9)
        return self.noise_size * noise / size, 0.02 * float(torch.randn(()))

    def _error_of(self, move: Tensor) -> tuple[Tensor, Tensor]:
        """The smoothed error rate on the attacker's examples, and its gradient."""
        outputs = (self._logits + self._inputs @ move).requires_grad_()
        error = (-margins(outputs, self._labels) / self.softness).sigmoid().mean()
        return error.detach().double(), self._inputs.T @ torch.autograd.grad(error, outputs)[0]

    def change(self, move: Tensor, stretch: float) -> Tensor:
        """What a move and a stretch add to the weights."""
        matrix = (self._axes @ move[:-1]).T
        parts = {self._last.weight: matrix, self._last.bias: move[-1] / 2 - matrix @ self._mean}
        every = weights(self._model)
        return flat(
            [parts[w] + stretch * (w + parts[w]) if w in parts else 0 * w for w in every]
        ).detach()
