import gzip
import struct
from unittest import mock

import numpy as np
import pytest
from PIL import Image

from accum import InputError
from accum.config.victim import DataConfig
from accum.data.loading import load_dataset, read_path

RNG = np.random.default_rng(0)
GREY = RNG.integers(0, 256, (80, 6, 8), dtype=np.uint8)
COLOUR = RNG.integers(0, 256, (80, 3, 6, 8), dtype=np.uint8)
LABELS = np.arange(80, dtype=np.uint8) % 4


def idx(array):
    return (
        bytes([0, 0, 8, array.ndim])
        + struct.pack(f">{array.ndim}I", *array.shape)
        + array.tobytes()
    )


def write_idx(folder, separator="-", pack=False, labels=LABELS):
    for kind, dimensions, array in (("images", 3, GREY), ("labels", 1, labels)):
        name = f"train-{kind}{separator}idx{dimensions}-ubyte{'.gz' * pack}"
        (folder / name).write_bytes(gzip.compress(idx(array)) if pack else idx(array))


def write_classes(folder):
    for index, mode in enumerate(["L", "RGBA", "P", "RGB"] * 2):
        (folder / f"class {index % 2}").mkdir(parents=True, exist_ok=True)
        image = Image.new("RGB", (8, 6), (51, 51, 51)).convert(mode)
        image.save(folder / f"class {index % 2}" / f"{index}.PNG")
    for litter in (".DS_Store", "class 0/Thumbs.db", "class 0/._0.PNG"):
        (folder / litter).write_bytes(b"x")


@pytest.mark.parametrize("separator", "-.")
@pytest.mark.parametrize("pack", [True, False])
def test_idx(separator, pack, tmp_path):
    write_idx(tmp_path, separator, pack)
    train = read_path(tmp_path, DataConfig()).train
    assert (train.inputs[:, 0] == GREY).all() and (train.labels == LABELS).all()


def test_a_packed_idx_file_is_limited_by_what_it_holds_whatever_it_promises(tmp_path, monkeypatch):
    write_idx(tmp_path, pack=True)
    (tmp_path / "train-images-idx3-ubyte.gz").write_bytes(gzip.compress(idx(GREY) + bytes(10**5)))
    monkeypatch.setattr("accum.data.dataset.MOST_BYTES", 10**4)
    with pytest.raises(InputError, match="limit for decoded data"):
        read_path(tmp_path, DataConfig())


def test_cifar_batches(tmp_path):
    pixels = RNG.integers(0, 256, (5, 3, 32, 32), dtype=np.uint8)
    for name in ("data_batch_1.bin", "test_batch.bin"):
        (tmp_path / name).write_bytes(
            b"".join(bytes([n]) + x.tobytes() for n, x in enumerate(pixels))
        )
    source = read_path(tmp_path, DataConfig())
    assert (source.test.inputs == pixels).all() and source.train.labels.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("split", ["", "train"])
def test_class_folders_with_mixed_modes_and_litter(split, tmp_path):
    write_classes(tmp_path / split)
    if split:
        write_classes(tmp_path / "test")
    source = read_path(tmp_path, DataConfig())
    assert source.train.inputs.shape == (8, 3, 6, 8) and (source.train.inputs == 51).all()
    assert (source.test is not None) == bool(split)


@pytest.mark.parametrize("pixels", [COLOUR, COLOUR.transpose(0, 2, 3, 1), COLOUR / 255])
@pytest.mark.parametrize("labels", [LABELS + 1, np.array(list("abcd"))[LABELS], np.eye(4)[LABELS]])
def test_npz_layouts_give_one_dataset(pixels, labels, tmp_path):
    np.savez(tmp_path / "plain.npz", x=COLOUR, y=LABELS)
    np.savez(tmp_path / "other.npz", images=pixels, labels=labels)
    plain, other = (
        load_dataset(DataConfig(path=str(tmp_path / f"{n}.npz"))) for n in ("plain", "other")
    )
    assert other.fingerprint == plain.fingerprint and other.train.inputs.dtype == np.uint8


def truncated_idx(folder):
    write_idx(folder, pack=True)
    file = folder / "train-images-idx3-ubyte.gz"
    file.write_bytes(file.read_bytes()[:100])


def mixed_sizes(folder):
    write_classes(folder)
    Image.new("L", (9, 9)).save(folder / "class 1" / "odd.png")


def truncated_image(folder):
    write_classes(folder)
    (folder / "class 1" / "cut.jpg").write_bytes(b"\xff\xd8\xff")


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (truncated_idx, "train-images-idx3-ubyte.gz is truncated"),
        (lambda f: write_idx(f, labels=LABELS[:70]), "80 images but 70 labels"),
        (
            lambda f: (f / "data_batch_1.bin").write_bytes(bytes(4000)),
            "data_batch_1.bin is truncated",
        ),
        (mixed_sizes, "odd.png is 9×9.*data.resize"),
        (truncated_image, "cut.jpg"),
        (write_classes, "need 30 of its 8"),
        (lambda f: np.savez(f / "a.npz", x=np.array([{}]), y=[0]), "never loaded"),
        (lambda f: f.rmdir(), "No such file"),
    ],
)
def test_bad_data_names_the_cause(make, expected, tmp_path):
    make(tmp_path)
    with pytest.raises(InputError, match=expected):
        load_dataset(DataConfig(path=str(tmp_path)))


def test_standardised_pixels_are_values_and_are_refused_as_images(tmp_path):
    np.savez(tmp_path / "a.npz", x=COLOUR / 99 - 1, y=LABELS)
    assert read_path(tmp_path, DataConfig()).kind.name == "values"
    with pytest.raises(InputError, match=r"floats in \[0, 1\]"):
        read_path(tmp_path, DataConfig(kind="images"))


def test_resize_accepts_mixed_sizes(tmp_path):
    mixed_sizes(tmp_path)
    assert read_path(tmp_path, DataConfig(resize=(5, 7))).train.inputs.shape == (9, 3, 5, 7)


@pytest.mark.parametrize(
    ("name", "kind", "file"),
    [
        ("cifar10", "CIFAR10", "cifar-10-python.tar.gz"),
        ("fashion-mnist", "FashionMNIST", "t10k-labels"),
    ],
)
def test_a_failed_download_says_what_to_put_where(name, kind, file):
    offline = mock.patch(f"torchvision.datasets.{kind}.download", side_effect=OSError("no route"))
    with offline, pytest.raises(InputError, match=f"no route.*{file}.* into .*datasets"):
        load_dataset(DataConfig(name=name))


def test_mnist_placed_by_hand_needs_no_download(test_data, tmp_path, monkeypatch):
    monkeypatch.setenv("ACCUM_CACHE", str(tmp_path))
    (raw := tmp_path / "datasets" / "MNIST" / "raw").mkdir(parents=True)
    for file in (test_data / "mnist").iterdir():
        (raw / file.name).write_bytes(file.read_bytes())
    with mock.patch("torchvision.datasets.utils._get_redirect_url", side_effect=AssertionError):
        named = load_dataset(DataConfig(name="mnist"))
    assert named.fingerprint == load_dataset(DataConfig(path=str(test_data / "mnist"))).fingerprint
    assert len(named.train) == 60_000
