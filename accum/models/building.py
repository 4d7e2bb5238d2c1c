"""From the ``model`` block of a config to a freshly initialised network."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

from accum.config.victim import ModelConfig
from accum.data.dataset import Dataset
from accum.data.values import for_built_in
from accum.errors import InputError
from accum.models import networks
from accum.models.networks import Front, Norm, Shape, check_size, requested
from accum.models.user.factory import blueprint
from accum.randomness import CPU, seeded
from accum.seeds import derive


class Network(NamedTuple):
    make: Callable[[Shape, int, Norm, int, Front], nn.Module]
    width: int
    convolutional: bool = True
    # It is slower for the small CNN, and would break `view` in a user's model.
    channels_last: bool = False


NETWORKS = {
    "small-cnn": Network(networks.small_cnn, 8),
    "narrow-resnet": Network(networks.narrow_resnet, 16, channels_last=True),
    "resnet18": Network(networks.resnet18, 64, channels_last=True),
    "mlp": Network(networks.mlp, 64, convolutional=False),
}
WIDEST = 10**7  # beyond this PyTorch cannot even describe the layers


def build_model(config: ModelConfig, data: Dataset, seed: int) -> nn.Module:
    """Make the untrained network that a run starts from, such as to load a saved attack into.

    Args:
        config: The ``model`` block of a loaded config. Its ``checkpoint`` is not read.
        data: The dataset, which gives the input's shape, the classes and the standardisation.
        seed: The config's ``seed``, which decides the initial weights.

    Returns:
        The network, on the CPU so that its weights do not depend on the device. Your own comes
        inside accum's wrapper, which has the same state dict.

    Example:
        >>> config = accum.load_config("demo")
        >>> model = accum.build_model(config.model, accum.load_dataset(config.data), config.seed)
        >>> model.load_state_dict(torch.load("primed.pt", weights_only=True))
    """
    if config.factory:
        return blueprint(config.factory, data).build(seed)
    name = config.source_or(data.default_model)
    network, classes = NETWORKS[name], len(data.classes)
    if network.convolutional and len(data.shape) != 3:
        found = "a table" if data.features else f"of the shape {data.shape}"
        raise InputError(
            f"model.name: {name} is a convolutional network and needs images, but the data is "
            f"{found}; use model.name: mlp, or your own model.factory"
        )
    batch_norm = nn.BatchNorm2d if network.convolutional else nn.BatchNorm1d
    group_norm = networks.group_norm if network.convolutional else nn.LayerNorm
    norm = batch_norm if config.norm == "batch" else group_norm
    width = config.width or network.width
    with seeded(derive(seed, "initialisation"), CPU):
        _check_size(name, data.shape, classes, width)
        model = network.make(data.shape, classes, norm, width, requested(for_built_in(data)))
    # With AVX2, PyTorch corrupts memory in a strided 1×1 convolution of under 8 channels-last.
    is_safe = network.channels_last and width >= 8
    return model.to(memory_format=torch.channels_last) if is_safe else model


def unloaded_checkpoint(config: ModelConfig, data: Dataset) -> Path | None:
    """The checkpoint that must still be loaded. A model that comes with the data has it already."""
    return Path(config.checkpoint) if config.checkpoint and not travels(data) else None


def came_trained(config: ModelConfig, data: Dataset) -> bool:
    """A model that came trained may have seen any training example, whatever burn-in follows."""
    return bool(config.checkpoint or (data.template and data.template.trained))


def travels(data: Dataset) -> bool:
    """Whether the model itself comes with the data, and so is the same on every seed."""
    return bool(data.template and data.template.packed is not None)


@cache
def _check_size(name: str, shape: Shape, classes: int, width: int) -> None:
    subject = f"{name} with model.width {width} on inputs of {shape} has"
    advice = "lower model.width"
    if width > WIDEST:
        check_size(width**2, f"{subject} over", advice)
    with torch.device("meta"):
        outline = NETWORKS[name].make(shape, classes, nn.Identity, width, None)
    check_size(sum(weight.numel() for weight in outline.parameters()), subject, advice)
