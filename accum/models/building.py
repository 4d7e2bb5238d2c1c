"""From the ``model`` block of a config to a freshly initialised network."""

import torch
from torch import nn

from accum.config.victim import ModelConfig
from accum.data.images import Dataset
from accum.errors import InputError
from accum.models import architectures
from accum.models.gradients import weights
from accum.models.modes import passive, seeded
from accum.plugins import describe, resolve
from accum.seeds import derive

CPU = torch.device("cpu")


def build_model(config: ModelConfig, data: Dataset, seed: int) -> nn.Module:
    """On the CPU, so that the initial weights do not depend on the device."""
    shape, classes = data.shape, len(data.classes)
    norm = nn.BatchNorm2d if config.norm == "batch" else architectures.group_norm
    with seeded(derive(seed, "initialisation"), CPU):
        if config.factory:
            return _from_factory(config.factory, data)
        if config.name == "resnet18":
            model = architectures.resnet18(shape, classes, norm)
        elif config.name == "narrow-resnet":
            model = architectures.narrow_resnet(shape, classes, norm, config.width or 16)
        else:
            return architectures.small_cnn(shape, classes, norm, config.width or 8)
    # Channels-last is slower for the small CNN, and would break `view` in a user's model.
    return model.to(memory_format=torch.channels_last)


def _from_factory(spec: str, data: Dataset) -> nn.Module:
    factory, classes = resolve(spec, "model.factory"), len(data.classes)
    try:
        model = factory(input_shape=data.shape, classes=classes)
        if not isinstance(model, nn.Module):
            raise TypeError(f"it returned {type(model).__name__}, not a torch.nn.Module")
        with torch.no_grad(), passive(model.cpu(), train=False):
            shape = tuple(model(data.train.batch(slice(2), CPU).x).shape)
    except Exception as error:
        raise InputError(
            f"model.factory: {spec} failed for input_shape={data.shape}, classes={classes}: "
            f"{describe(error)}"
        ) from None
    if shape != (2, classes):
        raise InputError(f"model.factory: 2 images give the shape {shape}, not (2, {classes})")
    if not weights(model):
        raise InputError(f"model.factory: {spec} has no trainable weights")
    return model
