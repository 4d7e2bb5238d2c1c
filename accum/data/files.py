"""List and read the user's files and folders, and recognise splits and clients by their names."""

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
    """Return a folder's entries, without those that file managers and archivers leave in it."""
    return sorted(
        entry for entry in folder.iterdir() if not entry.name.startswith((".", "__MACOSX"))
    )


def subfolders(folder: Path) -> list[Path]:
    return [entry for entry in visible(folder) if entry.is_dir()]


def marked(entries: Iterable[Path], words: tuple[str, ...]) -> list[Path]:
    """Return the entries whose names hold one of the words, as ``seg_train`` holds "train". Names
    that are only the word come first, and the rest follow in the order of the words."""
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
    """List the first few entries, for a message."""
    names = [entry.name if isinstance(entry, Path) else str(entry) for entry in entries]
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(names[:8]) + more


def unpacked(file: Path, what: str, advice: str, copies: int = 1) -> bytes:
    """Return a file's content, if so many copies of it fit in memory. Gzip is recognised by the
    content, since browsers unpack files without renaming them."""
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
