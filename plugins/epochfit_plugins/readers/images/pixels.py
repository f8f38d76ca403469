"""An image with its noise, mask and sky: from stored values to calibrated stamps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from epochfit.plugin import Array
from epochfit_plugins.readers.fits.blocks import Window
from epochfit_plugins.readers.fits.planes import Plane
from epochfit_plugins.readers.images.counted_noise import CountedNoise
from epochfit_plugins.readers.images.fill_values import Fills

NoiseKind = Literal["weight", "variance", "sigma"]

# Noise in this range leaves float32 room for its inverse square, and for bright sources.
_SINGLE_RANGE = (1e-12, 1e12)
# A value this many times its error is no light, but a mark for a bad pixel, such as −1e30.
_SENTINEL = 1e15


@dataclass(frozen=True)
class Pixels:
    """The planes of one exposure, in the image's own units."""

    image: Plane
    noise: Plane | float
    noise_kind: NoiseKind
    mask: Plane | None = None
    mask_bits: int | None = None
    sky: Plane | float = 0.0
    saturation: float | None = None
    typical_noise: float = np.nan
    """A pixel's usual sigma, if known, from which to tell whether float32 will do."""
    fills: Fills | None = None
    counted: CountedNoise | None = None
    """How the noise map follows the image's own counts, if those are to be taken out of it."""
    variance_factor: float = 1.0
    """The measured variance of a pixel over the map's."""

    def read(self, windows: Sequence[Window], scale: float = 1.0) -> tuple[Array, Array]:
        """The windows' sky-subtracted values times `scale`, and weights, flattened and joined.

        Both are zero at a bad pixel.
        """
        single = _fits_single(self.typical_noise * scale)
        narrow = single and _fits_single(self.typical_noise)
        values = self.image.gather(windows)
        dtype = np.result_type(values.dtype, np.float32 if narrow else np.float64)
        values = values.astype(dtype, copy=False)
        with np.errstate(all="ignore"):
            good = self._holds_data(windows, values)
            values -= self._sky(windows)
            weights = self._weights(windows, values, scale * self.variance_factor**0.5)
            good &= (weights > 0) & (weights < np.inf)
            values *= scale
            if single:
                values = values.astype(np.float32, copy=False)
                weights = weights.astype(np.float32, copy=False)
            good &= values * weights * values < _SENTINEL**2
        if not good.all():
            bad = np.flatnonzero(~good)
            values[bad] = weights[bad] = 0
        return values, weights

    def stored(self, windows: Sequence[Window]) -> tuple[Array, Array, Array]:
        """The windows' values, variances and sky as they were given, flattened and joined.

        A value is NaN where the pixel is masked or holds no data.
        """
        values = self.image.gather(windows).astype(float)
        with np.errstate(all="ignore"):
            values[~self._holds_data(windows, values)] = np.nan
            variances = self._variances(windows, values) * self.variance_factor
        return values, variances, np.broadcast_to(self._sky(windows), values.shape)

    def _holds_data(self, windows: Sequence[Window], values: Array) -> Array:
        good = np.isfinite(values)
        if self.saturation is not None:
            good &= values < self.saturation
        if self.fills:
            good &= ~self.fills.find(values, windows)
        if self.mask is not None:
            good &= self._unmasked(self.mask.gather(windows))
        return good

    def _sky(self, windows: Sequence[Window]) -> Array | float:
        return self.sky.gather(windows) if isinstance(self.sky, Plane) else self.sky

    def _noise(self, windows: Sequence[Window], like: Array) -> Array:
        if isinstance(self.noise, Plane):
            return self.noise.gather(windows).astype(like.dtype, copy=False)
        return np.full_like(like, self.noise)

    def _variances(self, windows: Sequence[Window], like: Array) -> Array:
        noise = self._noise(windows, like)
        if self.noise_kind == "weight":
            return np.reciprocal(noise, out=noise)
        if self.noise_kind == "sigma":
            noise *= np.abs(noise)  # A negative sigma must stay bad.
        return noise

    def _weights(self, windows: Sequence[Window], values: Array, scale: float) -> Array:
        """For `values` that are less the sky, but not yet scaled."""
        if self.noise_kind == "weight" and not self.counted:
            weights = self._noise(windows, values)
            return np.multiply(weights, scale**-2, out=weights)
        variances = self._variances(windows, values)
        if self.counted:
            variances = self.counted.without_counts(variances, values)
        return np.divide(scale**-2, variances, out=variances)

    def _unmasked(self, mask: Array) -> Array:
        if self.mask_bits is None:
            return mask == 0
        if mask.dtype.kind in "fb":
            known = np.isfinite(mask)
            return known & self._unmasked(np.where(known, mask, 0).astype(np.int64))
        unsigned = mask.view(f"u{mask.itemsize}")
        return unsigned & (self.mask_bits % 256**mask.itemsize) == 0

    def cut(self, boxes: Array, scale: float) -> list[tuple[Array, Array]]:
        """As `Exposure.cut`, with `scale` nJy in one image unit."""
        size = self.image.shape[::-1]
        low = np.minimum(np.maximum(boxes[:, :2], 0), size)
        high = np.minimum(np.maximum(boxes[:, :2] + boxes[:, 2:], low), size)
        spans = np.hstack([low, high]).tolist()
        windows = [
            (slice(y0, y1), slice(x0, x1)) for x0, y0, x1, y1 in spans if x1 > x0 and y1 > y0
        ]
        nothing = np.zeros(0, np.float32)
        values, weights = self.read(windows, scale) if windows else (nothing, nothing)
        stamps, start = [], 0
        for box, (x0, y0, x1, y1) in zip(boxes.tolist(), spans, strict=True):
            shape = (y1 - y0, x1 - x0)
            part = slice(start, start := start + shape[0] * shape[1])
            stamp = values[part].reshape(shape), weights[part].reshape(shape)
            stamps.append(stamp if shape == (box[3], box[2]) else pad(stamp, box, x0, y0))
        return stamps


def _fits_single(sigma: float) -> bool:
    return _SINGLE_RANGE[0] < sigma < _SINGLE_RANGE[1]


def pad(stamp: tuple[Array, Array], box: list[int], x0: int, y0: int) -> tuple[Array, Array]:
    """Place the part of a box that is on the image, from (x0, y0), within the whole box."""
    values = np.full((box[3], box[2]), np.nan, stamp[0].dtype)
    weights = np.zeros_like(values)
    if stamp[0].size:
        (ny, nx), top, left = stamp[0].shape, y0 - box[1], x0 - box[0]
        values[top : top + ny, left : left + nx], weights[top : top + ny, left : left + nx] = stamp
    return values, weights
