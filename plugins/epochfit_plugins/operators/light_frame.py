"""Shapelet models in the frame that their light sets, whatever the ellipse that they stand on.

A rich basis can draw one galaxy on many ellipses, and on sharp data it may centre its finest
functions on a knot. So a shape must not be measured about the ellipse. In the light's own frame a
round Gaussian weight sees half of the flux, centred and round. The unit of length is the radius at
which that weight is a half: a half-light radius with a soft edge.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from epochfit.plugin import Array, kernel
from epochfit.shapelets import Basis

WEIGHT_SIGMA = 1 / np.sqrt(2 * np.log(2))
# Of a step, in the weight's σ. Steps shrink by about half each time.
TOLERANCE, MAX_STEPS = 1e-3, 60
STEP = 0.01  # of the finite differences, in the weight's σ
STENCIL = STEP * WEIGHT_SIGMA * np.array([0, 1, -1, 1j, -1j, 1 + 1j, -1 - 1j])
# Where some light is negative, a weighted variance may be too. This bounds the step that follows.
LEAST_VARIANCE = 0.1


@dataclass(frozen=True, eq=False)
class FramedLight:
    """Draws of a model, each of unit flux and in its own frame."""

    basis: Basis
    terms: Array
    """(draw, component, term): derivative terms."""
    centres: Array
    """(draw, 2), in the frame of the basis; NaN for a draw whose light sets no frame."""
    transforms: Array
    """(draw, 2, 2): from each draw's frame to that of the basis."""

    @classmethod
    def of(cls, basis: Basis, shapes: Array) -> Self:
        """Find the frames of `shapes` (draw, coefficient), which have unit flux."""
        terms = np.ascontiguousarray((shapes @ basis.packed[2]).swapaxes(0, 1))
        centres, transforms = np.zeros((len(terms), 2)), np.tile(np.eye(2), (len(terms), 1, 1))
        moving = np.arange(len(terms))
        for _ in range(MAX_STEPS):
            shift, stretch = cls(basis, terms[moving], centres[moving], transforms[moving])._step()
            centres[moving] += (transforms[moving] @ shift[..., None])[..., 0]
            transforms[moving] = transforms[moving] @ stretch
            change = np.abs(shift).max(axis=1) + np.abs(stretch - np.eye(2)).max(axis=(1, 2))
            moving = moving[change > TOLERANCE]
            if not len(moving):
                break
        centres[moving] = np.nan
        return cls(basis, terms, centres, transforms)

    def at(self, points: Array, *, blur: float = 0.0) -> Array:
        """(draw, *points.shape): the brightness at x + iy, after a Gaussian blur of this σ."""
        scales, orders, _ = self.basis.packed
        x, y = np.array([points.real.ravel(), points.imag.ravel()], float)
        light = _brightness(scales, orders, self.terms, self.centres, self.transforms, x, y, blur)
        return light.reshape(len(light), *points.shape)

    def _step(self) -> tuple[Array, Array]:
        """The shift (draw, 2) and the stretch (draw, 2, 2) that bring each frame nearer."""
        # The weighted flux is the blurred brightness, and the weighted moments are the
        # derivatives of its log.
        seen = 2 * np.pi * WEIGHT_SIGMA**2 * self.at(STENCIL, blur=WEIGHT_SIGMA)
        here, right, left, up, down, rising, falling = np.log(np.where(seen > 0, seen, np.nan)).T
        shift = WEIGHT_SIGMA * np.column_stack([right - left, up - down]) / (2 * STEP)
        xx, yy, diagonal = (
            np.array([right + left, up + down, rising + falling]) - 2 * here
        ) / STEP**2
        xy = (diagonal - xx - yy) / 2
        variance = np.maximum(1 + (xx + yy) / 2, LEAST_VARIANCE)
        # Newton's step for the size: the weighted flux goes as the weight's area to this power.
        growth = np.exp(((np.log(0.5) - here) / (2 * variance)).clip(-0.5, 0.5))
        e1, e2 = (np.array([(xx - yy) / 2, xy]) / (2 * variance)).clip(-0.3, 0.3)
        shear = np.array([[1 + e1, e2], [e2, 1 - e1]]) / np.sqrt(1 - e1**2 - e2**2)
        return shift, (growth * shear).transpose(2, 0, 1)


@kernel
def _brightness(
    scales: Array,
    orders: Array,
    terms: Array,
    centres: Array,
    transforms: Array,
    x: Array,
    y: Array,
    blur: float,
) -> Array:
    """(draw, point): each draw's light at (x, y) of its frame, blurred in that frame."""
    light = np.zeros((len(terms), len(x)))
    # table[m + 1, n + 1] is (−∂x)^m (−∂y)^n of a Gaussian. Row and column 0 stay zero.
    table = np.zeros((orders.max() + 2, orders.max() + 2, len(x)))
    zx, zy = np.empty(len(x)), np.empty(len(x))
    for draw in range(len(terms)):
        (a, b), (c, d) = transforms[draw]
        for component, scale in enumerate(scales):
            xx, yy = scale**2 + blur**2 * (a * a + b * b), scale**2 + blur**2 * (c * c + d * d)
            xy, order = blur**2 * (a * c + b * d), orders[component]
            area = xx * yy - xy * xy
            pxx, pxy, pyy = yy / area, -xy / area, xx / area
            peak = (a * d - b * c) / (2 * np.pi * np.sqrt(area))
            for p in range(len(x)):
                u = centres[draw, 0] + a * x[p] + b * y[p]
                v = centres[draw, 1] + c * x[p] + d * y[p]
                zx[p], zy[p] = scale * (pxx * u + pxy * v), scale * (pxy * u + pyy * v)
                table[1, 1, p] = peak * np.exp(-0.5 * (zx[p] * u + zy[p] * v) / scale)
            pxx, pxy, pyy = scale**2 * pxx, scale**2 * pxy, scale**2 * pyy
            for m in range(order + 1):
                for n in range(order + 1 - m):
                    row = table[m + 1, n + 1]
                    if m:
                        last, before, beside = table[m, n + 1], table[m - 1, n + 1], table[m, n]
                        for p in range(len(x)):
                            row[p] = (
                                zx[p] * last[p] - (m - 1) * pxx * before[p] - n * pxy * beside[p]
                            )
                    elif n:
                        last, before = table[1, n], table[1, n - 1]
                        for p in range(len(x)):
                            row[p] = zy[p] * last[p] - (n - 1) * pyy * before[p]
                    term = terms[draw, component, (m + n) * (m + n + 1) // 2 + n]
                    for p in range(len(x)):
                        light[draw, p] += term * row[p]
    return light
