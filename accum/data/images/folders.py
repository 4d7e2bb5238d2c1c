"""A reader for folders of image files, which tells splits, clients and classes apart."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from accum.config.victim import DataConfig
from accum.contents import Notice
from accum.data.dataset import Examples, Source
from accum.data.files import (
    OWN_LOADER,
    TEST_WORDS,
    TRAIN_WORDS,
    marked,
    name_clients,
    some,
    subfolders,
    visible,
)
from accum.data.images.decoding import decode
from accum.errors import InputError
from accum.text import decoded

EXTENSIONS = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm"}
UNREAD = {".heic", ".heif", ".avif", ".jfif", ".jp2", ".dcm", ".svg", ".npy"}


class Entry(NamedTuple):
    file: Path
    label: str
    client: str | None = None


Listing = tuple[list[Entry], list[Entry]]
"""The training images and the test images."""


class Layout:
    """``outer`` is what the user says that the outer folders of ``OUTER/INNER/image`` are."""

    def __init__(self, outer: str | None) -> None:
        self.outer = outer
        self.notices: list[Notice] = []
        self._unread: list[Path] = []

    def read(self, root: Path) -> Listing:
        root = _unwrapped(root)
        listing = self._splits(root) or self._nested(root)
        if self._unread:
            count, first = len(self._unread), self._unread[0]
            message = f"{count} images in no class folder or of an unread type were left out"
            self._note("files_left_out", f"{message}, such as {first}.", warning=True)
        return listing

    def _note(self, code: str, message: str, warning: bool = False) -> None:
        """Give each kind of notice once, since every client's folder would say the same."""
        if all(notice.code != code for notice in self.notices):
            self.notices.append(Notice(code=code, message=message, warning=warning))

    def _splits(self, root: Path) -> Listing | None:
        folders = subfolders(root)
        # CIFAR-100 and others have a class named "train"; a split holds folders, a class images.
        trains = [folder for folder in marked(folders, TRAIN_WORDS) if subfolders(folder)]
        tests = [folder for folder in marked(folders, TEST_WORDS) if folder not in trains]
        named = bool(trains) and trains[0].name.lower() in TRAIN_WORDS
        if not trains or not (tests or named) or len(subfolders(_unwrapped(trains[0]))) < 2:
            return None
        if len(trains) > 1 and not named:
            raise InputError(f"{root} holds several training sets ({some(trains)}); keep one")
        train, test = self._nested(_unwrapped(trains[0]))
        used, classes = [trains[0]], {entry.label for entry in train}
        for folder in tests:
            if not test and (test := self._test_images(folder, classes)):
                used.append(folder)
        message = f"In {root}, {used[0].name} holds the training images"
        message += f" and {used[1].name} the test images." if used[1:] else "."
        others = [folder for folder in folders if folder not in used]
        if others:
            message += f" Left out, as unlabelled or not needed: {some(others)}."
        self._note("split_folders", message, warning=not set(others) <= set(tests))
        return train, test

    def _test_images(self, folder: Path, classes: set[str]) -> list[Entry]:
        """Return no images if they have no labels."""
        if annotations := next(folder.glob("*_annotations.txt"), None):
            return self._annotated(folder, annotations)
        while len(inner := subfolders(folder)) == 1 and inner[0].name not in classes:
            folder = inner[0]
        return [entry for part in self._nested(folder) for entry in part] if inner else []

    def _annotated(self, folder: Path, annotations: Path) -> list[Entry]:
        """In Tiny-ImageNet's annotations, each line starts with a file's name and its class."""
        lines = decoded(annotations.read_bytes(), annotations)[0].splitlines()
        labels = {words[0]: words[1] for line in lines if len(words := line.split()) > 1}
        files = self._images(folder)
        if unlisted := [file for file in files if file.name not in labels]:
            raise InputError(f"{annotations} gives no class for {some(unlisted)}")
        return [Entry(file, labels[file.name]) for file in files]

    def _nested(self, root: Path) -> Listing:
        folders = subfolders(root)
        if len(folders) > 1 and (kind := self._kind(root, folders)) != "classes":
            return self._owned(root, folders, kind == "clients")
        if len(folders) > 1 and name_clients(folders) and not self.outer:
            self._note(
                "clients_as_classes",
                f"The folders {some(folders)} were taken for the classes, though they are named "
                "like clients. Clients need a folder for each class inside them; "
                "data.folders: classes confirms this reading.",
                warning=True,
            )
        return self._classes(root), []

    def _kind(self, root: Path, folders: list[Path]) -> str:
        inner = [subfolders(folder) for folder in folders]
        names = [each.name for found in inner for each in found]
        if len(set(names)) < 2:
            return "classes"
        if self.outer:
            return self.outer
        if name_clients(folders):
            return "clients"
        splits = marked(map(Path, set(names)), TRAIN_WORDS + TEST_WORDS)
        by_split = len(splits) == len(set(names))
        if by_split and not any(subfolders(each) for each in inner[0]):
            return "classes"
        if len(set(names)) < len(names):
            raise InputError(
                f"{root}: cannot tell whether the classes are the outer folders ({some(folders)}) "
                f"or those that recur inside them ({some(sorted(set(names)))}). Say what the outer "
                "ones are, with data.folders: classes, clients or parts; or name them train and "
                "test"
            )
        self._note(
            "nested_folders",
            f"The folders {some(folders)} were taken for the classes, with all the folders inside "
            "them. If the inner ones are the classes, set data.folders: parts or clients.",
            warning=all(inner),
        )
        return "classes"

    def _owned(self, root: Path, folders: list[Path], clients: bool) -> Listing:
        listing: Listing = [], []
        self._unread += filter(_is_image, visible(root))
        for folder in folders:
            if not subfolders(folder):
                raise InputError(f"{folder} holds no class folders, unlike the folders beside it")
            own = self._own_splits(folder) or (self._classes(folder, may_be_empty=True), [])
            for entries, found in zip(listing, own, strict=True):
                entries += [e._replace(client=folder.name) for e in found] if clients else found
        self._note(
            "client_folders" if clients else "pooled_folders",
            f"The folders {some(folders)} were {'read as clients' if clients else 'pooled'}, and "
            "the folders inside them as the classes.",
        )
        return listing

    def _own_splits(self, folder: Path) -> Listing | None:
        """Read a client's ``train`` and ``test``, each of which may hold a single class."""
        inner = [each for each in subfolders(folder) if subfolders(each)]
        train, test = (marked(inner, words)[:1] for words in (TRAIN_WORDS, TEST_WORDS))
        if not train:
            return None
        sets = [self._classes(split, may_be_empty=True) for split in train + test]
        return sets[0], sets[1] if test else []

    def _classes(self, root: Path, may_be_empty: bool = False) -> list[Entry]:
        folders = subfolders(root)
        if not folders:
            raise InputError(
                f"{root} holds no table, IDX files, CIFAR binary batches, .npz or class folders"
            )
        if self.outer != "classes" and _are_no_classes(folders):
            raise InputError(
                f"{root}: the folders {some(folders)} are not named like classes. Move each image "
                "into a folder of its class, since a list of labels is not read; or confirm them "
                "with data.folders: classes"
            )
        self._unread += filter(_is_image, visible(root))
        entries = []
        for folder in folders:
            if not (files := self._images(folder)) and not may_be_empty:
                raise InputError(
                    f"the class folder {folder} holds no image; add some, {OWN_LOADER}"
                )
            entries += [Entry(file, folder.name) for file in files]
        return entries

    def _images(self, folder: Path) -> list[Path]:
        files = []
        for entry in visible(folder):
            if _is_image(entry):
                files.append(entry)
            elif entry.is_dir():
                files += self._images(entry)
            elif entry.suffix.lower() in UNREAD:
                self._unread.append(entry)
        return files


