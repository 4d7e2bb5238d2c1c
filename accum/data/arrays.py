"""Bring arrays of images and labels, in the layouts that people have, into one form."""

import numpy as np
from PIL import Image

from accum.data.images import Images
from accum.errors import InputError

CHANNELS = (1, 3, 4)
CHUNK = 1024


def as_images(pixels: np.ndarray, labels: np.ndarray, origin: str) -> Images:
    labels = _labels(labels, origin)
    if pixels.ndim not in (3, 4):
        raise InputError(
            f"{origin}: images have the shape {pixels.shape}; "
            "expected (N, H, W), (N, H, W, C) or (N, C, H, W)"
        )
    if len(pixels) != len(labels):
        raise InputError(f"{origin}: {len(pixels)} images but {len(labels)} labels")
    if pixels.size == 0:
        raise InputError(f"{origin}: holds no images")
    return Images(_channels_first(_to_uint8(pixels, origin), origin), labels)


def resized(images: Images, size: tuple[int, int] | None) -> Images:
    if size is None or images.pixels.shape[2:] == size:
        return images
    pixels = np.empty((*images.pixels.shape[:2], *size), dtype=np.uint8)
    for index in np.ndindex(pixels.shape[:2]):
        plane = Image.fromarray(images.pixels[index])
        pixels[index] = np.asarray(plane.resize(size[::-1], Image.Resampling.BILINEAR))
    return Images(pixels, images.labels)


def _labels(labels: np.ndarray, origin: str) -> np.ndarray:
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    elif labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all():
        labels = labels.argmax(1)
    if labels.ndim != 1:
        raise InputError(f"{origin}: labels have the shape {labels.shape}; expected one an image")
    if labels.dtype.kind == "S":
        return np.char.decode(labels, "utf-8", "replace")
    if labels.dtype.kind == "f":
        if not (np.isfinite(labels).all() and (labels == labels.round()).all()):
            raise InputError(f"{origin}: labels must be whole numbers or names")
        return labels.astype(np.int64)
    return labels


def _to_uint8(pixels: np.ndarray, origin: str) -> np.ndarray:
    if pixels.dtype == np.uint8:
        return pixels
    if pixels.dtype.kind not in "fiub":
        raise InputError(f"{origin}: pixels are of type {pixels.dtype}, not numbers")
    top = 1 if pixels.dtype.kind in "fb" else 255
    low, high = pixels.min(), pixels.max()
    if not 0 <= low <= high <= top:
        raise InputError(
            f"{origin}: pixels run from {low:g} to {high:g}; "
            "expected floats in [0, 1] or integers in [0, 255]"
        )
    result = np.empty(pixels.shape, dtype=np.uint8)
    for start in range(0, len(pixels), CHUNK):
        chunk = pixels[start : start + CHUNK].astype(np.float32)
        result[start : start + CHUNK] = np.rint(chunk * (255 / top))
    return result


def _channels_first(pixels: np.ndarray, origin: str) -> np.ndarray:
    if pixels.ndim == 3:
        return pixels[:, None]
    first, last = pixels.shape[1] in CHANNELS, pixels.shape[3] in CHANNELS
    if first == last:
        raise InputError(
            f"{origin}: cannot tell which axis of {pixels.shape} holds the 1, 3 or 4 channels"
        )
    return (pixels if first else pixels.transpose(0, 3, 1, 2))[:, :3]
