"""``victim.class_weights`` as one number for each class."""

import numpy as np

from accum.config.schema import Config
from accum.data.dataset import Dataset
from accum.errors import InputError
from accum.metrics import Metric


def class_weights(config: Config, data: Dataset) -> list[float] | None:
    """Their mean over the training examples is 1. PyTorch divides by each batch's own sum of
    weights instead, but then the clients' updates would not average to the round's gradient."""
    if not (given := config.victim.class_weights):
        return None
    counts = np.bincount(data.train.labels, minlength=len(data.classes))
    if isinstance(given, str):
        weights = 1 / counts.clip(min=1)
    elif isinstance(given, dict):
        weights = np.ones(len(counts))
        for name, weight in given.items():
            try:
                weights[data.metric(Metric("recall", name or " ")).index] = weight
            except InputError:
                known = ", ".join(data.classes[:20])
                raise InputError(
                    f"victim.class_weights: the data has no class {name}; it has {known}"
                ) from None
    elif len(weights := np.array(given)) != len(counts):
        raise InputError(
            f"victim.class_weights has {len(weights)} numbers, but there are {len(counts)} classes"
        )
    return (weights * counts.sum() / (weights @ counts)).tolist()
