"""Whether what is read from a network as its logits really is its answer to each example."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import accumulate

import torch
from torch import Tensor, nn

from accum.data.dataset import Batch
from accum.errors import InputError
from accum.models.devices import attempt
from accum.models.user.outputs import ambiguous, as_logits, candidates, pick
from accum.models.user.wrapper import UserModel
from accum.randomness import apart

SAMPLED = 64  # examples
DRAWS = 16
SMALL_BATCHES = (*[1] * 12, 2, 3, 7)
NEAR_TIES = 2  # of those examples, whose answers may change in a sound model
ROUNDING = 0.05  # of the logits' spread, which dynamic quantisation can reach
NOT_ALONE = (
    "its answer to one example depends on the others in the batch, as under BatchNorm with "
    "track_running_stats=False, so no floor can be proved for it; give it running statistics, or "
    "use LayerNorm or GroupNorm"
)


def check_logits(model: UserModel, batch: Batch) -> str:
    """Refuse outputs that are not logits, and return where the logits are in the output."""
    with apart(device=batch.x.device), torch.no_grad():
        output = model.unadapted(batch.x)
        scores, place = pick(output, batch.size, model.classes_told_apart)
        if squashing := _squashing(model, batch.x, scores.reshape(batch.size, -1).float()):
            raise InputError(
                f"in {'train' if model.training else 'eval'} mode it returns probabilities, as "
                f"from a {squashing}, where accum needs logits; remove the {squashing}, which "
                "changes no checkpoint"
            )
    right = _right(scores, batch)
    for other, part in candidates(output, batch.size):
        better = _right(part, batch)
        gained, lost = int((better & ~right).sum()), int((right & ~better).sum())
        if gained - lost > 4 * math.sqrt(gained + lost) and better.float().mean() > 0.75:
            raise InputError(ambiguous(place, other))
    return place


def _right(scores: Tensor, batch: Batch) -> Tensor:
    return as_logits(scores, batch.size).argmax(1).to(batch.y.device) == batch.y


def _squashing(model: UserModel, x: Tensor, rows: Tensor) -> str | None:
    """Logits can look like probabilities by chance, but not under other weights too."""
    seen = rows
    for _ in range(DRAWS):
        if not _are_confined(seen.nan_to_num(float(rows[0, 0]))):
            return None
        with _other_weights(model):
            scores = model.scores_in(model.unadapted(x), len(x))
        seen = torch.cat([seen, scores.reshape(len(x), -1).float()])
    seen = seen.nan_to_num(float(rows[0, 0]))
    if not _are_confined(seen) or (seen == rows[0, 0]).all():
        return None
    if rows.shape[1] > 1:
        return "softmax" if ((rows.sum(1) - 1).abs() < 2e-2).all() else "sigmoid"
    return "sigmoid" if seen.min() >= 0 and seen.max() <= 1 else "final log-sigmoid or ReLU"


def _are_confined(values: Tensor) -> bool:
    """Whether they lie in [0, 1] or, for a single output, never change their sign."""
    low, high = float(values.min()), float(values.max())
    return low >= 0 or high <= 0 if values.shape[1] == 1 else low >= 0 and high <= 1


@contextmanager
def _other_weights(model: nn.Module) -> Iterator[None]:
    own = [
        (layer._parameters, name, weight)
        for layer in model.modules()
        for name, weight in layer._parameters.items()
        if weight is not None and weight.is_floating_point()
    ]
    try:
        for holder, name, weight in own:
            size = 2 / math.sqrt(max(1, math.prod(weight.shape[1:])))
            values = (size * torch.randn(weight.shape)).to(weight.device, weight.dtype)
            holder[name] = nn.Parameter(values, requires_grad=False)
        yield
    finally:
        for holder, name, weight in own:
            holder[name] = weight


def check_alone(model: UserModel, x: Tensor) -> None:
    """The guard's proof needs each answer in eval mode to be independent of the batch's others."""
    norms = (m for m in model.modules() if isinstance(m, nn.modules.batchnorm._BatchNorm))
    others = x.clone()
    others[1::2] = x[0]
    found = []
    for each in (x, others):
        with apart(device=x.device), torch.no_grad():
            found.append(model(each)[::2].double().log_softmax(1).clamp(min=-20))
    spread = (found[0] - found[0].mean(0)).abs().max()
    moved = (found[0] - found[1]).abs().max() > ROUNDING * spread + 1e-4
    if moved or any(norm.running_mean is None for norm in norms):
        raise InputError(NOT_ALONE)


def differs_in_small_batches(model: UserModel, x: Tensor, answers: Tensor) -> bool:
    """PyTorch adds in another order in a small batch, and quantises on another scale. An attacker's
    weights can turn that into other ``answers``, which a server of single requests would give."""
    places = torch.linspace(0, len(x) - 1, min(len(x), sum(SMALL_BATCHES))).long()
    if not model(x[places]).allclose(model(x[places])):  # it draws random numbers
        return False
    changed = 0
    for part in places.tensor_split([*accumulate(SMALL_BATCHES[:-1])]):
        # A model that squeezes fails on one example, and so cannot be served one at a time.
        if isinstance(outputs := attempt(partial(model, x[part])), Tensor):
            changed += int((outputs.argmax(1) != answers[part]).sum())
    return changed > NEAR_TIES
