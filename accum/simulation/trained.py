"""Whether a user's model has been trained already, which nothing but its answers can show."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from accum.data.dataset import Dataset, Examples
from accum.data.splits import stratified_order
from accum.models.modes import buffers_kept
from accum.models.scoring import logits
from accum.models.user.making import Maker
from accum.models.user.template import digest_of
from accum.randomness import CPU

SCORED = 120  # examples
KNOWS = 0.8  # of the loss of guessing by the classes' shares
SEEDS = 6


def beats_guessing(model: nn.Module, data: Dataset) -> bool:
    """The training examples count too, since a model may only have memorised them."""
    return any(_knows(model, examples) for examples in (data.monitor, data.train))


def _knows(model: nn.Module, examples: Examples) -> bool:
    """Scores equally many examples of each class. The loss shows what the model knows of a class
    that is too rare for it ever to predict."""
    labels = examples.labels
    counts, order = np.bincount(labels), stratified_order(labels, np.random.default_rng(0))
    present = np.flatnonzero(counts)
    each = max(1, SCORED // len(present))
    rows = np.concatenate([order[labels[order] == label][:each] for label in present[:SCORED]])
    batch = examples.batch(rows, CPU)
    with buffers_kept(model):
        outputs = logits(model, batch.x)
    even = 1 / batch.y.bincount()[batch.y].double()
    even, shares = even / even.sum(), torch.tensor(counts / len(labels))[batch.y]
    chance, accuracy = 1 / len(present), float(even @ (outputs.argmax(1) == batch.y).double())
    error = math.sqrt(chance * (1 - chance) * float(even @ even))
    losses = F.cross_entropy(outputs, batch.y, reduction="none").double()
    knows = (even * shares) @ losses < KNOWS * (even * shares) @ -shares.log()
    return len(present) > 1 and (
        accuracy > min(chance + 3 * error, (1 + chance) / 2) or bool(knows)
    )


def comes_out_trained(maker: Maker, network: nn.Module, seed: int, data: Dataset) -> bool:
    """Whether ``network`` beats guessing by more than the luck of its seed. Loaded weights are the
    same on another seed, and those that the factory trains are good on every seed."""
    digest = digest_of(network)
    for other in range(seed + 1, seed + SEEDS):
        if digest_of(again := maker.network(other)) == digest:
            return True
        if not beats_guessing(maker.wrapped(again, other), data):
            return False
    return True
