"""Decode image files, on disk or in memory, into one array."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from accum.contents import Notice
from accum.data.dataset import check_images
from accum.data.images.arrays import (
    DEPTHS,
    DIM,
    Transparency,
    flattened,
    rescaled,
    scaled,
    white_level,
)
from accum.errors import InputError

GREY_MODES = ("1", "L", "LA")
FULL_WHITE = 2 ** DEPTHS[-1] - 1


@dataclass(frozen=True)
class Encoded:
    """An image file's content, from a cell of a table."""

    place: str
    content: bytes

    def __str__(self) -> str:
        return self.place


File = Path | Encoded


def decode(
    files: Sequence[File], size: tuple[int, int] | None, origin: str
) -> tuple[np.ndarray, list[Notice]]:
    """The bit depth, the background and the brightness are the same for all files, and known only
    once all have been seen. So the rare dataset that needs unusual ones is decoded again."""
    decoder = _Decoder(size)
    stack, notices = decoder.stack(files, origin), decoder.alpha.notices(origin)
    white, background = white_level(decoder.brightest_wide or FULL_WHITE), decoder.alpha.background
    if white != FULL_WHITE:
        notices.append(rescaled(f"{origin} has files of 16 bits", decoder.brightest_wide, white))
    if white != FULL_WHITE or background is not None:
        del stack
        stack = (decoder := _Decoder(size, white, background)).stack(files, origin)
    if 0 < (brightest := decoder.brightest) < DIM:
        del stack
        notices.append(rescaled(origin, brightest, brightest))
        stack = _Decoder(size, white, background, brightest).stack(files, origin)
    return stack, notices


@contextmanager
def _opened(file: File) -> Iterator[Image.Image]:
    try:
        with Image.open(file if isinstance(file, Path) else io.BytesIO(file.content)) as image:
            yield image
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{file} is truncated or is not an image: {error}") from None


@dataclass
class _Decoder:
    """Decodes files and holds them all to one size."""

    size: tuple[int, int] | None
    wide_white: int = FULL_WHITE
    background: int | None = None
    white: int = 255
    alpha: Transparency = field(default_factory=Transparency)
    brightest_wide: int = 0
    brightest: int = 0
    """The brightest pixel of the 16-bit files, and that of all files until it reaches ``DIM``."""

    def stack(self, files: Sequence[File], origin: str) -> np.ndarray:
        """The array has one channel if every image is grey, and three otherwise."""
        with _opened(files[0]) as image:
            grey = image.mode in GREY_MODES or image.mode.startswith("I")
            check_images(len(files), 1 if grey else 3, *(self.size or image.size[::-1]), origin)
        stack = np.empty((0, 1, 0, 0), dtype=np.uint8)
        for index, file in enumerate(files):
            pixels = self._decode(file)
            if index == 0:
                stack = np.empty((len(files), *pixels.shape), dtype=np.uint8)
            if pixels.shape[1:] != stack.shape[2:]:
                raise InputError(
                    "{} is {}×{} but {} is {}×{}; set data.resize".format(
                        file, *pixels.shape[:0:-1], files[0], *stack.shape[:1:-1]
                    )
                )
            if len(pixels) > stack.shape[1]:
                check_images(len(files), 3, pixels.shape[1], pixels.shape[2], origin)
                stack = stack.repeat(3, axis=1)
            stack[index] = pixels
        return stack

    def _decode(self, file: File) -> np.ndarray:
        with _opened(file) as opened:
            image = self._plain(ImageOps.exif_transpose(opened))
        if self.brightest < DIM:
            self.brightest = max(self.brightest, int(np.asarray(image).max()))
        if self.white != 255:
            image = Image.fromarray(scaled(np.asarray(image), self.white))
        if self.size:
            image = image.resize(self.size[::-1], Image.Resampling.BILINEAR)
        return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)

    def _plain(self, image: Image.Image) -> Image.Image:
        """Convert an image to grey or RGB with 8 bits."""
        if image.mode.startswith("I"):  # Pillow's own conversion saturates 16-bit grey
            wide = np.asarray(image)
            if wide.min() < 0 or wide.max() > FULL_WHITE:
                raise ValueError(f"its pixels run from {wide.min()} to {wide.max()}, past 16 bits")
            self.brightest_wide = max(self.brightest_wide, int(wide.max()))
            return Image.fromarray(np.rint(wide / (self.wide_white / 255)).astype(np.uint8))
        if image.mode == "F":
            raise ValueError("floating-point files are not read; use an .npz")
        mode = "L" if image.mode in GREY_MODES else "RGB"
        if not image.has_transparency_data:
            return image.convert(mode)
        pixels = np.asarray(image.convert(mode + "A")).transpose(2, 0, 1)
        self.alpha.see(pixels)
        colour = flattened(pixels, self.background)
        return Image.fromarray(colour[0] if mode == "L" else colour.transpose(1, 2, 0))
