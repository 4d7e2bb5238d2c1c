"""Tables that come as several files."""

import pytest

from accum import InputError
from tests.data.samples import customers, load, raw, said, saved, warned

FRAME = customers(300).assign(city=lambda frame: frame.city.str[0])
TRAIN, TEST = FRAME[:200], FRAME[200:]
NAMES = """| Taken from a census. Class: the last.
yes, no.

age: continuous.
balance: continuous.
city: K, N,
  S.
"""


def bare(frame):
    return frame.to_csv(index=False, header=False)


def written(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    saved(TRAIN, folder := tmp_path_factory.mktemp("clean"), "train.csv")
    saved(TEST, folder, "test.csv")
    return load(folder, label="churn")


@pytest.mark.parametrize("name", ["", "adult.data"])
@pytest.mark.parametrize(("names", "label"), [(NAMES, None), (NAMES, 4), ("Title: Adult.\n", 4)])
def test_ucis_adult(name, names, label, clean, tmp_path):
    test = "|1x3 Cross validator\n" + bare(TEST).replace("\n", ".\n")
    tables = {"adult.data": bare(TRAIN), "adult.test": test}
    files = {name: text.replace(",", ", ") + "\n" for name, text in tables.items()}
    written(tmp_path, files | {"adult.names": names, "old.adult.names": "", "Index": ""})
    data = load(tmp_path / name, label=label)
    assert (data.fingerprint, data.classes) == (clean.fingerprint, clean.classes)
    assert data.features[0].column == ("age" if names == NAMES else "1")
    assert "adult.test" in said(data, "split_files") and "'no.' as 'no'" in said(
        data, "test_labels"
    )


@pytest.mark.parametrize(
    ("train", "test"),
    [
        ("train.txt", "test.txt"),
        ("a.data", "a.test"),
        ("a.train", "a.test"),
        ("a.tra", "a.tes"),
        ("a.data.txt", "a.test.txt"),
        ("data.csv", "test.csv"),
    ],
)
@pytest.mark.parametrize("header", [True, False])
def test_a_pair_of_files_gives_both_splits(train, test, header, clean, tmp_path):
    files = {train: TRAIN.to_csv(index=False), test: TEST.to_csv(index=False, header=header)}
    data = load(written(tmp_path, files | {"README.txt": "About"}), label="churn")
    assert data.fingerprint == clean.fingerprint


def test_nsl_kdds_excerpts_are_left_out(clean, tmp_path):
    tables = {"Train+": TRAIN, "Train+_20Percent": TRAIN[:40], "Test+": TEST, "Test-21": TEST[::2]}
    files = {f"KDD{name}.txt": bare(frame) for name, frame in tables.items()}
    data = load(written(tmp_path, files | {"KDDTrain+.arff": "", "index.html": ""}), label=4)
    assert data.fingerprint == clean.fingerprint
    assert "KDDTest-21.txt was left out" in said(data, "repeated_file")


def test_a_test_file_that_does_not_fit_is_warned_of(tmp_path):
    written(tmp_path, {"a.data": bare(TRAIN), "a.test": bare(TEST.assign(more=1))})
    data = load(tmp_path / "a.data", label=4)
    assert len(data.train) == 120 and warned(data) == {"test_file_unread"}


def test_several_datasets_are_not_pooled(tmp_path):
    written(tmp_path, {"monks-1.train": bare(TRAIN), "monks-2.train": bare(TEST)})
    with pytest.raises(InputError, match=r"several tables.*data.factory"):
        load(tmp_path, label=4)


@pytest.mark.parametrize("spelled", [str.upper, "{} .".format, lambda s: s.replace("o", "ｏ")])
def test_test_labels_are_spelled_as_in_training(spelled, clean, tmp_path):
    saved(TRAIN, tmp_path, "train.csv")
    saved(TEST.assign(Churn=TEST.Churn.map(spelled)), tmp_path, "test.csv")
    data = load(tmp_path, label="churn")
    assert data.fingerprint == clean.fingerprint and said(data, "test_labels") and not warned(data)


def test_libsvms_splits_share_their_features(tmp_path):
    train = "".join(f"{n % 2} 1:{n} 3:{n % 7}\n" for n in range(100))
    test = "".join(f"{n % 2} 2:1\n" for n in range(100))
    data = load(written(tmp_path, {"train.libsvm": train, "test.libsvm": test}))
    assert [feature.column for feature in data.features] == ["f1", "f2", "f3"]
    assert (raw(data, data.monitor, "f2") == 1).all() and not raw(data, data.monitor, "f3").any()
