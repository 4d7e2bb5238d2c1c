"""What the names of folders and files say about their part in a dataset."""

import re
from collections.abc import Iterable
from pathlib import Path

TRAIN_WORDS = ("train", "training")
TEST_WORDS = ("test", "testing", "val", "valid", "validation", "eval", "evaluation", "dev")
_OWNERS = (
    "client|site|user|hospital|clinic|node|party|device|worker|silo|cent(?:er|re)|writer|subject"
    "|patient|participant|institution"
)
_CLIENT = re.compile(rf"(?:{_OWNERS})(?:[\W_]*\d+|[\W_]+\w+|[a-z])", re.I)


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
