"""Copies, ids, unlabelled rows, spellings and the order of classes, from files and from Python."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import (
    DataLoader,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
    default_collate,
)

import accum
from accum.config.loading import load_config
from accum.config.victim import DataConfig
from accum.data.loading import dataset_of, given_source
from tests.blobs import blobs, run
from tests.data.samples import load, said, saved, warned

RNG = np.random.default_rng(0)
X, Y = (each.numpy() for each in blobs(300))
FRAME = pd.DataFrame(X, columns=[*"abcdefgh"])


def given(data, **keys):
    config = DataConfig(**keys)
    return dataset_of(given_source(data, config, "data="), config)


def count(data):
    return sum(map(len, data.sets))


@pytest.fixture(params=["frame", "items", "table.csv", "table.parquet"])
def read(request, tmp_path):
    """The same table by each way in."""

    def read(frame, **keys):
        if request.param == "items":
            return given(frame.to_dict("records"), **keys)
        if request.param == "frame":
            return given(frame, **keys)
        return load(saved(frame, tmp_path, request.param), **keys)

    return read


def test_copies_count_once_and_lie_in_one_set(read):
    frame = FRAME.assign(label=Y)
    oversampled = pd.concat([frame, *[frame[Y == 0]] * 5], ignore_index=True)
    data = read(oversampled.assign(row_id=range(len(oversampled))))
    assert data.fingerprint == read(frame).fingerprint and said(data, "copies")
    kept = read(oversampled, keep="copies")
    assert count(kept) == len(oversampled) and "copies_kept" in warned(kept)


@pytest.mark.parametrize(
    "x",
    [
        RNG.normal(size=(300, 1)),
        RNG.normal(size=(300, 8)).round(1),
        np.c_[RNG.normal(size=300), RNG.integers(2, size=(300, 5))],
        RNG.integers(256, size=(300, 1, 8, 8), dtype=np.uint8),
        RNG.random((300, 3, 8, 8)),
    ],
    ids=["one column", "rounded", "mixed", "bytes", "images"],
)
def test_measurements_of_any_kind_are_known_again(x):
    assert count(given((np.concatenate([x] * 3), np.tile(Y, 3)))) == 300


@pytest.mark.parametrize(
    "x",
    [
        RNG.integers(3, size=(3000, 4)),
        (RNG.integers(3, size=(3000, 4)) - 1) / 0.816,
        np.c_[RNG.normal(size=3000).round(1), RNG.integers(2, size=(3000, 2))],
        RNG.normal(size=(3000, 6)) * (RNG.random((3000, 1)) < 0.5) + 0.0,
        RNG.integers(1000, size=(300, 12))[RNG.integers(300, size=3000)],
    ],
    ids=["codes", "standardised codes", "a coarse scale", "half are all zeros", "token ids"],
)
def test_rows_that_are_equal_by_nature_stay(x):
    assert count(given((x, RNG.integers(2, size=3000)))) >= 2990


def test_discrete_rows_that_chance_would_not_repeat_get_a_warning():
    tokens = RNG.integers(1000, size=(300, 12))
    assert warned(given((np.tile(tokens, (2, 1)), np.tile(Y, 2)))) == {"equal_rows"}


def test_a_test_example_that_is_trained_on_is_left_out():
    data = given({"train": (X[:200], Y[:200]), "test": (X[150:], Y[150:])})
    assert len(data.train) == 200 and count(data) == 300
    assert given({"train": (X, Y), "test": (X, Y)}).fingerprint == given((X, Y)).fingerprint


@pytest.mark.parametrize("name", ["Unnamed: 0", "__index_level_0__", "id", "PassengerId", "n"])
def test_a_column_that_numbers_the_rows_is_left_out(read, name):
    data = read(FRAME.assign(**{name: range(1, 301)}, label=np.sort(Y)))
    assert data.shape == (8,) and name in said(data, "index_column")


def test_an_id_can_be_kept(read):
    assert read(FRAME.assign(id=range(300), label=Y), keep="ids").shape == (9,)


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        ([0, 1, 2, -1], "0 1 2"),
        ([0, 1, -100], "0 1"),
        ([*[0, 1] * 30, -1], "0 1"),
        ([0, 1, 2, None], "0 1 2"),
        (["a", "b", None], "a b"),
        (["a", "b", "N/A"], "a b"),
        (["no", "yes", "yes", "Yes", " YES", "N o", "no"], "no yes"),
        ([-1, 1], "-1 1"),
        ([-1, 0, 1], "-1 0 1"),
        ([-2, -1, 0, 1], "-2 -1 0 1"),
    ],
)
def test_the_classes_of_labels_as_people_write_them(read, labels, classes):
    frame = FRAME.assign(label=[*itertools.islice(itertools.cycle(labels), 300)])
    assert read(frame).classes == tuple(classes.split())


def test_labels_can_be_kept_as_written(read):
    assert len(read(FRAME.assign(label=np.resize([-1, 0, 1, 2], 300)), keep="labels").classes) == 4
    letters = FRAME.assign(label=np.resize(["a", "A"], 300))
    assert read(letters, keep="spellings").classes == ("A", "a")


def test_categories_and_clients_are_one_in_any_case(tmp_path):
    clean = FRAME.assign(sex=np.resize(["f", "m"], 300), site=np.resize([*"pqr"], 300), label=Y)
    typed = clean.copy()
    typed.loc[::7, ["sex", "site"]] = typed.loc[::7, ["sex", "site"]].map(str.upper)
    first, second = (load(saved(frame, tmp_path), client="site") for frame in (clean, typed))
    assert first.fingerprint == second.fingerprint and "'F' as 'f'" in said(second, "spellings")


def test_categories_keep_their_order(tmp_path):
    grades = ("low", "mid", "high")
    frame = FRAME.assign(label=pd.Categorical.from_codes(Y, grades))
    for data in (given(frame), load(saved(frame, tmp_path, "table.parquet"))):
        assert data.classes == grades
        assert data.train.labels.tolist() == given((X, Y)).train.labels.tolist()


def test_clients_and_times_come_from_any_form(read):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.permutation(300), "D")
    frame = FRAME.assign(owner=[f"w{n % 12}" for n in range(300)], day=days, label=Y)
    data = read(frame, client="owner", order="day")
    assert data.shape == (8,) and len(set(data.train.clients)) == 12
    assert (np.diff(data.train.times) > 0).all()
    with pytest.raises(accum.InputError, match=r"data\.client.*writer"):
        read(frame, client="writer")


def test_a_tuples_parts_have_numbers():
    data = given((Y, X, np.arange(300) % 12), label=1, client=3)
    assert data.shape == (8,) and len(data.classes) == 3 and len(set(data.train.clients)) == 12
    with pytest.raises(accum.InputError, match="which part is the label"):
        run(data=(X, Y, RNG.integers(2, size=300)))


DATASET = TensorDataset(torch.tensor(X), torch.tensor(Y))


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({"shuffle": True, "drop_last": True}, 300),
        ({"sampler": WeightedRandomSampler(1 + 9.0 * Y, 100)}, 300),
        ({"sampler": WeightedRandomSampler(np.arange(300) < 200, 100)}, 200),
        ({"sampler": SubsetRandomSampler(torch.arange(150)), "drop_last": True}, 150),
        ({"shuffle": True, "collate_fn": lambda items: default_collate(items)}, 300),
    ],
)  # fmt: skip
def test_a_loader_gives_each_example_within_its_reach_once(options, rows):
    data = given(DataLoader(DATASET, 64, **options), keep="copies")
    assert data.fingerprint == given((X[:rows], Y[:rows])).fingerprint


def test_a_config_of_version_2_keeps_all_as_written(tmp_path):
    frame = FRAME.assign(id=range(300), label=np.resize(["Yes", "yes", "no"], 300))
    config = load_config({"format_version": 2, "data": {"path": str(saved(frame, tmp_path))}})
    data = accum.load_dataset(config.data)
    assert data.shape == (9,) and data.classes == ("Yes", "no", "yes")
