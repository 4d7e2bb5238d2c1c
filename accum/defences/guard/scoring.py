"""How many of the guard's examples a model gets right, in all and in each slice."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from accum.data.dataset import Examples
from accum.defences.guard.ledger import Count, Tally
from accum.metrics import Metric
from accum.models.modes import buffers_kept

NO_ANSWER = -1


def answers_of(logits: Tensor) -> Tensor:
    """Each example's class, and in a second column that after a softmax. An attacker can shrink
    the logits until the softmax rounds them all to one probability."""
    both = torch.stack([logits.argmax(1), logits.softmax(1).argmax(1)], 1)
    return both.where(logits.isfinite().all(1, keepdim=True), NO_ANSWER)


@contextmanager
def unchanged(model: nn.Module) -> Iterator[None]:
    """A model that is served must carry nothing of the examples out. A buffer may learn in eval
    mode, and an embedding with ``max_norm`` rescales the rows that it looks up."""
    layers = (m for m in model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag))
    kept = [(layer.weight, layer.weight.data) for layer in layers if layer.max_norm is not None]
    for weight, values in kept:
        weight.data = values.clone()
    try:
        with buffers_kept(model):
            yield
    finally:
        for weight, values in kept:
            weight.data = values


def tally_of(
    answers: np.ndarray,
    examples: Examples,
    whole: Metric,
    classes: Sequence[str],
    groups: Sequence[str],
    present: Sequence[int],
    weights: np.ndarray | None = None,
) -> Tally | None:
    """None if any output was not finite. ``present`` has the classes that ``balanced`` is over.

    The examples with ``weights`` come last, and are repeats of earlier ones. They may be copies,
    which prove nothing, or popular inputs, which matter most. So they add to no size, and each
    metric gets the lower of its scores with and without them. If ``answers`` has several columns,
    each metric gets the fewest hits and the most misses of any.
    """
    if (answers == NO_ANSWER).any():
        return None
    if answers.ndim > 1:
        columns = answers.T if (answers != answers[:, :1]).any() else answers.T[:1]
        rest = examples, whole, classes, groups, present, weights
        tallies = [tally_of(column, *rest) or {} for column in columns]
        return {name: _worst([tally[name] for tally in tallies]) for name in tallies[0]}
    right, labels = answers == examples.labels, examples.labels
    in_groups = np.full(len(labels), -1) if examples.groups is None else examples.groups
    keys = {"recall": labels, "precision": answers, "group": in_groups}
    repeats = np.empty(0) if weights is None else weights
    is_first = np.arange(len(labels)) < (firsts := len(labels) - len(repeats))
    each = np.concatenate([np.ones(firsts), repeats])

    def sums(weight: np.ndarray) -> dict[str, np.ndarray]:
        """For each kind of slice, a row of hits and a row of sizes."""
        width = max(len(classes), len(groups), answers.max() + 1) + 1
        return {
            kind: np.stack([np.bincount(key + 1, w, width)[1:] for w in (weight * right, weight)])
            for kind, key in keys.items()
        }

    once, in_all = sums(is_first), sums(each)
    counted, share = right[:firsts], each @ right / each.sum()
    if whole.kind == "balanced":
        order = np.random.default_rng(0).permutation(firsts)  # they may have come sorted
        counted = right[order][evenly(labels[order], present)]
        hits, sizes = in_all["recall"][:, [*present]]
        share = np.mean(hits / np.maximum(sizes, 1)) if len(repeats) else 1
    found = {whole.name: _at_most(share, counted.sum(), len(counted))}
    for metric in Metric.slices(classes, groups):
        hits, size = in_all[metric.kind][:, metric.index]
        found[metric.name] = _at_most(hits / max(1, size), *once[metric.kind][:, metric.index])
    return found


def _worst(counts: list[Count]) -> Count:
    hits = min(count.hits for count in counts)
    return Count(hits, hits + max(count.size - count.hits for count in counts))


def _at_most(share: float, hits: float, size: float) -> Count:
    return Count(int(min(hits, share * size + 1e-6)), int(size))


def evenly(labels: np.ndarray, classes: Sequence[int]) -> np.ndarray:
    """The indices of equally many examples of each class, on which accuracy is balanced accuracy.

    Weighting all examples instead would not give a count, and Clopper–Pearson needs one.
    """
    members = [np.flatnonzero(labels == label) for label in classes]
    fewest = min(map(len, members))
    return np.sort(np.concatenate([indices[:fewest] for indices in members]))
