"""How many of the guard's examples a model gets right, in all and in each slice."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from accum.data.dataset import Examples
from accum.defences.guard.ledger import Count, Tally
from accum.metrics import Metric

NO_ANSWER = -1


def answers_of(logits: Tensor) -> Tensor:
    return logits.argmax(1).where(logits.isfinite().all(1), NO_ANSWER)


def tally_of(
    answers: np.ndarray,
    examples: Examples,
    whole: Metric,
    classes: Sequence[str],
    groups: Sequence[str],
    present: Sequence[int],
) -> Tally | None:
    """None if any output was not finite. ``present`` has the classes that ``balanced`` is over."""
    if (answers == NO_ANSWER).any():
        return None
    right, labels = answers == examples.labels, examples.labels
    counted = right[evenly(labels, present)] if whole.kind == "balanced" else right
    in_groups = np.full(len(labels), -1) if examples.groups is None else examples.groups
    counts = {
        kind: [np.bincount(each[each >= 0], minlength=len(names)) for each in (keys[right], keys)]
        for kind, keys, names in (
            ("recall", labels, classes),
            ("precision", answers, classes),
            ("group", in_groups, groups),
        )
    }
    return {whole.name: Count(int(counted.sum()), len(counted))} | {
        metric.name: Count(*(int(each[metric.index]) for each in counts[metric.kind]))
        for metric in Metric.slices(classes, groups)
    }


def evenly(labels: np.ndarray, classes: Sequence[int]) -> np.ndarray:
    """The indices of equally many examples of each class, on which accuracy is balanced accuracy.

    Weighting all examples instead would not give a count, and Clopper–Pearson needs one.
    """
    members = [np.flatnonzero(labels == label) for label in classes]
    fewest = min(map(len, members))
    return np.sort(np.concatenate([indices[:fewest] for indices in members]))
