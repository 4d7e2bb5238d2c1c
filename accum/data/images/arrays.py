"""Bring arrays of images and labels, in the layouts that people have, into one form."""

import math
from dataclasses import replace

import numpy as np
from PIL import Image

from accum.contents import Notice
from accum.data.dataset import Examples, Source, check_images
from accum.data.images.pixels import Transparency, eight_bit, flattened
from accum.errors import InputError

CHANNELS = (1, 3, 4)


def image_source(sets: list[Examples], origin: str) -> Source:
    """From training images, and perhaps test images, whose arrays are as the user saved them."""
    sets = [_checked(images, origin) for images in sets]
    arrays, notices = eight_bit([images.inputs for images in sets], origin)
    arrays = [_channels_first(pixels, origin) for pixels in arrays]
    alpha = Transparency()
    for pixels in arrays:
        for image in pixels if pixels.shape[1] == 4 else ():
            alpha.see(image)
    arrays = [
        np.stack([flattened(image, alpha.ground) for image in pixels])
        if pixels.shape[1] == 4
        else pixels
        for pixels in arrays
    ]
    sets = [replace(images, inputs=pixels) for images, pixels in zip(sets, arrays, strict=True)]
    return Source.of(sets, [*notices, *alpha.notices(origin)])


def unflattened(sets: list[Examples], shape: tuple[int, ...], origin: str) -> Source:
    """From rows that each hold an image of this shape."""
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
    return Source.of([_resized(images, size) for images in source.sets], source.notices)


def _resized(images: Examples, size: tuple[int, int]) -> Examples:
    if images.inputs.shape[2:] == size:
        return images
    pixels = np.empty((*images.inputs.shape[:2], *size), dtype=np.uint8)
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
