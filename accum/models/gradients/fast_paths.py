"""The shortcuts that stand in for plain PyTorch, and which of them a model may take."""

from enum import Enum

from torch import nn


class FastPath(Enum):
    """Each value names the shortcut for a notice."""

    CLOSED_FORMS = "the closed form for the second derivative of convolutions and BatchNorm"
    CHUNKS = "splitting a large batch into parts in eval mode"
    BY_LAYER = "splitting a round's gradient among its clients in one backward pass"


def allows(model: nn.Module, path: FastPath) -> bool:
    """Only the models of ``build_model`` are known well enough to take any."""
    return path in vars(model).get("fast_paths", ())
