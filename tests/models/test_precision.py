import pytest
import torch
import torch.nn.functional as F

from accum.attacks.crafting.alignment import BatchGradient, alignment_gradient
from accum.models import precision
from accum.models.burn_in import CacheEntry
from accum.models.gradients.basic import flat, weights
from accum.models.gradients.small_maps import SmallMaps, as_product
from accum.models.scoring import logits
from accum.models.user.preflight import preflight
from accum.randomness import seeded
from tests.support import CPU, experiment_of, tiny

HALF = {"resources__precision": "bfloat16"}


@pytest.mark.parametrize("train", [True, False])
def test_gradients_are_near_those_of_float32_and_scores_are_the_same(train, data):
    model = experiment_of(tiny(), data).learner(0.9).model.train(train)
    batches = [data.train.batch(part, CPU) for part in (slice(100), slice(100, 300))]
    found = []
    for chosen in (False, True):
        model.in_bfloat16 = chosen
        scores = logits(model, batches[0].x)
        first, second = (BatchGradient(model, batch) for batch in batches)
        priming = alignment_gradient(first, second, "cosine")[0]
        found.append((scores, flat(first.value), flat(priming)))
    (scores, *exact), (same, *rounded) = found
    assert scores.equal(same) and {w.dtype for w in (*weights(model), *rounded)} == {torch.float32}
    for a, b in zip(exact, rounded, strict=True):
        assert not a.equal(b) and F.cosine_similarity(a, b, 0) > 0.95


def test_an_attack_that_is_not_known_to_bear_it_runs_in_float32(data):
    for strategy, used in (("accumulative", True), ("seesaw", False)):
        config = tiny(attack__strategy=strategy, **HALF)
        assert experiment_of(config, data).learner(0.9).fork().model.in_bfloat16 == used
        assert any("run in float32" in text for text in preflight(config, data)) != used
    assert CacheEntry(config, data).path != CacheEntry(tiny(), data).path


@pytest.mark.parametrize("has_it", [True, False])
def test_a_processor_without_it_is_named(has_it, data, monkeypatch):
    monkeypatch.setattr(precision, "_cpu_has_it", lambda: has_it)
    assert any("no instructions" in text for text in preflight(tiny(**HALF), data)) != has_it


def test_a_small_maps_product_has_the_convolutions_value_and_two_derivatives():
    generator = torch.Generator().manual_seed(0)
    given = [
        torch.randn(shape, dtype=torch.float64, generator=generator, requires_grad=True)
        for shape in ((5, 6, 2, 2), (7, 6, 3, 3))
    ]

    def orders(y):
        first = torch.autograd.grad(y.sin().sum(), given, create_graph=True)
        return y, first, torch.autograd.grad(flat(first).square().sum(), given)

    torch.testing.assert_close(orders(as_product(*given)), orders(F.conv2d(*given, padding=1)))


@pytest.mark.parametrize(
    "other",
    [{}, {"stride": 2}, {"bias": True}, {"groups": 2}, {"padding": "same"}, {"kernel_size": 1}],
    ids=str,
)
def test_only_the_plain_convolution_becomes_a_product(other):
    with seeded(0, CPU):
        layer = torch.nn.Conv2d(4, 4, **{"kernel_size": 3, "padding": 1, "bias": False} | other)
        x = torch.randn(3, 4, 2, 2)
    with torch.autocast("cpu", torch.bfloat16), SmallMaps():
        y = layer(x)
    assert ("Convolution" in y.grad_fn.name()) == bool(other)
    torch.testing.assert_close(y.float(), layer(x), rtol=0, atol=0.03)
