"""Streams that follow the data's own times and clients."""

import numpy as np
import pandas as pd
import pytest

from accum import InputError
from accum.config.loading import load_config
from accum.config.victim import FederationConfig
from accum.data.stream import ClientStream, Stream
from tests.data.samples import customers, described, load, raw, said, saved
from tests.support import CPU

TIMES = pd.date_range("2023-12-20", periods=600, freq="7h")
# The model gets copies of the time and of the owner, by which the tests follow each row.
EVENTS = customers(600).assign(
    tick=np.arange(600),
    When=TIMES,
    owner=np.arange(600) % 12,
    User=lambda f: "u" + f.owner.map(str),
)
SHUFFLED = EVENTS.sample(frac=1, random_state=0)
ROUND = {"sampled": 4, "malicious": 1, "examples": 5}


@pytest.fixture
def file(tmp_path):
    return saved(SHUFFLED, tmp_path)


def drawn(data, indices, column):
    return raw(data, data.train.select(indices), column).round()


@pytest.mark.parametrize(
    "form",
    [
        lambda t: t,
        lambda t: t.dt.strftime("%d/%m/%Y %H:%M"),
        lambda t: t.dt.strftime("%m/%d/%y %I:%M %p"),
        lambda t: t.dt.strftime("%d.%m.%Y %H:%M:%S"),
        lambda t: t.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin"),
        lambda t: (t - TIMES[0]).dt.total_seconds(),
    ],
)
def test_the_files_order_and_spelling_of_times_change_nothing(form, tmp_path):
    keys = {"label": "churn", "order": "when"}
    data = load(saved(SHUFFLED.assign(When=form(SHUFFLED.When)), tmp_path), **keys)
    assert (np.diff(drawn(data, slice(None), "tick")) > 0).all()
    assert data.fingerprint == load(saved(EVENTS, tmp_path, "a.parquet"), **keys).fingerprint


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["01/02/2024", "02/01/2024"], "day or the month first"),
        (["2024-01-02", None], "row 2 .*needs a time"),
        ([5], "same When"),
    ],
)
def test_times_that_give_no_order_are_refused(times, expected, tmp_path):
    file = saved(EVENTS.assign(When=np.resize(times, 600)), tmp_path)
    with pytest.raises(InputError, match=expected):
        load(file, label="churn", order="when")


def test_the_stream_follows_burn_in_in_both_settings(file):
    data = load(file, label="churn", order="when")
    unseen = load_config({"data": {"path": str(file), "order": "when"}}).unseen(len(data.train))
    assert unseen == len(data.train) // 2
    later = data.train.select(slice(-unseen, None))
    federation = FederationConfig(clients=8, **ROUND)
    for stream in (
        Stream(later, 20, 1, False, CPU),
        ClientStream(later, federation, 1, False, CPU),
    ):
        rounds = [sorted(stream.indices(step)) for step in range(unseen // 20)]
        assert np.concatenate(rounds).tolist() == list(range(unseen))
        assert len(set(stream.indices(unseen))) == 20


def test_a_stream_that_runs_out_of_time_is_warned_of(file):
    settings = {"data.label": "churn", "data.order": "when", "attack.setting": "online"}
    settings |= {"victim.batch_size": 20, "attack.wait": 0}
    assert "9 rounds" in said(described(file, settings | {"attack.steps": 10}), "order_runs_out")
    assert not said(described(file, settings | {"attack.steps": 9}), "order_runs_out")


@pytest.mark.parametrize("order", [None, "when"])
def test_each_client_sends_its_own_rows(order, file):
    data = load(file, label="churn", client="USER", order=order)
    assert "User" not in {feature.column for feature in data.features}
    stream, owners = ClientStream(data.train, FederationConfig(**ROUND), 0, False, CPU), {}
    for step in range(18):
        rows = stream.indices(step)
        senders = drawn(data, rows, "owner").reshape(4, 5)
        for client, sent in zip(stream.cohort(step), senders, strict=True):
            assert set(sent) == {owners.setdefault(client, sent[0])}
        if order and step > 4:
            assert 20 * (step - 5) <= rows.min() and rows.max() < 20 * (step + 1)
    assert len(set(owners.values())) == len(owners) and stream.corrupted == 3


def test_small_clients_repeat_their_rows(file):
    data = load(file, label="churn", client="user")
    stream = ClientStream(data.train, FederationConfig(examples=36), 0, False, CPU)
    for client, rows in zip(stream.cohort(0), stream.indices(0).reshape(10, 36), strict=True):
        assert set(rows) <= set(stream.shards[client])
        assert len(set(rows)) == min(36, len(stream.shards[client]))
    found = described(
        file, {"data.label": "churn", "data.client": "user", "federation.examples": 50}
    )
    assert found.clients == 12 and "12 of the 12" in said(found, "small_clients")


def test_too_few_named_clients_are_refused(file):
    train = load(file, label="churn", client="user").train
    with pytest.raises(InputError, match=r"sampled is 13.*only 12 clients"):
        ClientStream(train, FederationConfig(sampled=13), 0, False, CPU)


@pytest.mark.parametrize("shape", [(600, 4, 4), (600, 16)])
def test_an_archive_names_its_clients_and_times(shape, tmp_path):
    x = np.random.default_rng(0).integers(0, 256, (600, 16), dtype=np.uint8)
    x[:, 0], x[:, 1] = SHUFFLED.owner, SHUFFLED.tick // 3
    arrays = {"Writer": SHUFFLED.User.to_numpy(str), "time": SHUFFLED.When.to_numpy()}
    np.savez(tmp_path / "a.npz", x=x.reshape(shape), y=np.arange(600) % 2, **arrays)
    train = load(tmp_path / "a.npz", client="writer", order="time").train
    owner, tick = train.inputs.reshape(-1, 16)[:, :2].T.astype(float)
    assert len(set(zip(owner, train.clients, strict=True))) == 12 and (np.diff(tick) >= 0).all()
    with pytest.raises(InputError, match=r"data\.client is user, but.*Writer"):
        load(tmp_path / "a.npz", client="user")


@pytest.mark.parametrize("slip", ["U0", "u0."])
def test_a_client_that_is_spelled_in_two_ways_is_warned_of(slip, tmp_path):
    file = saved(EVENTS.assign(User=[slip, *EVENTS.User[1:]]), tmp_path)
    assert repr(slip) in said(load(file, label="churn", client="user"), "spellings")
