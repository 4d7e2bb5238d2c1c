"""Each metric against scikit-learn."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as reference
from torch import nn

import accum
from accum.data.dataset import Batch, Dataset, joined
from accum.metrics import Metric
from accum.simulation.slices import measure_slices

CLASSES, GROUPS = ("a", "b", "c"), ("north", "south")
ROWS = st.lists(
    st.tuples(st.integers(0, 2), st.integers(0, 2), st.integers(-1, 1)), min_size=1, max_size=30
)


def batch_of(rows):
    truth, predicted, group = map(torch.tensor, zip(*rows, strict=True))
    return Batch(torch.eye(3)[predicted], truth).marked(group=group)


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(ROWS)
def test_every_metric_agrees_with_scikit_learn(rows):
    batch, (truth, predicted, group) = batch_of(rows), np.array(rows).T
    expected = {
        "accuracy": reference.accuracy_score(truth, predicted),
        "balanced": reference.balanced_accuracy_score(truth, predicted),
    }
    for kind in ("recall", "precision"):
        each = getattr(reference, f"{kind}_score")
        found = each(truth, predicted, labels=range(3), average=None, zero_division=0)
        expected |= {f"{kind}:{name}": value for name, value in zip(CLASSES, found, strict=True)}
    for index, name in enumerate(GROUPS):
        own = group == index
        expected[f"group:{name}"] = own.any() and reference.accuracy_score(
            truth[own], predicted[own]
        )
    for name, value in expected.items():
        metric = Metric.named(name).found_in(CLASSES, GROUPS)
        assert float(metric.score(batch.x, batch)) == pytest.approx(100 * value), name


def test_a_slice_with_no_example_has_no_score_and_one_with_no_prediction_has_0():
    batch, same = batch_of([(0, 0, 0), (1, 0, 0)]), nn.Identity()
    broken = nn.Threshold(2, torch.nan)
    data = Dataset(*[None] * 4, CLASSES, "", groups=GROUPS)
    found = measure_slices(same, same, broken, batch, data)
    assert (found["precision:a"].before, found["precision:a"].after) == (50, 0)
    assert (found["precision:b"].examples, found["precision:b"].before) == (1, 0)
    assert found["recall:c"].before is found["group:south"].after is None


@pytest.mark.parametrize(
    ("written", "name"),
    [("Balanced", "balanced"), (" Recall: B ", "recall:b"), ("GROUP:North", "group:north")],
)
def test_a_metric_is_read_as_people_write_it(written, name):
    assert Metric.named(written).found_in(CLASSES, GROUPS).name == name


@pytest.mark.parametrize("written", ["f1", "recall", "recall:", "accuracy:a", ""])
def test_any_other_name_is_refused_with_the_choices(written):
    with pytest.raises(accum.InputError, match=r"harm\.metric.*recall:CLASS"):
        accum.load_config({"harm": {"metric": written}})


def test_a_batch_keeps_its_marks_and_still_unpacks_as_a_pair():
    batch = batch_of([(0, 0, 1), (1, 1, 0)])
    _, y = both = joined(batch.part(slice(1, None)), batch)
    assert y.tolist() == [1, 0, 1] and both.marks["group"].tolist() == [0, 1, 0]
