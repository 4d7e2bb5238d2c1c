"""What a model's parts do, found by running it, so that it works on a user's own model too."""

from contextlib import ExitStack

import torch
from torch import Tensor, nn

from accum.models.gradients import weights
from accum.models.modes import passive, seeded


def head(model: nn.Module, images: Tensor) -> nn.Module | None:
    """The layer that gives the logits: the last one with weights that they depend on."""
    called: list[nn.Module] = []
    with ExitStack() as hooks, passive(model, train=False), torch.enable_grad():
        for layer in model.modules():
            if any(weight.requires_grad for weight in layer.parameters(recurse=False)):
                hooks.enter_context(layer.register_forward_hook(lambda m, *_: called.append(m)))
        outputs = model(images[:2])
    found = torch.autograd.grad(outputs.sum(), weights(model), allow_unused=True)
    used = {w for w, slope in zip(weights(model), found, strict=True) if slope is not None}
    return next((m for m in reversed(called) if used & set(m.parameters(recurse=False))), None)


@torch.no_grad()
def scale_free(model: nn.Module, images: Tensor) -> list[bool]:
    """For each tensor of weights, whether a normalisation layer undoes any change of its size."""

    def outputs() -> Tensor:
        with passive(model, train=True), seeded(0, images.device):
            return model(images[:16])

    plain, found = outputs(), []
    for weight in weights(model):
        if weight.dim() < 2 or not weight.any():
            found.append(False)
            continue
        weight.mul_(2)
        found.append(bool((outputs() - plain).norm() < 1e-2 * plain.norm()))
        weight.div_(2)
    return found
