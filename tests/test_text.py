"""One reading of saved text serves configs and tables."""

import codecs

import pytest

from accum import InputError, check
from accum.config.loading import load_config
from accum.text import decoded

TEXT = "name: Köln – café\nseed: 1\n"
CHINESE = "# " + "数据" * 40 + "\nseed: 1\n"


@pytest.mark.parametrize(
    ("content", "text", "is_windows_1252"),
    [
        *((TEXT.encode(name), TEXT, False) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32")),
        *((TEXT.encode(name), TEXT, False) for name in ("utf-16-le", "utf-16-be")),
        *((CHINESE.encode(name), CHINESE, False) for name in ("utf-16-le", "utf-16-be")),
        (f"一{TEXT}".encode("utf-16"), f"一{TEXT}", False),
        (codecs.BOM_UTF32_BE + TEXT.encode("utf-32-be"), TEXT, False),
        (TEXT.replace("\n", "\r\n").encode() + b"\x1a", TEXT, False),
        (TEXT.encode("cp1252"), TEXT, True),
    ],
)
def test_text_reads_alike_however_it_was_saved(content, text, is_windows_1252):
    assert decoded(content, "a.txt") == (text, is_windows_1252)


WORDS = "é Köln ÄÖÜ ½ € £5 °C ™ – São „Fuß“ “ok” «\u00a0été\u00a0» ÉTÉ œuf 1\u00a0234,50"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_short_western_file_is_never_misread(encoding):
    forms = ["name: {}", "name: {}\n", "# {}\nseed: 1\n", "a;b\n{};1\n", "a;b\n{0};1,5\n{0};2\n"]
    texts = [form.format(word) for form in forms for word in WORDS.split(" ")]
    assert [decoded(text.encode(encoding), "a.txt")[0] for text in texts] == texts


@pytest.mark.parametrize(
    ("content", "name"),
    [("name: „Fuß“\n".encode("cp1252"), "„Fuß“"), ("# Проба\nname: a\n".encode("cp1251"), "a")],
)
def test_a_config_in_a_code_page_keeps_its_values(content, name, tmp_path):
    (tmp_path / "a.yaml").write_bytes(content)
    assert load_config(tmp_path / "a.yaml").name == name


@pytest.mark.parametrize(
    ("name", "page"), [("Проба", "cp1251"), ("δοκιμή 2", "cp1253"), ("実験", "shift-jis")]
)
def test_a_value_in_another_script_is_refused(name, page, tmp_path):
    (tmp_path / "a.yaml").write_bytes(f"seed: 1\nname: {name}\n".encode(page))
    with pytest.raises(InputError, match=r"line 2: the file is not UTF-8.*save it as UTF-8"):
        check(tmp_path / "a.yaml")


@pytest.mark.parametrize(
    ("content", "told"),
    [
        ("name: Köln\n".encode("cp1252"), True),
        ("name: Dvořák\n".encode("cp1250"), True),
        ("name: a  # Проба\n".encode("cp1251"), False),
    ],
)
def test_a_guessed_value_gets_a_notice(content, told, tmp_path, caplog):
    (tmp_path / "a.yaml").write_bytes(content)
    name = check(tmp_path / "a.yaml")["name"]
    assert (f"Windows-1252, which gives {name!r}" in caplog.text) == told == bool(caplog.text)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TEXT.encode("utf-16")[:-1], "truncated"),
        (b"a,b\n1\0,2\n", "zero bytes"),
        (TEXT[:9].encode() + TEXT[9:].encode("cp1252"), "mixes encodings.*save it as UTF-8"),
        (CHINESE.encode() + TEXT.encode("cp1252"), "mixes encodings"),
        (codecs.BOM_UTF8 + TEXT.encode("cp1252"), "mixes encodings"),
        ("# 設定、です\n".encode("shift-jis"), "does not read.*save it as UTF-8"),
    ],
)
def test_what_is_no_text_is_refused(content, cause):
    with pytest.raises(InputError, match=rf"a\.txt .*{cause}"):
        decoded(content, "a.txt")
