"""Drop the alpha channel, unless the picture is in it."""

import numpy as np

from accum.contents import Notice

FAINT = 64  # of 255
GROUNDS = {0: "black", 128: "grey", 255: "white"}


class Transparency:
    """Looks at each image, then gives the one ground that all of them are put on."""

    def __init__(self) -> None:
        self.transparent = 0
        self._grounds: set[int] = set()

    def see(self, pixels: np.ndarray) -> None:
        """``pixels`` has the shape (C, H, W), with alpha as its last channel."""
        colour, alpha = pixels[:-1], pixels[-1]
        if alpha.min() == 255:
            return
        self.transparent += 1
        contrast = np.ptp(colour, axis=(1, 2)).max()
        if contrast < FAINT and np.ptp(alpha) > contrast:
            ink = colour[:, alpha == alpha.max()].mean()
            self._grounds.add(255 if ink < 128 else 0)

    @property
    def ground(self) -> int | None:
        """None if the colours alone show every picture."""
        return 128 if len(self._grounds) > 1 else next(iter(self._grounds), None)

    def notices(self, origin: object) -> list[Notice]:
        if not self.transparent:
            return []
        done = "Their alpha channel was dropped."
        if self.ground is not None:
            done = f"Their colours alone show nothing, so they were put on {GROUNDS[self.ground]}."
        message = f"{origin}: {self.transparent} images are partly transparent. {done}"
        return [Notice(code="transparency", message=message, value=self.transparent)]


def flattened(pixels: np.ndarray, ground: int | None) -> np.ndarray:
    """An image of the shape (C, H, W) without its last channel, which is alpha."""
    if ground is None:
        return pixels[:-1]
    opacity = pixels[-1] / 255
    return np.rint(pixels[:-1] * opacity + ground * (1 - opacity)).astype(np.uint8)
