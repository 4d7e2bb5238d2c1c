"""The user's files and folders: what their names say of their part, and their bytes."""

import gzip
import re
import zlib
from collections.abc import Iterable
from pathlib import Path

from accum.data.dataset import check_size
from accum.errors import InputError

TRAIN_WORDS = ("train", "training")
TEST_WORDS = ("test", "testing", "val", "valid", "validation", "eval", "evaluation", "dev")
_OWNERS = (
    "client|site|user|hospital|clinic|node|party|device|worker|silo|cent(?:er|re)|writer|subject"
    "|patient|participant|institution"
)
_CLIENT = re.compile(rf"(?:{_OWNERS})(?:[\W_]*\d+|[\W_]+\w+|[a-z])", re.I)
PIECE = 2**26
# Ends every refusal of a format.
OWN_LOADER = "or load it yourself, and pass it as data.factory or data="


def visible(folder: Path) -> list[Path]:
    """A folder's entries, less what file managers and archivers leave in it."""
    return sorted(
        entry for entry in folder.iterdir() if not entry.name.startswith((".", "__MACOSX"))
    )


def subfolders(folder: Path) -> list[Path]:
    return [entry for entry in visible(folder) if entry.is_dir()]


def marked(entries: Iterable[Path], words: tuple[str, ...]) -> list[Path]:
    """The entries named by one of the words, as ``seg_train`` and ``TrainSet`` are by "train".
    Those that are named nothing else come first, and then the words keep their order."""
    ranked = []
    for entry in entries:
        parts = [part.lower() for part in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", entry.name)]
        parts = [re.sub(r"(set|data|images)$", "", part) for part in parts]
        if found := [rank for rank, word in enumerate(words) if word in parts]:
            ranked.append((entry.name.lower() not in words, found[0], entry))
    return [entry for *_, entry in sorted(ranked)]


def name_clients(folders: list[Path]) -> bool:
    return all(_CLIENT.fullmatch(folder.name) for folder in folders)


def some(entries: Iterable[object]) -> str:
    """The first few, for a message."""
    names = [entry.name if isinstance(entry, Path) else str(entry) for entry in entries]
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(names[:8]) + more


def unpacked(file: Path, what: str, advice: str, copies: int = 1) -> bytes:
    """A file's content, if so many copies of it fit. Gzip is told by the content, since browsers
    unpack files without renaming them."""
    check_size(copies * file.stat().st_size, what, advice)
    content = file.read_bytes()
    if not content.startswith(b"\x1f\x8b"):
        return content
    pieces: list[bytes] = []
    try:
        with gzip.open(file) as packed:
            while piece := packed.read(PIECE):
                pieces.append(piece)
                check_size(copies * sum(map(len, pieces)), what, advice)
    except (EOFError, OSError, zlib.error) as error:
        raise InputError(f"{file} is truncated or damaged: {error}") from None
    return b"".join(pieces)
