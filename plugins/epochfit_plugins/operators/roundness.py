"""Bernstein's (2010) roundness test on shapelet models, in closed form.

A model Ĩ(k) is seen through the weight exp(−kᵀ C k / 2), about a centre μ:

    F(μ) = ∫ Ĩ(k) exp(i k·μ − kᵀ C k / 2) d²k

It is centred where the first moments of the integrand, ∇F, vanish, and round in the frame of C
where its second moments, −∇∇F, are proportional to C⁻¹. For a Gaussian of covariance G those are
F (G + C)⁻¹, which gives any model a G, and the search its steps. The weight's area follows the
model's: √det C = √det G + floor². No shear changes either side, so C shears as the galaxy does.
"""

import numpy as np

from epochfit.plugin import Array, kernel

# Of a step, over the weight's size. Steps shrink by about half each time.
TOLERANCE = 1e-4
MAX_STEPS = 200
# The largest distortion of one step: far from the answer, G need not even be positive.
MAX_DISTORTION = 0.5
# The variance of the Gaussian that best fits a disc of unit half-light radius.
FIRST_VARIANCE = 0.6


@kernel
def round_frames(scales: Array, orders: Array, terms: Array, floors: Array) -> Array:
    """(draw, [xx, xy, yy]): C for each model, or NaN where the search finds none.

    `terms` (draw, component, term) are derivative terms, and `floors` (draw,) is in the unit of
    the components' `scales`.
    """
    frames = np.full((len(floors), 3), np.nan)
    # Row and column 0 stay zero, so that the recurrence needs no special cases.
    table = np.zeros((orders.max() + 4, orders.max() + 4))
    for draw, floor in enumerate(floors):
        x = y = xy = 0.0
        xx = yy = FIRST_VARIANCE + floor**2
        gain, last_xx, last_xy, last_yy = 1.0, 0.0, 0.0, 0.0
        for _ in range(MAX_STEPS):
            f, fx, fy, fxx, fxy, fyy = _seen(scales, orders, terms[draw], x, y, xx, xy, yy, table)
            # The slope of ln F, and its curvature −A.
            sx, sy = fx / f, fy / f
            axx, axy, ayy = sx * sx - fxx / f, sx * sy - fxy / f, sy * sy - fyy / f
            curvature, area = axx * ayy - axy * axy, xx * yy - xy * xy
            if not (f > 0 and axx > 0 and curvature > 0):
                break
            dx, dy = (ayy * sx - axy * sy) / curvature, (axx * sy - axy * sx) / curvature
            gxx, gxy, gyy = ayy / curvature - xx, -axy / curvature - xy, axx / curvature - yy
            # G in the frame of C: its mean variance, and its distortion.
            size = (gxx * yy - 2 * gxy * xy + gyy * xx) / (2 * area)
            if not size > 0:
                break
            distortion = np.sqrt(max(1 - (gxx * gyy - gxy * gxy) / (area * size**2), 0.0))
            taken = MAX_DISTORTION / max(distortion, MAX_DISTORTION)
            kept = (1 - taken) * size
            gxx, gxy, gyy = (
                taken * gxx + kept * xx,
                taken * gxy + kept * xy,
                taken * gyy + kept * yy,
            )
            root = np.sqrt(gxx * gyy - gxy * gxy)
            growth = (root + floor**2) / np.sqrt(area) - 1
            moved = np.sqrt((dx * dx + dy * dy) / (root + floor**2))
            widen = 1 + floor**2 / root
            dxx, dxy, dyy = widen * gxx - xx, widen * gxy - xy, widen * gyy - yy
            # Where the wings are partly negative, whole steps can swing to and fro for ever.
            swung = dxx * last_xx + 2 * dxy * last_xy + dyy * last_yy < 0
            gain = gain / 2 if swung else min(1.2 * gain, 1.0)
            last_xx, last_xy, last_yy = dxx, dxy, dyy
            x, y = x + gain * dx, y + gain * dy
            xx, xy, yy = xx + gain * dxx, xy + gain * dxy, yy + gain * dyy
            if max(distortion, abs(growth), moved) < TOLERANCE:
                frames[draw] = xx, xy, yy
                break
    return frames


@kernel
def _seen(
    scales: Array,
    orders: Array,
    terms: Array,
    x: float,
    y: float,
    xx: float,
    xy: float,
    yy: float,
    table: Array,
) -> tuple[float, float, float, float, float, float]:
    """F and its derivatives x, y, xx, xy and yy, at the centre (x, y) and for C = (xx, xy, yy)."""
    f = fx = fy = fxx = fxy = fyy = 0.0
    for component, scale in enumerate(scales):
        order, wide_xx, wide_yy = orders[component], xx + scale**2, yy + scale**2
        area = wide_xx * wide_yy - xy * xy
        pxx, pxy, pyy = wide_yy / area, -xy / area, wide_xx / area
        zx, zy = pxx * x + pxy * y, pxy * x + pyy * y
        # table[m + 1, n + 1] is (−∂x)^m (−∂y)^n of the Gaussian of covariance C + scale².
        table[1, 1] = np.exp(-0.5 * (zx * x + zy * y)) / np.sqrt(area)
        for n in range(order + 2):
            table[1, n + 2] = zy * table[1, n + 1] - n * pyy * table[1, n]
        for m in range(order + 2):
            for n in range(order + 2 - m):
                lower = m * pxx * table[m, n + 1] + n * pxy * table[m + 1, n]
                table[m + 2, n + 1] = zx * table[m + 1, n + 1] - lower
        index, power = 0, 1.0
        for degree in range(order + 1):
            for n in range(degree + 1):
                m, term = degree - n, power * terms[component, index]
                f += term * table[m + 1, n + 1]
                fx -= term * table[m + 2, n + 1]
                fy -= term * table[m + 1, n + 2]
                fxx += term * table[m + 3, n + 1]
                fxy += term * table[m + 2, n + 2]
                fyy += term * table[m + 1, n + 3]
                index += 1
            power *= scale
    return f, fx, fy, fxx, fxy, fyy
