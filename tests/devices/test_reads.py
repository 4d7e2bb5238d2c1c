"""A round makes a GPU wait at most five times, and the means to that change no result."""

import json
import subprocess
import sys
from functools import reduce
from operator import add
from types import SimpleNamespace

import pytest
import torch
from sklearn.metrics import accuracy_score, recall_score
from torch import nn

from accum import Batch
from accum.auditing.standard import STANDARD_DEFENCES, STANDARD_ORDER
from accum.metrics import Metric
from accum.models.reads import EarlyExit, Scorer, first_true
from tests.devices.cases import COUNTED
from tests.support import ROOT

PAIRS = [f"{setting}, {d}, {a}" for setting, pairs in COUNTED.items() for d, a in pairs]


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reads")
    subprocess.run([sys.executable, "-m", "tests.devices.reads", folder], cwd=ROOT, check=True)
    return json.loads((folder / "reads.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS)
def test_a_round_makes_a_gpu_wait_at_most_five_times(pair, counts):
    assert 0 < counts[pair]["in_rounds"] <= 5 * counts[pair]["rounds"]


def test_each_kind_of_read_is_counted_once(counts):
    assert counts["patterns"] == dict.fromkeys(counts["patterns"], 1) | {"where": 0}


def test_each_standard_defence_and_attack_is_counted():
    for setting, pairs in COUNTED.items():
        assert {defence for defence, _ in pairs} == set(STANDARD_DEFENCES[setting])
    attacks = {attack.split()[0] for pairs in COUNTED.values() for _, attack in pairs}
    assert attacks == set(STANDARD_ORDER) - {"one-step"}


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


def test_a_cuda_flag_ends_a_loop_only_once_it_has_arrived(monkeypatch):
    arrived = [False]
    stream = SimpleNamespace(record_event=lambda: SimpleNamespace(query=lambda: arrived[0]))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: stream)

    def flag(value):
        def to(device, non_blocking):
            assert non_blocking
            return torch.tensor(value)

        return SimpleNamespace(is_cuda=True, is_cpu=False, device=None, to=to)

    over = EarlyExit()
    assert not over(flag(True))
    arrived[0] = True
    assert over(flag(False)) and not EarlyExit()(flag(False))
