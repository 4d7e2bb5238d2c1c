"""A reader for folders of image files, one folder a class."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from accum.data.images import Images, Source
from accum.errors import InputError

EXTENSIONS = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm"}
TRAIN_NAMES = ("train", "training")
TEST_NAMES = ("test", "testing", "val", "valid", "validation")


def visible(folder: Path) -> list[Path]:
    """A folder's entries, less what file managers and archivers leave in it."""
    return sorted(
        entry for entry in folder.iterdir() if not entry.name.startswith((".", "__MACOSX"))
    )


def read_class_folders(root: Path, size: tuple[int, int] | None) -> Source:
    folders = {entry.name.lower(): entry for entry in visible(root) if entry.is_dir()}
    train = next((folders[name] for name in TRAIN_NAMES if name in folders), None)
    # CIFAR-100 and others have a class named "train"; a split holds folders, a class holds images.
    if train is None or not any(entry.is_dir() for entry in visible(train)):
        roots = [root]
    else:
        roots = [train, *[folders[name] for name in TEST_NAMES if name in folders][:1]]
    listings = [_listing(folder) for folder in roots]
    decoder = _Decoder(size)
    stacks = [decoder.stack([file for file, _ in listing]) for listing in listings]
    channels = max(stack.shape[1] for stack in stacks)
    return Source(
        *(
            Images(
                stack if stack.shape[1] == channels else stack.repeat(channels, axis=1),
                np.array([label for _, label in listing]),
            )
            for stack, listing in zip(stacks, listings, strict=True)
        )
    )


def _listing(root: Path) -> list[tuple[Path, str]]:
    listing = []
    for folder in filter(Path.is_dir, visible(root)):
        files = _image_files(folder)
        if not files:
            raise InputError(f"the class folder {folder} holds no image")
        listing += [(file, folder.name) for file in files]
    if not listing:
        raise InputError(f"{root} holds no IDX files, CIFAR binary batches, .npz or class folders")
    return listing


def _image_files(folder: Path) -> list[Path]:
    files = []
    for entry in visible(folder):
        if entry.suffix.lower() in EXTENSIONS:
            files.append(entry)
        elif entry.is_dir():
            files += _image_files(entry)
    return files


class _Decoder:
    """Decodes files and holds them all to one size."""

    def __init__(self, size: tuple[int, int] | None) -> None:
        self.size = size
        self.first: tuple[Path, tuple[int, ...]] | None = None

    def stack(self, files: list[Path]) -> np.ndarray:
        """One channel while every image is grey, three from the first that is not."""
        stack = np.empty((0, 1, 0, 0), dtype=np.uint8)
        for index, file in enumerate(files):
            pixels = self._decode(file)
            if index == 0:
                stack = np.empty((len(files), *pixels.shape), dtype=np.uint8)
            if len(pixels) > stack.shape[1]:
                stack = stack.repeat(3, axis=1)
            stack[index] = pixels
        return stack

    def _decode(self, file: Path) -> np.ndarray:
        try:
            with Image.open(file) as opened:
                image = _eight_bit(ImageOps.exif_transpose(opened))
        except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
            raise InputError(f"{file} is truncated or is not an image: {error}") from None
        if self.size:
            image = image.resize(self.size[::-1], Image.Resampling.BILINEAR)
        self.first = self.first or (file, image.size)
        if image.size != self.first[1]:
            raise InputError(
                "{} is {}×{} but {} is {}×{}; set data.resize".format(
                    file, *image.size, self.first[0], *self.first[1]
                )
            )
        return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)


def _eight_bit(image: Image.Image) -> Image.Image:
    if image.mode.startswith("I"):  # Pillow's own conversion saturates 16-bit grey
        return Image.fromarray(np.rint(np.asarray(image).clip(0, 65535) / 257).astype(np.uint8))
    if image.mode == "F":
        raise ValueError("floating-point files are not read; use an .npz")
    if image.mode in ("1", "L", "LA"):
        return image.convert("L")
    return (image.convert("RGBA") if image.mode == "P" else image).convert("RGB")
