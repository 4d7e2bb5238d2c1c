"""The named configs that ship with the package."""

from difflib import get_close_matches
from pathlib import Path

from accum.errors import InputError

_PACKAGE = Path(__file__).parent.parent
# A wheel holds the presets inside the package, a checkout beside it.
FOLDER = _PACKAGE / "sweeps" if (_PACKAGE / "sweeps").is_dir() else _PACKAGE.parent / "sweeps"


def preset_names() -> list[str]:
    return sorted(file.stem for file in FOLDER.glob("*.yaml"))


def preset_purpose(name: str) -> str:
    """The first sentence of the comment that opens it."""
    first = preset_path(name).read_text("utf-8").partition("\n")[0].lstrip("# ")
    return first.partition(". ")[0].removesuffix(".") + "."


def preset_path(name: str) -> Path:
    if name.lower() not in preset_names():
        near = get_close_matches(name.lower(), preset_names(), 1)
        advice = f"did you mean {near[0]}?" if near else "`accum presets` lists the presets"
        raise InputError(f"{name} is neither an existing file nor a preset; {advice}")
    return FOLDER / f"{name.lower()}.yaml"
