"""The pixels near a few places, cut from the stamps of their group."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.stack import Stack


@dataclass(frozen=True, eq=False)
class Window:
    """A box of one shape on each stamp."""

    corners: Array
    """(exposure, 2): its first pixel (x, y)."""
    shape: tuple[int, int]
    stamp_shape: tuple[int, int]

    @classmethod
    def around(cls, stack: Stack, centres: Array, radii: Array) -> Self:
        """The least that holds what the stamps have of some discs, whose `centres` (disc,
        exposure, 2) are in pixels and whose `radii` (disc,) are in arcsec."""
        side = np.array(stack.shape[::-1])
        halves = radii[:, None, None] * np.hypot(stack.to_pixels[..., 0], stack.to_pixels[..., 1])
        low = np.maximum(np.ceil((centres - halves).min(axis=0)), 0)
        high = np.minimum((centres + halves).max(axis=0), side - 1) // 1
        size = np.maximum((high - low + 1).max(axis=0), 1).astype(int)
        corners = np.minimum(low, side - size).astype(int)
        return cls(corners, (int(size[1]), int(size[0])), stack.shape)

    @classmethod
    def whole(cls, stack: Stack) -> Self:
        return cls(np.zeros((len(stack), 2), int), stack.shape, stack.shape)

    @property
    def is_whole(self) -> bool:
        return self.shape == self.stamp_shape

    def cut(self, images: Array) -> Array:
        """`images` (exposure, ..., pixel) within the box, likewise."""
        whole = images.reshape(*images.shape[:-1], *self.stamp_shape)
        parts = [own[box] for own, box in zip(whole, self._boxes(), strict=True)]
        return np.array(parts).reshape(*images.shape[:-1], self.shape[0] * self.shape[1])

    def paste(self, images: Array) -> Array:
        """The inverse of `cut` for `images` (exposure, pixel), with 0 beyond the box."""
        whole = np.zeros((len(images), *self.stamp_shape), images.dtype)
        for stamp, box, own in zip(whole, self._boxes(), images, strict=True):
            stamp[box] = own.reshape(self.shape)
        return whole.reshape(len(images), -1)

    def add(self, images: Array, stamps: Array) -> None:
        """Add `images` (exposure, ..., pixel) of the box to `stamps` (exposure, ..., ny, nx)."""
        boxed = images.reshape(*images.shape[:-1], *self.shape)
        if self.is_whole:
            stamps += boxed
            return
        for stamp, box, own in zip(stamps, self._boxes(), boxed, strict=True):
            stamp[box] += own

    def stack(self, stack: Stack) -> Stack:
        """The stamps within the box."""
        count = len(stack)
        pixels, weights, region = (
            self.cut(images.reshape(count, -1)).reshape(count, *self.shape)
            for images in (stack.pixels, stack.weights, stack.region)
        )
        origin = stack.origin - self.corners
        return replace(stack, pixels=pixels, weights=weights, region=region, origin=origin)

    def _boxes(self) -> list[tuple]:
        ny, nx = self.shape
        return [np.s_[..., y : y + ny, x : x + nx] for x, y in self.corners.tolist()]
