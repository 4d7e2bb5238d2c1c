"""What a table's columns become."""

import numpy as np
import pandas as pd
import pytest

from accum import InputError
from accum.contents import Contents
from tests.data.samples import customers, described, load, raw, said, saved, sets_of, warned
from tests.support import CPU


def test_numbers_are_scaled_by_the_training_rows_and_text_is_one_hot(tmp_path):
    frame = customers().assign(constant=7)
    data = load(saved(frame, tmp_path), label="CHURN")
    assert data.is_table and data.shape == (6,) and data.classes == ("no", "yes")
    assert data.movable == (True, True, False, False, False, False) and not data.notices
    x = data.train.batch(slice(None), CPU).x.numpy()
    assert x.dtype == np.float32 and (x[:, :2].min(0) == 0).all() and (x[:, :2].max(0) == 1).all()
    standard = ((x - data.mean) / data.std)[:, :2]
    assert np.allclose(standard.mean(0), 0, atol=1e-5) and np.allclose(standard.std(0), 1)
    read = [
        (round(age), round(balance, 2), data.features[2 + hot.argmax()].category, data.classes[y])
        for rows in sets_of(data)
        for age, balance, hot, y in zip(
            raw(data, rows, "age"), raw(data, rows, "balance"), rows.inputs[:, 2:5], rows.labels,
            strict=True,
        )
    ]  # fmt: skip
    assert sorted(read) == sorted(customers().itertuples(index=False, name=None))


def test_test_rows_take_no_part_in_the_encoding(tmp_path):
    saved(customers(), tmp_path, "train.csv")
    saved(customers(60).assign(age=1000, city="Oslo"), tmp_path, "val.csv")
    saved(customers(9).drop(columns="Churn"), tmp_path, "test.csv")
    data = load(tmp_path, label="churn")
    assert len(data.train) == 200 and data.shape == (5,) and "val.csv" in said(data, "split_files")
    assert (data.monitor.inputs[:, 0] > 15).all() and not data.monitor.inputs[:, 2:].any()


def test_missing_values_follow_the_stated_rule(tmp_path):
    frame = customers().astype({"age": object})
    frame.loc[:39, "age"] = ["", "NA", "?", "null"] * 10
    frame.loc[:39, "city"] = None
    frame.loc[197:, "Churn"] = None
    data = load(saved(frame, tmp_path), label="churn")
    assert sum(map(len, sets_of(data))) == 197 and "3 row(s)" in said(data, "missing_labels")
    assert "age (40), city (40)" in said(data, "missing_values")
    assert data.features[2].category == "(missing)"
    given = np.median(raw(data, data.train, "age")[data.train.inputs[:, 2] == 0])
    for rows in sets_of(data):
        assert np.allclose(raw(data, rows, "age")[rows.inputs[:, 2] == 1], given)


def test_a_class_may_be_named_none(tmp_path):
    data = load(saved(customers().replace({"no": "None"}), tmp_path), label="churn")
    assert data.classes == ("None", "yes") and sum(map(len, sets_of(data))) == 200


def test_numbered_classes_keep_their_order(tmp_path):
    frame = customers().assign(Target=np.resize([10.0, 2.0, -3.0, np.nan], 200))
    assert load(saved(frame, tmp_path)).classes == ("-3", "2", "10")


def test_a_given_mean_and_std_are_in_the_columns_own_units(tmp_path):
    data = load(saved(customers(), tmp_path), label="churn", mean=[40, 0], std=10)
    seen = (data.train.inputs - data.mean) / data.std
    assert np.allclose(seen[:, 0], (raw(data, data.train, "age") - 40) / 10)
    assert (seen[:, 2:] == data.train.inputs[:, 2:]).all()


