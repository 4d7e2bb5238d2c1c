"""Find the files that UCI's repository keeps beside a table, with its test rows and its names."""

import re
from dataclasses import replace
from pathlib import Path

from accum.data.files import visible
from accum.data.tables.cells import Sheet, categories
from accum.errors import InputError
from accum.text import decoded

# The ending of a training file, and that of its test file.
PAIRS = {
    ".data": ".test", ".data.csv": ".test.csv", ".data.txt": ".test.txt", ".train": ".test",
    ".tra": ".tes", ".trn": ".tst",
}  # fmt: skip
LABEL = "class"
LARGEST = 2**20  # bytes of a file of names


def _name(file: Path) -> str:
    return file.name.lower().removesuffix(".gz")


def ending_of(file: Path) -> str | None:
    """Return the file's ending if it marks a training file."""
    return next((ending for ending in PAIRS if _name(file).endswith(ending)), None)


def _beside(file: Path, endings: dict[str, str]) -> Path | None:
    if not (ending := ending_of(file)):
        return None
    name = _name(file).removesuffix(ending) + endings[ending]
    return next((e for e in visible(file.parent) if _name(e) == name and e.is_file()), None)


def companion_of(file: Path) -> Path | None:
    return _beside(file, PAIRS)


def with_names(sheet: Sheet, file: Path) -> Sheet:
    """C4.5's ``.names`` lists the classes, then ``name: values.`` for each column but the last,
    which holds the class. Most files of that name are prose, so it must fit in every respect."""
    source = _beside(file, dict.fromkeys(PAIRS, ".names")) if sheet.headless else None
    if source is None or source.stat().st_size > LARGEST:
        return sheet
    try:
        text, _ = decoded(source.read_bytes(), source)
    except InputError:
        return sheet
    classes, *entries = re.split(r"\.[ \t]*(?:\n|$)", re.sub(r"\|.*", "", text).strip())
    names = [*(entry.partition(":")[0].strip() for entry in entries if ":" in entry), LABEL]
    listed = {name.strip() for name in classes.split(",")}
    if not len(set(names)) == len(names) == len(sheet.columns) or any(map(str.isdigit, names)):
        return sheet
    held = categories(list(sheet.columns.values())[-1])[0]
    if not {name.removesuffix(".") for name in held} <= listed:
        return sheet
    sheet.note(
        "names_file", f"{source.name} names the columns of {file.name}; the last is {LABEL}."
    )
    columns = dict(zip(names, sheet.columns.values(), strict=True))
    aliases = dict(zip(sheet.columns, names, strict=True))
    return replace(sheet, columns=columns, aliases=aliases, headless=False)
