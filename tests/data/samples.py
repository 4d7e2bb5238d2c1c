"""Small inputs, and the ways to load them, that the tests of reading share."""

import numpy as np
import pandas as pd

from accum.config.loading import load_config
from accum.config.victim import DataConfig
from accum.data.contents import contents_of
from accum.data.loading import load_dataset


def load(path, **keys):
    return load_dataset(DataConfig(path=str(path), **keys))


def described(path, settings=None):
    config = load_config({"data": {"path": str(path)}}, settings)
    return contents_of(config, load_dataset(config.data))


def said(found, code):
    """The messages with this code, joined."""
    notices = [*found.notices, *getattr(found, "warnings", ())]
    return " ".join(notice.message for notice in notices if notice.code == code)


def warned(data):
    return {notice.code for notice in data.notices if notice.warning}


def sets_of(data):
    return [data.train, data.validation, data.monitor, data.held_out]


def customers(count=200):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "age": rng.integers(18, 80, count),
            "balance": rng.normal(900, 2000, count).round(2),
            "city": rng.choice(["Köln", "Nîmes", "São Paulo, SP"], count),
            "Churn": rng.choice(["no", "yes"], count),
        }
    )


def saved(frame, folder, name="table.csv"):
    if name.endswith(".parquet"):
        frame.to_parquet(folder / name)
    else:
        frame.to_csv(folder / name, index=False)
    return folder / name


def raw(data, rows, column):
    """A numeric column in its own units."""
    ((index, feature),) = [(i, f) for i, f in enumerate(data.features) if f.column == column]
    return rows.inputs[:, index].astype(float) * feature.span + feature.low
