"""Bring arrays of images and labels, in the layouts that people have, into one form.

Pixels get 8 bits, unless they are floats that this would round. They lose any alpha channel, and
no picture is lost.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from PIL import Image

from accum.contents import Notice
from accum.data.dataset import Examples, Source, check_images
from accum.errors import InputError

CHANNELS = (1, 3, 4)
DEPTHS = (8, 10, 12, 14, 16)
DIM = 32  # of 255
ROUNDING = 1e-3  # how far past its range a float may lie
CHUNK = 1024
LEVEL = 0.1  # of 255: how far from a level a float may lie, and be taken for it
OBLONG = {3: 2, 4: 8}  # by the array's axes: the most that one side is of the other
FAINT = 64  # of 255
BACKGROUNDS = {0: "black", 128: "grey", 255: "white"}


def image_source(sets: list[Examples], origin: str) -> Source:
    """Take training images, and perhaps test images, whose arrays are as the user saved them."""
    sets = [_checked(images, origin) for images in sets]
    arrays, notices = _on_one_scale([images.inputs for images in sets], origin)
    arrays = [_channels_first(pixels, origin) for pixels in arrays]
    alpha = Transparency()
    for pixels in arrays:
        for image in pixels if pixels.shape[1] == 4 else ():
            alpha.see(image)
    arrays = [
        np.stack([flattened(image, alpha.background) for image in pixels])
        if pixels.shape[1] == 4
        else pixels
        for pixels in arrays
    ]
    sets = [replace(images, inputs=pixels) for images, pixels in zip(sets, arrays, strict=True)]
    return Source.of(sets, [*notices, *alpha.notices(origin)])


def _on_one_scale(given: list[np.ndarray], origin: str) -> tuple[list[np.ndarray], list[Notice]]:
    """Scale training and test images together, so that a value means the same in both. They get
    8 bits, unless they are floats that lie between the 256 levels; those stay floats, in [0, 1]."""
    whites, usual = _whites(given, origin), 1 if given[0].dtype.kind in "fb" else 255
    brightest = max(float(array.max()) for array in given)
    notices = [] if whites[0] == usual else [rescaled(origin, brightest, whites[0])]
    pairs = list(zip(given, whites, strict=True))
    if all(x.dtype.kind == "f" and _channels_first(x, origin).shape[1] != 4 for x in given):
        first = given[0][:CHUNK]
        if np.abs(first * (255 / whites[0]) - scaled(first, whites[0])).max() >= LEVEL:
            return [(x.astype(np.float32) / np.float32(w)).clip(0, 1) for x, w in pairs], notices
    return [scaled(x, white) for x, white in pairs], notices


def in_eight_bits(pixels: np.ndarray) -> np.ndarray:
    return scaled(pixels, 1) if pixels.dtype.kind == "f" else pixels


def look_like_images(array: np.ndarray) -> bool:
    """Tell pixels from sensor windows, spectra, token ids and standardised pixels."""
    if array.ndim not in (3, 4) or array.dtype.kind not in "fiub" or not array.size:
        return False
    try:
        _white(array, high := _brightest(array, ""), int(high), "")
        sides = _channels_first(array, "").shape[2:]
    except InputError:
        return array.dtype == np.uint8 and bool({*array.shape[1::2]} & {*CHANNELS})
    if array.dtype == np.uint8 or sides[0] == sides[1]:
        return True
    return min(sides) > max(CHANNELS) and max(sides) <= OBLONG[array.ndim] * min(sides)


def unflattened(sets: list[Examples], shape: tuple[int, ...], origin: str) -> Source:
    """Read each row as an image of this shape."""
    for images in sets:
        if (length := images.inputs.shape[1]) != math.prod(shape):
            raise InputError(
                f"{origin}: data.shape {list(shape)} holds {math.prod(shape)} numbers, "
                f"but a row has {length}"
            )
    source = image_source([replace(s, inputs=s.inputs.reshape(-1, *shape)) for s in sets], origin)
    message = (
        f"{origin}: each row was read as an image of {'×'.join(map(str, shape))}. "
        f"data.shape sets another shape, and data.shape: {length} keeps the rows a table."
    )
    return source.noting(Notice(code="flat_images", message=message))


def square(length: int) -> tuple[int, int] | None:
    side = math.isqrt(length)
    return (side, side) if side * side == length else None


def resized(source: Source, size: tuple[int, int] | None, origin: str) -> Source:
    if size is None:
        return source
    check_images(sum(map(len, source.sets)), source.train.inputs.shape[1], *size, origin)
    return source.with_sets([_resized(images, size) for images in source.sets])


def _resized(images: Examples, size: tuple[int, int]) -> Examples:
    if images.inputs.shape[2:] == size:
        return images
    pixels = np.empty((*images.inputs.shape[:2], *size), dtype=images.inputs.dtype)
    for index in np.ndindex(pixels.shape[:2]):
        plane = Image.fromarray(images.inputs[index])
        pixels[index] = np.asarray(plane.resize(size[::-1], Image.Resampling.BILINEAR))
    return replace(images, inputs=pixels)


def _checked(images: Examples, origin: str) -> Examples:
    pixels, labels = images.inputs, as_labels(images.labels, origin)
    if pixels.ndim not in (3, 4):
        raise InputError(
            f"{origin}: images have the shape {pixels.shape}; "
            "expected (N, H, W), (N, H, W, C), (N, C, H, W) or flat rows"
        )
    if len(pixels) != len(labels):
        raise InputError(f"{origin}: {len(pixels)} images but {len(labels)} labels")
    if pixels.size == 0:
        raise InputError(f"{origin}: holds no images")
    return replace(images, labels=labels)


def as_labels(labels: np.ndarray, origin: str) -> np.ndarray:
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    elif labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all():
        labels = labels.argmax(1)
    if labels.ndim != 1:
        raise InputError(f"{origin}: labels have the shape {labels.shape}; expected one an example")
    if labels.dtype.kind == "S":
        return np.char.decode(labels, "utf-8", "replace")
    if labels.dtype.kind == "f":
        if not (np.isfinite(labels).all() and (labels == labels.round()).all()):
            raise InputError(f"{origin}: labels must be whole numbers or names")
        return labels.astype(np.int64)
    return labels


def _channels_first(pixels: np.ndarray, origin: str) -> np.ndarray:
    if pixels.ndim == 3:
        return pixels[:, None]
    first, last = pixels.shape[1] in CHANNELS, pixels.shape[3] in CHANNELS
    if first == last:
        raise InputError(
            f"{origin}: cannot tell which axis of {pixels.shape} holds the 1, 3 or 4 channels"
        )
    return pixels if first else pixels.transpose(0, 3, 1, 2)


def white_level(brightest: int) -> int:
    """Return white at the smallest usual bit depth that holds ``brightest``."""
    return next(2**bits - 1 for bits in DEPTHS if brightest < 2**bits)


def rescaled(origin: object, brightest: float, white: float) -> Notice:
    return Notice(
        code="pixels_rescaled",
        message=f"{origin}: the brightest pixel is {brightest:g}, so the pixels were scaled to "
        f"make {white:g} white.",
        value=white,
    )


def _whites(arrays: list[np.ndarray], origin: str) -> list[float]:
    highs = [_brightest(array, origin) for array in arrays]
    whole = [
        h for h, a in zip(highs, arrays, strict=True) if a.dtype.kind in "iu" and a.itemsize > 1
    ]
    whites = [
        _white(array, high, int(max(whole, default=0)), origin)
        for array, high in zip(arrays, highs, strict=True)
    ]
    brightness = max(high / white for high, white in zip(highs, whites, strict=True))
    return [white * brightness for white in whites] if 0 < brightness < DIM / 255 else whites


def scaled(pixels: np.ndarray, white: float) -> np.ndarray:
    if pixels.dtype == np.uint8 and white == 255:
        return pixels
    result = np.empty(pixels.shape, dtype=np.uint8)
    for start in range(0, len(pixels), CHUNK):
        chunk = pixels[start : start + CHUNK].astype(np.float32)
        result[start : start + CHUNK] = np.rint(chunk * (255 / white)).clip(0, 255)
    return result


def _brightest(pixels: np.ndarray, origin: str) -> float:
    if pixels.dtype.kind not in "fiub":
        raise InputError(f"{origin}: pixels are of type {pixels.dtype}, not numbers")
    low, high = float(pixels.min()), float(pixels.max())
    if not -ROUNDING * min(high, 1) <= low <= high < 2 ** DEPTHS[-1]:
        raise _out_of_range(pixels, origin)
    return high


def _white(pixels: np.ndarray, high: float, highest_integer: int, origin: str) -> float:
    if pixels.dtype.kind in "iu":
        return white_level(highest_integer) if pixels.itemsize > 1 else 255
    if high <= 1 + ROUNDING:
        return 1
    if high >= DIM and high <= 255 + ROUNDING:
        return 255
    if all((image == image.round()).all() for image in pixels[:CHUNK]):
        return white_level(int(high))
    raise _out_of_range(pixels, origin)


def _out_of_range(pixels: np.ndarray, origin: str) -> InputError:
    return InputError(
        f"{origin}: pixels run from {pixels.min():g} to {pixels.max():g}; expected floats in "
        "[0, 1] or [0, 255], or integers of up to 16 bits with no sign. If they are standardised, "
        "give the raw pixels and set data.mean and data.std, or set data.kind: values"
    )


def of_brightness(sets: dict[str, np.ndarray], origin: str) -> Iterator[Notice]:
    """Refuse images that show nothing, and warn of those that show little."""
    for name, pixels in sets.items():
        peaks = in_eight_bits(pixels.max(axis=(1, 2, 3)))
        if pixels.max() == pixels.min():
            peak = peaks.max()
            raise InputError(
                f"{origin}: every pixel of the {name} images is {peak} of 255, so they show "
                "nothing. Colour files of 16 bits keep only their upper 8; save them with 8 bits"
            )
        if (share := float((peaks < DIM).mean())) > 0.25:
            yield Notice(
                code="dim_images",
                message=f"{origin}: {share:.0%} of the {name} images are nearly black, with no "
                f"pixel above {DIM - 1} of 255. Check that all were saved on the same scale.",
                warning=True,
                value=share,
            )


class Transparency:
    """Looks at each image, then gives the one background that all of them are put on."""

    def __init__(self) -> None:
        self.transparent = 0
        self._backgrounds: set[int] = set()

    def see(self, pixels: np.ndarray) -> None:
        """``pixels`` has the shape (C, H, W), with alpha as its last channel."""
        colour, alpha = pixels[:-1], pixels[-1]
        if alpha.min() == 255:
            return
        self.transparent += 1
        contrast = np.ptp(colour, axis=(1, 2)).max()
        if contrast < FAINT and np.ptp(alpha) > contrast:
            ink = colour[:, alpha == alpha.max()].mean()
            self._backgrounds.add(255 if ink < 128 else 0)

    @property
    def background(self) -> int | None:
        """This is None if the colours alone show every picture."""
        return 128 if len(self._backgrounds) > 1 else next(iter(self._backgrounds), None)

    def notices(self, origin: object) -> list[Notice]:
        if not self.transparent:
            return []
        done = "Their alpha channel was dropped."
        if self.background is not None:
            colour = BACKGROUNDS[self.background]
            done = f"Their colours alone show nothing, so they were put on {colour}."
        message = f"{origin}: {self.transparent} images are partly transparent. {done}"
        return [Notice(code="transparency", message=message, value=self.transparent)]


def flattened(pixels: np.ndarray, background: int | None) -> np.ndarray:
    """Remove the last channel, which is alpha, from an image of the shape (C, H, W)."""
    if background is None:
        return pixels[:-1]
    opacity = pixels[-1] / 255
    return np.rint(pixels[:-1] * opacity + background * (1 - opacity)).astype(np.uint8)
