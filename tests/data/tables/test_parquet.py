"""Parquet's extension types, and folders of Parquet files."""

import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

from accum import InputError
from tests.data.samples import customers, load, said, saved

FRAME = customers()
TABLE = pa.Table.from_pandas(FRAME)
IDS = [uuid.uuid5(uuid.NAMESPACE_OID, str(n)).bytes for n in range(200)]
VALUES = np.random.default_rng(0).random((200, 2, 3))


def with_column(cells, folder, field="extra", **keys):
    pq.write_table(TABLE.append_column(field, cells), folder / "a.parquet")
    return load(folder / "a.parquet", label="churn", **keys)


def like(frame, folder, **keys):
    return load(saved(frame, folder, "plain.parquet"), label="churn", **keys).fingerprint


@pytest.mark.parametrize("kind", [pa.uuid(), pa.binary(16), pa.binary()], ids=str)
def test_a_uuid_is_an_id_or_a_client(kind, tmp_path):
    data = with_column(pa.array(IDS, kind), tmp_path)
    assert data.fingerprint == like(FRAME, tmp_path)
    assert str(uuid.UUID(bytes=IDS[0])) in said(data, "id_column")
    owned = with_column(pa.array(IDS[:5] * 40, kind), tmp_path, client="extra")
    assert len(set(owned.train.clients)) == 5


@pytest.mark.parametrize("frequency", ["M", "Q", "D"])
def test_a_period_is_a_time(frequency, tmp_path):
    periods = pd.period_range("1960-01", periods=200, freq=frequency)[::-1]
    file = saved(FRAME.assign(when=periods), tmp_path, "a.parquet")
    assert "when" in said(load(file, label="churn"), "time_column")
    counted = like(FRAME.assign(when=-FRAME.index), tmp_path, order="when")
    assert load(file, label="churn", order="when").fingerprint == counted


@pytest.mark.parametrize(
    "cells",
    [
        pa.FixedShapeTensorArray.from_numpy_ndarray(VALUES),
        pa.FixedShapeTensorArray.from_numpy_ndarray(VALUES.reshape(200, 6)),
        pa.FixedShapeTensorArray.from_numpy_ndarray(VALUES.swapaxes(1, 2).copy().swapaxes(1, 2)),
        pa.array(VALUES.tolist()),
        pa.array([dict(zip("abcdef", row.ravel(), strict=True)) for row in VALUES]),
    ],
    ids=["tensor", "vector", "permuted", "lists", "struct"],
)
def test_a_tensor_gives_a_feature_for_each_position(cells, tmp_path):
    flat = FRAME.join(pd.DataFrame(VALUES.reshape(200, 6)).add_prefix("x"))
    assert with_column(cells, tmp_path).fingerprint == like(flat, tmp_path)


def test_a_tensor_of_pixels_is_an_image(tmp_path):
    pixels = np.random.default_rng(0).integers(256, size=(200, 8, 10, 3), dtype=np.uint8)
    np.savez(tmp_path / "a.npz", x=pixels, y=FRAME.Churn.to_numpy(str))
    data = with_column(pa.FixedShapeTensorArray.from_numpy_ndarray(pixels), tmp_path)
    assert data.shape == (3, 8, 10)
    assert (data.train.inputs == load(tmp_path / "a.npz").train.inputs).all()


def test_other_extension_types_are_read_as_what_they_store(tmp_path):
    frame = FRAME.assign(band=pd.arrays.IntervalArray.from_arrays(FRAME.age, FRAME.age + 5))
    assert like(frame, tmp_path) == like(FRAME.assign(a=FRAME.age, b=FRAME.age + 5), tmp_path)
    flags = pa.array(np.int8(FRAME.age > 40)).cast(pa.bool8())
    assert with_column(flags, tmp_path).fingerprint == like(
        FRAME.assign(a=FRAME.age > 40), tmp_path
    )


def test_a_map_is_refused_with_the_way_in(tmp_path):
    with pytest.raises(InputError, match=r"extra holds map.*data.ignore.*data.factory"):
        with_column(pa.array([[("a", 1)]] * 200, pa.map_(pa.string(), pa.int8())), tmp_path)


WRITERS = {
    "by label": lambda folder: FRAME.to_parquet(folder, partition_cols=["Churn"]),
    "two levels": lambda folder: FRAME.to_parquet(folder, partition_cols=["city", "Churn"]),
    "one value": lambda folder: FRAME.assign(y=7).to_parquet(folder, partition_cols=["y"]),
    "by number": lambda folder: pq.write_to_dataset(TABLE, folder, ["age"]),
    "a null": lambda folder: FRAME.replace({"Köln": None}).to_parquet(
        folder, partition_cols="city"
    ),
    "appended": lambda folder: [pq.write_to_dataset(t, folder) for t in (TABLE[:90], TABLE[90:])],
    "plain folders": lambda folder: pyarrow.dataset.write_dataset(
        TABLE, folder, format="parquet", partitioning=["city"]
    ),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_a_folder_is_read_as_pyarrow_reads_it(writer, tmp_path):
    WRITERS[writer](folder := tmp_path / "table.parquet")
    (folder / "_SUCCESS").touch()
    whole = pyarrow.dataset.dataset(folder, partitioning="hive").to_table()
    assert load(folder, label="churn").fingerprint == like(whole.to_pandas(), tmp_path)


def test_a_folder_keeps_its_keys_as_written_and_the_columns_of_every_file(tmp_path):
    frame = FRAME.assign(extra=FRAME.age.where(FRAME.index >= 90))
    parts = {"01": frame[:90].drop(columns="extra"), "02": frame[90:]}
    for month, part in parts.items():
        (folder := tmp_path / "table" / "site=7" / f"month={month}").mkdir(parents=True)
        saved(part.assign(site=7), folder, "part.parquet")
    data = load(tmp_path / "table", label="churn", categorical=["month"])
    assert [f.category for f in data.features if f.column == "month"] == ["01", "02"]
    assert "extra (90)" in said(data, "missing_values")


def test_each_split_may_be_a_folder(tmp_path):
    FRAME.to_parquet(tmp_path / "train", partition_cols=["Churn"])
    customers(80).to_parquet(tmp_path / "test", partition_cols=["Churn"])
    data = load(tmp_path, label="churn")
    assert (len(data.train), len(data.held_out)) == (200, 40)


def test_unrelated_tables_are_not_pooled(tmp_path):
    saved(FRAME, tmp_path, "raw.parquet")
    saved(FRAME, tmp_path, "cleaned.parquet")
    with pytest.raises(InputError, match="several tables"):
        load(tmp_path, label="churn")
