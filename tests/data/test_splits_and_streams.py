import numpy as np
import pytest
import torch
import torch.nn.functional as F

from accum import Batch
from accum.config.victim import DataConfig, FederationConfig
from accum.data.loading import load_dataset
from accum.data.stream import ClientStream, Stream, crop_and_flip, partition
from tests.support import CPU


def test_mnist_5k_is_split_disjointly_and_stratified():
    data = load_dataset(DataConfig())
    sets = [data.train, data.validation, data.monitor, data.held_out]
    assert list(map(len, sets)) == [3000, 500, 500, 1000]
    assert len({image.tobytes() for images in sets for image in images.inputs}) == 5000
    assert all(np.ptp(np.bincount(images.labels, minlength=10)) <= 1 for images in sets)


def test_a_batch_depends_on_its_step_alone(data):
    one, other = (Stream(data.train, 100, 3, True, CPU) for _ in range(2))
    seen = [one.batch(step) for step in range(14)]
    assert torch.equal(other.batch(13).x, seen[13].x) and torch.equal(other.batch(0).x, seen[0].x)
    assert sorted(np.concatenate([one.indices(step) for step in range(12)])) == list(range(1200))


def test_augmentation_is_a_padded_crop_or_its_mirror():
    x = torch.rand(20, 3, 8, 8, generator=torch.Generator().manual_seed(0))
    moved = crop_and_flip(Batch(x, torch.zeros(20)), np.random.default_rng(0)).x
    for padded, image in zip(F.pad(x, [4] * 4), moved, strict=True):
        crops = [padded[:, i : i + 8, j : j + 8] for i in range(9) for j in range(9)]
        assert any(torch.equal(crop, image) or torch.equal(crop.flip(2), image) for crop in crops)
    assert not torch.equal(moved, x)
    assert DataConfig(name="cifar10").augments and not DataConfig(name="mnist").augments


@pytest.mark.parametrize(("kind", "skewed"), [("iid", False), ("dirichlet", True)])
def test_partitions_deal_each_image_once(kind, skewed, data):
    config = FederationConfig(clients=20, partition=kind, concentration=0.1)
    shards = partition(data.train.labels, config, np.random.default_rng(0))
    assert sorted(np.concatenate(shards)) == list(range(1200))
    largest = np.mean(
        [np.bincount(data.train.labels[shard]).max() / len(shard) for shard in shards]
    )
    assert (largest > 0.4) == skewed


def test_a_round_holds_its_clients_own_examples(data):
    stream = ClientStream(data.train, FederationConfig(), 0, False, CPU)
    for client, examples in zip(stream.cohort(5), stream.indices(5).reshape(10, 10), strict=True):
        assert set(examples) <= set(stream.shards[client])
    assert {stream.malicious(step) for step in range(20)} == {2}
    by_chance = ClientStream(data.train, FederationConfig(attendance="random"), 0, False, CPU)
    counts = [by_chance.malicious(step) for step in range(300)]
    assert len(set(counts)) > 2 and np.mean(counts) == pytest.approx(2, abs=0.25)
