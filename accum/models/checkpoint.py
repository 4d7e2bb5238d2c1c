"""A user's file of weights, read without unpickling arbitrary objects."""

import argparse
import pickle
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from accum.errors import InputError
from accum.models.gradients import flat, weights

WEIGHT_KEYS = ("net", "state_dict", "model_state_dict", "model")
_SCALAR: Any = np.float64(0).__reduce__()[0]
# Inert values that the authors' checkpoints hold beside the weights: `args` and `err_cls`.
HARMLESS: list[Any] = [
    argparse.Namespace,
    _SCALAR,
    (_SCALAR, "numpy.core.multiarray.scalar"),
    np.dtype,
    *(type(np.dtype(kind)) for kind in ("float32", "float64", "int64")),
]


def load_checkpoint(path: Path, model: nn.Module) -> Tensor | None:
    """Load the weights into ``model``; return SGD's momentum buffer if the file has one."""
    content = _read(path)
    state = next((content[k] for k in WEIGHT_KEYS if isinstance(content.get(k), Mapping)), content)
    state = {str(key).removeprefix("module."): value for key, value in state.items()}
    expected = model.state_dict()
    missing = [key for key in expected if key not in state and "num_batches_tracked" not in key]
    extra = [key for key in state if key not in expected]
    if missing or extra:
        raise InputError(
            f"model.checkpoint: {path} does not fit the model: it lacks {len(missing)} keys "
            f"{missing[:3]} and has {len(extra)} others {extra[:3]}"
        )
    try:
        model.load_state_dict(state, strict=False)
    except RuntimeError as error:
        detail = str(error).splitlines()[1].strip()
        raise InputError(f"model.checkpoint: {path} does not fit the model: {detail}") from None
    return _momentum(content.get("optimizer"), model)


def _read(path: Path) -> Mapping[str, Any]:
    try:
        with torch.serialization.safe_globals(HARMLESS), warnings.catch_warnings(action="ignore"):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except FileNotFoundError:
        raise InputError(f"model.checkpoint: {path} does not exist") from None
    except Exception as error:
        found = re.search(r"GLOBAL (\S+)", str(error))
        if isinstance(error, pickle.UnpicklingError) and found:
            raise InputError(
                f"model.checkpoint: {path} holds the Python object {found[1]}, which is never "
                "loaded; save model.state_dict() instead"
            ) from None
        raise InputError(f"model.checkpoint: {path} is damaged or is not a PyTorch file") from None
    if not isinstance(content, Mapping):
        raise InputError(f"model.checkpoint: {path} holds no dict of weights")
    return content


def _momentum(optimiser: Any, model: nn.Module) -> Tensor | None:
    try:
        order = [index for group in optimiser["param_groups"] for index in group["params"]]
        buffers = [optimiser["state"][index]["momentum_buffer"] for index in order]
        fits = [buffer.shape for buffer in buffers] == [weight.shape for weight in weights(model)]
    except (KeyError, TypeError, AttributeError):
        return None
    return flat(buffers) if fits else None
