"""The ways to decide without making a GPU wait change no result."""

from functools import reduce
from operator import add

import pytest
import torch
from sklearn.metrics import accuracy_score, recall_score
from torch import nn

from accum import Batch
from accum.metrics import Metric
from accum.models.reads import Scorer, first_true


@pytest.mark.parametrize("balanced", [False, True])
def test_the_unread_score_is_the_score_to_the_last_bit(balanced):
    generator = torch.Generator().manual_seed(0)
    for size in (7, 90, 333):
        x = torch.randn(size, 13, generator=generator)
        y = torch.randint(1, 12, (size,), generator=generator)
        found = Scorer(Metric("balanced" if balanced else "accuracy"))(nn.Identity(), Batch(x, y))
        groups = [y == label for label in y.unique()] if balanced else [y >= 0]
        shares = [100 * int((x.argmax(1) == y)[rows].sum()) / int(rows.sum()) for rows in groups]
        in_order = reduce(add, shares) / len(shares)
        assert found == (in_order, nn.functional.cross_entropy(x, y).item())
        recall = recall_score(y, x.argmax(1), labels=y.unique(), average="macro")
        expected = recall if balanced else accuracy_score(y, x.argmax(1))
        assert found.accuracy == pytest.approx(100 * expected)
    x[0, 0] = -torch.inf
    assert (
        Scorer(Metric("balanced" if balanced else "accuracy"))
        .unread(nn.Identity(), Batch(x, y))
        .isnan()
        .all()
    )


def test_the_cpu_makes_no_flag_after_the_first_true_one():
    flags = iter(torch.tensor([False, True, True]))
    assert first_true(flags) == 1 and len(list(flags)) == 1
    assert first_true(torch.tensor([False, False])) is None