def _is_image(entry: Path) -> bool:
    return entry.suffix.lower() in EXTENSIONS


def _are_no_classes(folders: list[Path]) -> bool:
    """Recognise splits with no class folders, and images beside their masks."""
    if any(folder.name.lower() in ("images", "imgs", "jpegimages") for folder in folders):
        return True
    trains, tests = marked(folders, TRAIN_WORDS), marked(folders, TEST_WORDS)
    return bool(trains and tests) and len(folders) <= len({*trains, *tests}) + 1


def _unwrapped(root: Path) -> Path:
    """Archives often unpack into a folder that holds nothing but one more folder."""
    while len(inner := subfolders(root)) == 1 and subfolders(inner[0]):
        root = inner[0]
    return root


def read_image_folders(root: Path, config: DataConfig) -> Source:
    outer = config.folders or ("clients" if config.client else None)
    layout = Layout(outer)
    train, test = layout.read(root)
    if len(classes := {entry.label for entry in train}) < 2:
        raise InputError(
            f"{root} holds training images of {len(classes)} class ({some(classes)}); at least 2 "
            f"are needed, each in a folder of its own. A list of labels is not read; sort the "
            f"images so, {OWN_LOADER}"
        )
    owned = train[0].client is not None
    if (config.client or outer == "clients") and not owned:
        raise InputError(
            f"{root} has no client folders, which data.client and data.folders: clients ask for; "
            "expected CLIENT/CLASS/image"
        )
    pixels, notices = decode([entry.file for entry in train + test], config.resize, str(root))
    sets = [
        Examples(
            pixels[: len(train)],
            np.array([entry.label for entry in train]),
            np.unique([str(e.client) for e in train], return_inverse=True)[1] if owned else None,
            clients_required=outer == "clients",
        )
    ]
    if test:
        sets.append(Examples(pixels[len(train) :], np.array([entry.label for entry in test])))
    return Source.of(sets, layout.notices + notices)