@pytest.mark.parametrize(
    ("name", "values", "code", "kept"),
    [
        ("CustomerID", lambda f: 7919 * (f.index // 2) % 100_003, "id_column", True),
        ("n", lambda f: f.index + 1, "id_column", True),
        ("mail", lambda f: [f"user{i}@example.org" for i in f.index], "id_column", False),
        ("left", lambda f: f.Churn.map({"no": "stayed", "yes": "gone"}), "label_leak", True),
        ("fee", lambda f: (f.Churn == "yes") * 99 + f.age / 7, "label_leak", True),
        ("end", lambda f: f.age.where(f.Churn == "yes"), "label_leak", True),
        ("doors", lambda f: np.resize(["2", "3", "4", "5more"], 200), "mixed_column", True),
    ],
)
def test_a_suspect_column_is_warned_of(name, values, code, kept, tmp_path):
    file = saved(customers().assign(**{name: values}), tmp_path)
    data = load(file, label="churn")
    assert warned(data) == {code} and name in said(data, code)
    assert (name in {feature.column for feature in data.features}) == kept
    clean = load(saved(customers(), tmp_path, "clean.csv"), label="churn")
    assert load(file, label="churn", ignore=name.upper()).fingerprint == clean.fingerprint


def test_a_sentinel_that_widens_epsilon_is_warned_of(tmp_path):
    frame = customers(2000)
    frame.loc[:7, "age"] = -99999
    assert "age" in said(load(saved(frame, tmp_path), label="churn"), "outliers")


def test_codes_become_categories_and_their_number_is_bounded(tmp_path):
    file = saved(customers(2000).assign(zip=lambda f: f.index % 300), tmp_path)
    data = load(file, label="churn", categorical=["zip"])
    assert data.shape == (105,) and sum(data.movable) == 2 and said(data, "many_categories")


def test_parquets_own_types(tmp_path):
    frame = customers().assign(
        city=lambda f: f.city.astype("category"),
        flag=lambda f: f.age > 40,
        seen=pd.date_range("2024-01-01", periods=200),
        vector=lambda f: [[age, age % 7 / 2] for age in f.age],
    )
    data = load(saved(frame.sample(frac=1, random_state=0), tmp_path, "a.parquet"), label="churn")
    columns = list(dict.fromkeys(feature.column for feature in data.features))
    assert columns == ["age", "balance", "city", "flag", "vector[0]", "vector[1]"]
    assert np.allclose(raw(data, data.train, "vector[0]"), raw(data, data.train, "age"))
    assert "seen" in said(data, "time_column")


def test_an_archive_of_rows_is_a_table(tmp_path):
    frame = customers()[["age", "balance", "Churn"]]
    np.savez(tmp_path / "a.npz", x=frame[["age", "balance"]], y=frame.Churn.to_numpy(str))
    table = load(saved(frame, tmp_path), label="churn")
    assert load(tmp_path / "a.npz").fingerprint == table.fingerprint


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"label": None}, "set data.label.*age, balance, city, Churn"),
        ({"label": "Chrun"}, "no column Chrun.*Did you mean Churn"),
        ({"label": "balance"}, "200 different values.*a quantity"),
        ({"ignore": ["nope"]}, "data.ignore.*no column nope"),
        ({"ignore": ["age", "balance", "city"]}, "no column that the model could read"),
        ({"augment": True}, "data.augment does not apply to a table"),
        ({"resize": 8}, "data.resize does not apply to a table"),
        ({"order": "churn"}, "holds the labels"),
        ({"order": "city"}, "data.order cannot read"),
        ({"mean": [1, 2, 3]}, "3 numbers.*2 numeric"),
    ],
)
def test_a_key_that_does_not_fit_names_the_cause(keys, expected, tmp_path):
    with pytest.raises(InputError, match=expected):
        load(saved(customers(), tmp_path), **{"label": "churn"} | keys)


def test_the_contents_say_what_was_read(tmp_path):
    frame = customers(1500).assign(Churn=np.resize(["yes"] + ["no"] * 19, 1500))
    file = saved(frame, tmp_path)
    found = described(file, {"data.label": "churn", "data.stream": 250})
    assert Contents.model_validate_json(found.model_dump_json()) == found
    assert list(found.sizes.model_dump().values()) == [600, 350, 250, 225, 225, 450]
    assert (found.model, found.shape, found.range) == ("mlp", [5], (0, 1))
    assert found.columns == ["age", "balance", "city"]
    assert found.shares == pytest.approx([0.95, 0.05], abs=0.002)
    assert {example.label for example in found.examples} == {"no", "yes"}
    for example in found.examples:
        (row,) = frame[abs(frame.balance - float(example.row[1])) < 0.006].itertuples()
        assert (str(row.age), row.city, row.Churn) == (*example.row[::2], example.label)
    assert "monitor.metric: balanced" in said(found, "rare_classes")
    assert not described(file, {"data.label": "churn", "monitor.metric": "balanced"}).warnings


def test_a_checkpoint_is_told_the_order_of_its_inputs(tmp_path):
    frame = pd.DataFrame({"colour": ["red", "blue", None] * 200, "size": range(600)})
    path, label = saved(frame.assign(y=[0, 1] * 300), tmp_path), {"data.label": "y"}
    assert not said(described(path, label), "input_order")
    told = said(described(path, label | {"model.checkpoint": "mine.pt"}), "input_order")
    assert "order: colour=(missing), colour=blue, colour=red, size." in told
