"""Properties that hold for any input."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from accum.attacks.crafting.images import Ascent, Budget
from accum.attacks.crafting.updates import forge, zero_sum_masks
from accum.config.attack import AttackConfig
from accum.defences.clipping import clipped

seeds, shares = st.integers(0, 2**31 - 1), st.floats(0, 1)
norms, bounds = st.sampled_from(["l2", "linf"]), st.floats(1e-3, 1e3)


def noise(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def assert_within(images, clean, epsilon, ratio):
    assert (images - clean).abs().max() <= epsilon + 1e-12
    assert images.min() >= 0 and images.max() <= 1
    assert (images != clean).flatten(1).any(1).sum() <= ratio * len(clean) + 1e-6


@given(
    seeds,
    shares,
    shares,
    st.sampled_from(["pgd", "fgsm", "mim"]),
    st.booleans(),
    st.floats(1e-3, 5),
)
def test_crafting_stays_in_budget(seed, epsilon, ratio, method, random_start, step_size):
    clean = noise(seed, 7, 1, 3, 3).clamp(0, 1)
    config = AttackConfig(
        method=method,
        random_start=random_start,
        step_size=step_size,
        craft_steps=3,
    )
    crafted = Ascent(clean, config, Budget(epsilon, ratio), seed).run(
        lambda x: (x * noise(seed + 1, *x.shape)).sin().sum()
    )
    assert_within(crafted, clean, epsilon, ratio)


@given(seeds, shares, shares, st.sampled_from([1.0, math.inf, math.nan]))
def test_the_victim_cuts_any_proposal_back(seed, epsilon, ratio, size):
    clean, budget = noise(seed, 7, 1, 3, 3).sigmoid(), Budget(epsilon, ratio)
    assert_within(
        budget.project(size * noise(seed + 1, *clean.shape), clean), clean, epsilon, ratio
    )


def test_the_stated_share_is_used():
    clean = torch.full((100, 1, 2, 2), 0.5)
    crafted = Ascent(clean, AttackConfig(), Budget(0.1, 0.29), 0).run(torch.sum)
    assert int((crafted != clean).flatten(1).any(1).sum()) == 29


def test_a_tables_categories_stay_as_they_are():
    clean, movable = torch.tensor([[0.5, 1.0, 0.0]]), torch.tensor([True, False, False])
    found = Budget(0.25, 1, movable).project(torch.tensor([[9.0, 0.0, 1.0]]), clean)
    assert found.tolist() == [[0.75, 1.0, 0.0]]


def test_mim_remembers_earlier_slopes():
    clean = torch.full((1, 1, 1, 2), 0.5)
    ascent = Ascent(clean, AttackConfig(method="mim", step_size=0.01), Budget(0.1, 1), 0)
    for slope in ([9.0, 1.0], [-1.0, -1.0]):  # normalised and summed: 0.4 and −0.4
        ascent.step(torch.tensor(slope).view_as(clean))
    assert ascent.images.flatten().tolist() == pytest.approx([0.52, 0.5])


@given(seeds, st.integers(2, 9))
def test_masks_differ_and_sum_to_zero(seed, count):
    masks = zero_sum_masks(count, noise(0, 50), torch.tensor(3.0), seed)
    assert masks.sum(0).abs().max() < 1e-12 < (masks[0] - masks[1]).norm()


@given(seeds, st.integers(1, 5), st.integers(0, 9), st.floats(0, 10))
def test_the_recovered_offset_gives_the_intended_mean(seed, malicious, honest, mask):
    target, others = noise(seed, 20), noise(seed + 1, honest, 20)
    forged = forge(target, others, malicious, AttackConfig(mask=mask), seed)
    torch.testing.assert_close(torch.cat([forged, others]).mean(0), target)


@given(seeds, st.integers(1, 5), norms, bounds)
def test_under_per_client_clipping_the_offset_is_the_appendixs_best_response(
    seed, count, norm, bound
):
    target, others = noise(seed, 20), clipped(noise(seed + 1, 6, 20), bound, norm)
    counted = clipped(forge(target, others, count, AttackConfig(), seed), bound, norm).sum(0)
    wanted = (count + 6) * target - others.sum(0)
    size = wanted.norm() if norm == "l2" else wanted.abs().max()
    torch.testing.assert_close(counted, wanted * min(1, count * bound / size))


@given(seeds, norms, bounds, st.floats(1e-6, 1e30))
def test_no_clipped_update_exceeds_its_bound(seed, norm, bound, size):
    updates = (size * noise(seed, 4, 30)).float()
    order = 2 if norm == "l2" else math.inf
    before, after = (
        torch.linalg.vector_norm(u.double(), order, dim=1)
        for u in (updates, clipped(updates, bound, norm))
    )
    torch.testing.assert_close(after, before.clamp(max=bound), rtol=1e-5, atol=0)
