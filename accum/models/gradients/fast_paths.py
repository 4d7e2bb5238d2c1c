"""The shortcuts that stand in for plain PyTorch, and which of them a model may take."""

from enum import Enum

from torch import nn


class FastPath(Enum):
    """Each value names the shortcut for a notice."""

    CLOSED_FORMS = "the closed form for the second derivative of convolutions and BatchNorm"
    CHUNKS = "splitting a large batch into parts in eval mode"
    BY_LAYER = "splitting a round's gradient among its clients in one backward pass"


class KnownModel(nn.Module):
    """A model of ``build_model``. No other is known well enough to take a fast path."""

    def may_take(self, path: FastPath) -> bool:
        raise NotImplementedError


def allows(model: nn.Module, path: FastPath) -> bool:
    return isinstance(model, KnownModel) and model.may_take(path)
