"""Layouts of folders, and pixels that are stored in unusual ways."""

import base64
import io
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from accum import InputError
from accum.config.victim import DataConfig
from accum.data.loading import load_dataset, read_path
from tests.data.samples import described, load, said, saved, sets_of, warned

PIXELS = np.random.default_rng(0).integers(0, 256, (72, 16, 16), dtype=np.uint8)
PIXELS[:, 0, 0], PIXELS[:, 0, 1], PIXELS[:, 0, 2] = np.arange(72), 255, 0
CLASSES = ("ant", "bee", "cow")
NAMES = np.resize(CLASSES, 72)


def write(root, *patterns, convert=lambda pixels: pixels):
    """The patterns share the images equally."""
    for pattern, rows in zip(patterns, np.array_split(range(72), len(patterns)), strict=True):
        for row in rows:
            file = root / pattern.format(c=NAMES[row]) / f"{row:02}.png"
            file.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(convert(PIXELS[row])).save(file)
    return root


def by_name(source):
    """The first channel in the order of ``PIXELS``, from a reading of plain class folders."""
    return source.train.inputs[np.argsort(np.argsort(NAMES, kind="stable")), 0].astype(int)


@pytest.mark.parametrize(
    ("patterns", "keys", "train", "test", "clients"),
    [
        (("seg_train/{c}", "seg_test/{c}"), {}, 36, 36, 0),
        (("seg_train/seg_train/{c}", "seg_test/seg_test/{c}", "seg_pred/seg_pred"), {}, 24, 24, 0),
        (("set/TrainData/{c}", "set/TestData/{c}"), {}, 36, 36, 0),
        (("train2017/{c}", "val2017/{c}"), {}, 36, 36, 0),
        (("train/{c}", "val/{c}", "test"), {}, 24, 24, 0),
        (("train/{c}/images", "test/images"), {}, 36, 0, 0),
        (("unpacked/data/{c}",), {}, 72, 0, 0),
        (("client_0/{c}", "client_1/{c}", "client_2/{c}"), {}, 72, 0, 3),
        (("train/site A/{c}", "train/site B/{c}", "test/{c}"), {}, 48, 24, 2),
        (("user1/train/{c}", "user2/train/{c}", "user1/test/{c}"), {}, 48, 24, 2),
        (("alice/{c}", "bob/{c}"), {"folders": "clients"}, 72, 0, 2),
        (("alice/{c}", "bob/{c}"), {"client": "folder"}, 72, 0, 2),
        (("2023/{c}", "2024/{c}"), {"folders": "parts"}, 72, 0, 0),
        (("{c}/day", "{c}/night"), {"folders": "classes"}, 72, 0, 0),
        (("{c}/train", "{c}/test"), {}, 72, 0, 0),
    ],
)
def test_the_classes_are_found_in_each_layout(patterns, keys, train, test, clients, tmp_path):
    source = read_path(write(tmp_path, *patterns), DataConfig(**keys))
    assert (len(source.train), len(source.test or ())) == (train, test)
    for images in source.sets:
        assert (images.labels == NAMES[images.inputs[:, 0, 0, 0]]).all()
    owners = source.train.clients
    assert (0 if owners is None else len(set(owners))) == clients
    if clients:
        assert (owners == source.train.inputs[:, 0, 0, 0] // (train // clients)).all()


def test_tiny_imagenets_annotations_label_its_validation_images(tmp_path):
    write(tmp_path, "train/{c}/images", "val/images", "test/images")
    lines = [f"{row:02}.png\t{NAMES[row]}\t0\t0\t9\t9\n" for row in range(47, 23, -1)]
    (tmp_path / "val" / "val_annotations.txt").write_text("".join(lines))
    test = read_path(tmp_path, DataConfig()).test
    assert len(test) == 24 and (test.labels == NAMES[test.inputs[:, 0, 0, 0]]).all()


def test_classes_may_be_named_like_splits(tmp_path):
    write(tmp_path, "{c}/images", "bullet_train/images", "test_tube/images")
    assert load(tmp_path).classes == ("ant", "bee", "bullet_train", "cow", "test_tube")


@pytest.mark.parametrize(
    ("patterns", "keys", "expected"),
    [
        (("alice/{c}", "bob/{c}"), {}, "cannot tell.*alice, bob.*ant, bee, cow.*data.folders"),
        (("train", "test"), {}, "not named like classes"),
        (("images", "masks"), {}, "not named like classes"),
        (("{c}",), {"client": "folder"}, "no client folders"),
        (("{c}",), {"order": "time"}, "data.order does not apply"),
        (("{c}",), {"resize": 20000}, r"72 images of 1×20000×20000 would take 26\.8 GiB.*limit"),
        (("{c}",), {"mean": [0.1, 0.2]}, "2 numbers.*1 channel"),
        (("{c}",), {"mean": 125, "std": 63}, "divide both by 255"),
    ],
)
def test_what_is_unclear_is_refused(patterns, keys, expected, tmp_path):
    with pytest.raises(InputError, match=expected):
        load(write(tmp_path, *patterns), **keys)


def test_the_size_limit_comes_before_any_resizing():
    never = mock.patch("PIL.Image.Image.resize", side_effect=AssertionError)
    with never, pytest.raises(InputError, match=r"5,000 images.*1,862\.6 GiB"):
        load_dataset(DataConfig(resize=20000))


@pytest.mark.parametrize("name", ["a.npz", "a.csv", "a.parquet"])
def test_the_size_limit_holds_for_files(name, tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "a.npz", x=0 * PIXELS, y=NAMES)
    if name != "a.npz":
        saved(pd.DataFrame(PIXELS[:, 0]).add_prefix("v").assign(label=NAMES), tmp_path, name)
    monkeypatch.setattr("accum.data.dataset.MOST_BYTES", 5000)
    with pytest.raises(InputError, match="limit for decoded data"):
        load(tmp_path / name)


def ink(colour, channels):
    return lambda p: np.dstack([np.full_like(p, colour)] * channels + [p])


@pytest.mark.parametrize(
    ("convert", "expected", "code"),
    [
        (lambda p: p.astype(np.uint16), PIXELS, "pixels_rescaled"),
        (lambda p: p.astype(np.uint16) * 4, PIXELS, "pixels_rescaled"),
        (lambda p: p.astype(np.uint16) * 16, PIXELS, "pixels_rescaled"),
        (lambda p: p.astype(np.uint16) * 257, PIXELS, None),
        (lambda p: p // 128, PIXELS // 128 * 255, "pixels_rescaled"),
        (ink(0, 3), 255 - PIXELS, "transparency"),
        (ink(0, 1), 255 - PIXELS, "transparency"),
        (ink(255, 3), PIXELS, "transparency"),
        (lambda p: np.dstack([p, p, p, p.T]), PIXELS, "transparency"),
    ],
)
def test_no_picture_is_lost(convert, expected, code, tmp_path):
    np.savez(tmp_path / "a.npz", x=np.stack([*map(convert, PIXELS)]), y=NAMES)
    source = read_path(write(tmp_path / "files", "{c}", convert=convert), DataConfig())
    assert abs(by_name(source) - expected).max() <= 1
    assert [notice.code for notice in source.notices] == ([code] if code else [])
    if convert(PIXELS[0]).shape[-1] != 2:
        stored = read_path(tmp_path / "a.npz", DataConfig()).train.inputs[:, 0]
        assert (stored == by_name(source)).all()


def test_blank_images_are_refused_and_dim_ones_warned_of(tmp_path):
    np.savez(tmp_path / "blank.npz", x=0 * PIXELS, y=NAMES)
    with pytest.raises(InputError, match="show nothing"):
        load(tmp_path / "blank.npz")
    np.savez(tmp_path / "a.npz", x_train=PIXELS, y_train=NAMES, x_test=PIXELS // 128, y_test=NAMES)
    assert warned(load(tmp_path / "a.npz")) == {"dim_images"}


def png(pixels):
    Image.fromarray(pixels).save(content := io.BytesIO(), "PNG")
    return content.getvalue()


FLAT = PIXELS.reshape(72, -1)
STORES = {
    "flat.npz": FLAT,
    "flat floats.npz": FLAT / 255,
    "floats to 255.npz": PIXELS.astype(np.float32),
    "divided twice.npz": PIXELS / 255 / 255,
    "pixels.csv": pd.DataFrame(FLAT).add_prefix("pixel").assign(id=range(72)),
    "hub.parquet": pd.DataFrame({"image": [{"bytes": png(p), "path": "a"} for p in PIXELS]}),
    "bytes.parquet": pd.DataFrame({"image": [png(p) for p in PIXELS]}),
}


@pytest.mark.parametrize("name", STORES)
def test_each_store_gives_the_same_images(name, tmp_path):
    np.savez(tmp_path / "plain.npz", x=PIXELS, y=NAMES)
    if name.endswith(".npz"):
        np.savez(tmp_path / name, x=STORES[name], y=NAMES)
    else:
        saved(STORES[name].assign(Label=NAMES), tmp_path, name)
    assert load(tmp_path / name).fingerprint == load(tmp_path / "plain.npz").fingerprint
    assert described(tmp_path / name).model == "small-cnn"


def test_a_hubs_shards_are_joined_and_its_unlabelled_split_is_skipped(tmp_path):
    (folder := tmp_path / "plain_text").mkdir()
    frame = STORES["hub.parquet"].assign(label=np.arange(72) % 3)
    saved(frame[:20], folder, "train-00000-of-00002.parquet")
    saved(frame[20:40], folder, "train-00001-of-00002.parquet")
    saved(frame[40:], folder, "validation-00000-of-00001.parquet")
    saved(frame[:9].assign(label=-1), folder, "test-00000-of-00001.parquet")
    source = read_path(tmp_path, DataConfig())
    assert (source.train.inputs[:, 0] == PIXELS[:40]).all()
    assert (source.test.inputs[:, 0] == PIXELS[40:]).all()
    assert (source.test.labels == frame.label[40:]).all()


def test_a_shape_says_what_flat_rows_hold(tmp_path):
    colour = np.stack([PIXELS, PIXELS[::-1], 255 - PIXELS], -1)
    np.savez(file := tmp_path / "a.npz", x=colour.reshape(72, -1), y=NAMES)
    source = read_path(file, DataConfig(shape=[16, 16, 3]))
    assert (source.train.inputs == colour.transpose(0, 3, 1, 2)).all()
    np.savez(file, x=FLAT, y=NAMES)
    assert "16×16" in said(load(file), "flat_images") and load(file, shape=256).is_table
    with pytest.raises(InputError, match="holds 64 numbers, but a row has 256"):
        load(file, shape=[8, 8])


def test_mean_and_std_leave_the_pixels_raw(tmp_path):
    np.savez(file := tmp_path / "a.npz", x=PIXELS[:, None].repeat(3, 1), y=NAMES)
    plain, data = load(file), load(file, mean=[0.1, 0.2, 0.3], std="1/4")
    assert (data.mean, data.std, plain.mean) == ((0.1, 0.2, 0.3), (0.25,) * 3, None)
    assert all(
        (a.inputs == b.inputs).all() for a, b in zip(*map(sets_of, (plain, data)), strict=True)
    )
    assert data.fingerprint != plain.fingerprint


def test_examples_show_their_own_labels(tmp_path):
    examples = described(write(tmp_path, "{c}")).examples
    assert {example.label for example in examples} == set(CLASSES)
    for example in examples:
        shown = np.asarray(Image.open(io.BytesIO(base64.b64decode(example.png))))
        assert (shown == PIXELS[shown[0, 0]]).all() and NAMES[shown[0, 0]] == example.label


@pytest.mark.parametrize(
    ("file", "path", "expected"),
    [
        ("cifar-10-batches-py/data_batch_1", "", "CIFAR as pickles.*binary version"),
        ("data_batch_1", "data_batch_1", "CIFAR as pickles"),
        ("train/all.json", "", "LEAF.*data.client"),
        ("a.xlsx", "a.xlsx", "save it as CSV"),
        ("a.pkl", "a.pkl", "never loaded"),
    ],
)
def test_a_form_that_is_not_read_is_named(file, path, expected, tmp_path):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text('{"users": [], "user_data": {}}')
    with pytest.raises(InputError, match=expected):
        load(tmp_path / path)


def test_too_few_client_folders_for_a_round_are_pooled_with_a_warning(tmp_path):
    write(tmp_path, "client_0/{c}", "client_1/{c}")
    assert "federation.sampled is 10" in said(described(tmp_path), "clients_pooled")
    kept = described(tmp_path, {"federation.sampled": 2, "federation.malicious": 1})
    assert kept.classes == list(CLASSES) and said(kept, "natural_clients") and not kept.warnings
