"""A reader for folders of image files."""

from pathlib import Path

import numpy as np

from accum.config.victim import DataConfig
from accum.data.decoding import decode
from accum.data.images import Images, Source
from accum.data.layouts import Layout
from accum.data.names import some
from accum.errors import InputError


def read_image_folders(root: Path, size: tuple[int, int] | None, config: DataConfig) -> Source:
    outer = config.folders or ("clients" if config.client else None)
    layout = Layout(outer)
    train, test = layout.read(root)
    if len(classes := {entry.label for entry in train}) < 2:
        raise InputError(
            f"{root} holds training images of {len(classes)} class ({some(classes)}); at least 2 "
            "are needed, each in a folder of its own. A list of labels is not read"
        )
    owned = train[0].client is not None
    if (config.client or outer == "clients") and not owned:
        raise InputError(
            f"{root} has no client folders, which data.client and data.folders: clients ask for; "
            "expected CLIENT/CLASS/image"
        )
    pixels, notices = decode([entry.file for entry in train + test], size, str(root))
    sets = [
        Images(
            pixels[: len(train)],
            np.array([entry.label for entry in train]),
            np.unique([str(e.client) for e in train], return_inverse=True)[1] if owned else None,
            clients_required=outer == "clients",
        )
    ]
    if test:
        sets.append(Images(pixels[len(train) :], np.array([entry.label for entry in test])))
    return Source.of(sets, layout.notices + notices)
