"""However a table was saved, it gives the clean file's dataset or a message with the cause."""

import csv
import gzip
import unicodedata

import numpy as np
import pandas as pd
import pytest

from accum import InputError
from tests.data.samples import customers, load, raw, said, saved, sets_of

FRAME = customers()
CLEAN = FRAME.to_csv(index=False)
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",")
TABS = FRAME.to_csv(index=False, sep="\t")
HEADER, BODY = CLEAN.split("\n", 1)


def spelled(form, **options):
    return FRAME.assign(balance=FRAME.balance.map(form)).to_csv(index=False, **options)


def with_cell(column, value, **options):
    frame = FRAME.astype(object)
    frame.loc[6, column] = value
    return frame.to_csv(index=False, **options)


FORMS = {
    "semicolons and decimal commas": GERMAN,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "tabs": TABS,
    "bars": FRAME.to_csv(index=False, sep="|"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": TABS.encode("utf-16"),
    "utf-32": TABS.encode("utf-32"),
    "utf-16 without a mark": TABS.encode("utf-16-be"),
    "windows-1252": GERMAN.encode("cp1252"),
    "decomposed accents": CLEAN[:2000] + unicodedata.normalize("NFD", CLEAN[2000:]),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title": "Customers, March 2024\n\n" + CLEAN,
    "padded title": "Customers;;;\n;;;\n" + GERMAN,
    "excel's hint": "sep=;\n" + GERMAN,
    "empty rows": CLEAN.replace("yes\n", "yes\n\n,,,\n \n"),
    "stray spaces": TABS.replace("\t", " \t\u00a0"),
    "spaces before quotes": FRAME.to_csv(index=False, sep="|", quoting=1).replace("|", ", "),
    "all quoted": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "trailing delimiters": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "empty columns": CLEAN.replace("\n", ",,,,,,\n"),
    "pandas' index": FRAME.to_csv(),
    "index of joined frames": FRAME.set_axis(FRAME.index % 70).to_csv(),
    "header again": CLEAN.replace("yes\n", f"yes\n{HEADER}\n", 1),
    "thousands": spelled("{:,.2f}".format),
    "german thousands": spelled(lambda n: f"{n:_.2f}".replace(".", ",").replace("_", "."), sep=";"),
    "french": spelled(lambda n: f"{n:_.2f} €".translate(str.maketrans("._-", ",\u202f−")), sep=";"),
    "accounting": spelled(lambda n: f"${n:,.2f}" if n > 0 else f"(${-n:,.2f})"),
    "gzipped": gzip.compress(CLEAN.encode()),
}


def read(content, folder, **keys):
    (file := folder / "a.csv").write_bytes(content.encode() if type(content) is str else content)
    return load(file, **{"label": "churn"} | keys)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return load(saved(FRAME, tmp_path_factory.mktemp("clean"), "a.parquet"), label="churn")


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_result(form, clean, tmp_path):
    data = read(FORMS[form], tmp_path)
    assert (data.fingerprint, data.features) == (clean.fingerprint, clean.features)
    assert data.classes == clean.classes


def test_a_file_with_no_header_loses_no_row(clean, tmp_path):
    data = read(BODY, tmp_path, label=4)
    assert data.fingerprint == clean.fingerprint and said(data, "no_header")


@pytest.mark.parametrize("header", [False, ["in, EUR", "out, EUR", "churn"]])
def test_decimal_commas_are_not_taken_for_the_delimiter(header, tmp_path):
    frame = FRAME[["balance"]].assign(other=FRAME.age + 0.5, churn=FRAME.Churn)
    content = frame.to_csv(index=False, header=header, sep=";", decimal=",")
    data = read(content, tmp_path, label="churn" if header else 3)
    assert data.fingerprint == load(saved(frame, tmp_path), label="churn").fingerprint


def codes(count=300):
    rng = np.random.default_rng(0)
    return pd.DataFrame({name: rng.choice(list("abny"), count) for name in ("a", "b", "n", "kind")})


@pytest.mark.parametrize("position", [1, 4])
def test_letters_with_no_header_lose_no_row(position, tmp_path):
    frame = codes().add_prefix("x")
    clean = load(saved(frame, tmp_path, "b.parquet"), label=frame.columns[position - 1])
    data = read(frame.to_csv(index=False, header=False), tmp_path, label=position)
    assert data.fingerprint == clean.fingerprint and said(data, "no_header")


def test_names_that_are_also_values_are_a_header(tmp_path):
    data = read(codes().to_csv(index=False), tmp_path, label="kind")
    assert sum(map(len, sets_of(data))) == 300 and not said(data, "no_header")


def test_letters_with_no_header_and_no_label_ask_for_a_number(tmp_path):
    with pytest.raises(InputError, match=r"data.label.*columns are 1, 2, 3, 4"):
        read(codes().to_csv(index=False, header=False), tmp_path, label=None)


@pytest.mark.parametrize("value", ["Infinity", "inf", "-INF", "1e999", "∞", "1.#INF"])
def test_infinity_counts_as_missing(value, tmp_path):
    data = read(with_cell("balance", value), tmp_path)
    assert data.fingerprint == read(with_cell("balance", ""), tmp_path).fingerprint
    assert "balance (1)" in said(data, "infinite_values")


def test_infinity_is_no_time(tmp_path):
    with pytest.raises(InputError, match=r"row 7 .*needs a time"):
        read(with_cell("balance", "inf"), tmp_path, order="balance")


def test_a_column_that_comes_again_is_read_once(clean, tmp_path):
    frame = FRAME[["age", "balance", "age", "city", "Churn", "age", "Churn"]]
    data = read(frame.to_csv(index=False), tmp_path)
    assert data.fingerprint == clean.fingerprint and "age, Churn" in said(data, "repeated_column")


def test_different_columns_of_one_name_are_both_read(clean, tmp_path):
    data = read(CLEAN.replace("balance", "age"), tmp_path)
    assert data.fingerprint == clean.fingerprint and "age.1" in said(data, "repeated_column")


SPARSE = np.random.default_rng(0).normal(size=(200, 5)).round(1).clip(0)
SIGNS = np.resize([1, -1], 200)


@pytest.mark.parametrize(
    ("first", "between", "end", "label"),
    [(1, " ", "", "1"), (0, "\t", " # a, b", None), (1, " qid:3 ", " ", "label")],
)
def test_libsvm_is_read_as_numbers(first, between, end, label, tmp_path):
    rows = (" ".join(f"{i}:{v}" for i, v in enumerate(row, first) if v) for row in SPARSE)
    text = "".join(f"{y:+d}{between}{row}{end}\n" for y, row in zip(SIGNS, rows, strict=True))
    data = read(text, tmp_path, label=label)
    dense = load(saved(pd.DataFrame(SPARSE).add_prefix("x").assign(label=SIGNS), tmp_path))
    assert data.fingerprint == dense.fingerprint and data.classes == ("-1", "1")
    assert f"f{first} to f{first + 4}" in said(data, "libsvm")


@pytest.mark.parametrize("line", ["1 2:x", "1,2 1:1", "1 99999999:1", "1 2:1 1:1", "a 1:1"])
def test_libsvm_that_cannot_be_read_is_named(line, tmp_path):
    with pytest.raises(InputError, match=r"libsvm.*data.factory"):
        read("1 1:0.5 2:1\n" * 9 + line, tmp_path, label=None)


SENTENCES = [f"the parcel {n} was {'very ' * (n % 7)}late" for n in range(200)]
TEXTS = FRAME[["Churn"]].assign(text=SENTENCES)


@pytest.mark.parametrize(
    ("content", "label"),
    [
        (TEXTS.to_csv(index=False), "churn"),
        (TEXTS.to_csv(index_label="id"), "churn"),
        (TEXTS.to_csv(index=False, header=False, sep="\t"), 1),
        ("\n".join("__label__" + TEXTS.Churn + " " + TEXTS.text), 1),
    ],
    ids=["alone", "with an id", "no header", "fasttext"],
)
def test_free_text_is_named_with_the_way_in(content, label, tmp_path):
    with pytest.raises(InputError, match=r"no text input.*token ids or embeddings.*data.factory"):
        read(content, tmp_path, label=label)


def test_free_text_beside_other_columns_is_left_out(clean, tmp_path):
    data = read(FRAME.assign(text=SENTENCES).to_csv(index=False), tmp_path)
    assert data.fingerprint == clean.fingerprint and "no text input" in said(data, "id_column")


def test_a_label_in_full_width_letters_is_warned_of(tmp_path):
    assert "'ｙｅｓ'" in said(read(with_cell("Churn", "ｙｅｓ"), tmp_path), "spellings")


def test_names_that_count_are_a_header(clean, tmp_path):
    assert read("0,1,2,3\n" + BODY, tmp_path, label=3).fingerprint == clean.fingerprint


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (with_cell("age", "4O"), "row 7 .*age holds '4O'.*99.5%"),
        (with_cell("balance", "12,5"), "row 7 .*decimal mark does not agree"),
        (CLEAN + "33,1.5", "row 201 .*2 cells.*4 columns"),
        (CLEAN.replace("yes\n", "yes,1\n", 1), "5 cells.*4 columns"),
        (TABS.replace("\tyes\n", '\t"yes\n', 1), "close its quote"),
        (CLEAN.replace("city", "Churn"), "several columns are named Churn"),
        (GERMAN.replace(";", ",").replace(", SP", ""), "4 names.*5 cells"),
        (CLEAN[:2000].encode() + CLEAN[2000:].encode("cp1252"), "mixes encodings.*as UTF-8"),
        (HEADER, "no rows"),
        ("", "empty"),
        (b"PK\x03\x04\0\0", "spreadsheet.*data.factory"),
        (b"PAR1\0\0", "truncated.*data.factory"),
    ],
    ids=lambda value: value[:20],
)
def test_a_damaged_file_names_the_cause(content, expected, tmp_path):
    with pytest.raises(InputError, match=expected):
        read(content, tmp_path)


def test_an_ambiguous_separator_is_settled_by_other_columns_or_by_the_user(tmp_path):
    frame = FRAME.assign(age=[f"{age}.500" for age in FRAME.age])
    content = frame.to_csv(index=False, sep=";", decimal=",")

    def oldest(**keys):
        data = read(content, tmp_path, **keys)
        return max(raw(data, rows, "age").max() for rows in sets_of(data))

    assert oldest() == pytest.approx(79_500)
    assert oldest(ignore="balance", decimal="point") == pytest.approx(79.5)
    with pytest.raises(InputError, match=r"row 1 .*\.500.*set data.decimal"):
        oldest(ignore="balance")
