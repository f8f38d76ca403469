"""Single passes over a stack's pixels, to choose them and to judge a fit's residuals."""

import numpy as np

from epochfit.arrays import Array
from epochfit.render.fastmath import f32, gaussian
from epochfit.render.jit import kernel

# Residuals are also summed in blocks this many pixels wide, where a faint trail stands out.
BLOCK = 4


@kernel
def pixel_grid(ny: int, nx: int) -> tuple[Array, Array]:
    """The x and y of each pixel, row after row."""
    x, y = np.empty(ny * nx, f32), np.empty(ny * nx, f32)
    for j in range(ny):
        for i in range(nx):
            x[j * nx + i], y[j * nx + i] = i, j
    return x, y


@kernel
def choose_pixels(
    pixels: Array,
    weights: Array,
    origin: Array,
    jacobian: Array,
    centres: Array,
    radii: Array,
    cores: Array,
) -> tuple[Array, Array]:
    """Keep the pixels within `radii` (source,) of `centres` (exposure, source, 2), and zero the
    rest in place.

    Returns that region, and for each (exposure, source) three shares: of its core, a Gaussian
    of deviation `cores` (exposure, source), that is usable; of its disc that is usable; and of
    its disc that is off the image, which NaN marks.
    """
    n_exposures, ny, nx = pixels.shape
    region = np.zeros(pixels.shape, np.bool_)
    shares = np.zeros((n_exposures, len(radii), 3))
    column, row = pixel_grid(ny, nx)
    for e in range(n_exposures):
        z, w, keep = pixels[e].reshape(-1), weights[e].reshape(-1), region[e].reshape(-1)
        j = jacobian[e]
        a, b, c, d = f32(j[0, 0]), f32(j[0, 1]), f32(j[1, 0]), f32(j[1, 1])
        for s in range(len(radii)):
            x0 = f32(centres[e, s, 0] + a * origin[e, 0] + b * origin[e, 1])
            y0 = f32(centres[e, s, 1] + c * origin[e, 0] + d * origin[e, 1])
            limit, sharpness = f32(radii[s] * radii[s]), f32(1 / (cores[e, s] * cores[e, s]))
            core = usable_core = disc = usable = off = f32(0)
            for i in range(len(z)):
                x, y = a * column[i] + b * row[i] - x0, c * column[i] + d * row[i] - y0
                square = x * x + y * y
                inside, good, light = square <= limit, w[i] > 0, gaussian(square * sharpness)
                keep[i] |= inside
                core += light
                usable_core += light * f32(good)
                disc += f32(inside)
                usable += f32(inside & good)
                off += f32(inside & (z[i] != z[i]))
            disc = max(disc, f32(1))
            shares[e, s, 0] = usable_core / core
            shares[e, s, 1], shares[e, s, 2] = usable / disc, off / disc
        for i in range(len(z)):
            good = keep[i] & (w[i] > 0)
            z[i], w[i] = (z[i] if good else 0.0), (w[i] if good else 0.0)
    return region, shares


@kernel
def aperture_sums(images: Array, weights: Array, centres: Array, widths: Array) -> Array:
    """(exposure, image + 1): Σ w g × each of `images` (exposure, image, pixel), then Σ w g².

    g is a round Gaussian of these `centres` (exposure, 2) and `widths` (exposure,), in pixels.
    `weights` is (exposure, ny, nx).
    """
    n_exposures, ny, nx = weights.shape
    out, window = np.zeros((n_exposures, images.shape[1] + 1)), np.empty(ny * nx, f32)
    x, y = pixel_grid(ny, nx)
    for e in range(n_exposures):
        w, sharpness, total = weights[e].reshape(-1), f32(1 / widths[e] ** 2), 0.0
        x0, y0 = f32(centres[e, 0]), f32(centres[e, 1])
        for i in range(len(w)):
            window[i] = gaussian(((x[i] - x0) ** 2 + (y[i] - y0) ** 2) * sharpness)
        for i in range(len(w)):
            total += w[i] * window[i] * window[i]
        out[e, -1] = total
        for k in range(images.shape[1]):
            image, total = images[e, k], 0.0
            for i in range(len(w)):
                total += w[i] * window[i] * image[i]
            out[e, k] = total
    return out


@kernel
def scaled_residuals(residual: Array, light: Array, weights: Array, tolerance: float) -> Array:
    """Each residual over its error, which includes `tolerance` times the model's light."""
    out = np.empty(residual.shape, f32)
    for e in range(len(out)):
        r, m, w, scaled = residual[e], light[e], weights[e], out[e]
        for i in range(len(r)):
            root = np.sqrt(f32(w[i]))
            scaled[i] = r[i] * root / np.sqrt(f32(1) + (f32(tolerance) * m[i] * root) ** 2)
    return out


@kernel
def core_sums(scaled: Array, light: Array, weights: Array, level: float) -> tuple[float, int]:
    """Σ scaled², and the pixel count, where the light is above `level` times its peak."""
    total, count = 0.0, 0
    for e in range(len(scaled)):
        u, m, w, peak = scaled[e], light[e], weights[e], f32(0)
        for i in range(len(m)):
            peak = max(peak, abs(m[i]))
        for i in range(len(m)):
            inside = (abs(m[i]) > level * peak) & (w[i] > 0)
            total += u[i] * u[i] * inside
            count += inside
    return total, count


@kernel
def block_sums(scaled: Array, weights: Array, first: int) -> Array:
    """(exposure, 2): χ² of the residuals (exposure, ny, nx) summed in blocks, and their number.

    The blocks start at the row and column `first`.
    """
    n_exposures, ny, nx = scaled.shape
    out, sums, counts = np.zeros((n_exposures, 2)), np.zeros(nx), np.zeros(nx)
    for e in range(n_exposures):
        for top in range(first, ny, BLOCK):
            sums[:], counts[:] = 0.0, 0.0
            for j in range(top, min(top + BLOCK, ny)):
                for i in range(nx):
                    sums[i] += scaled[e, j, i]
                    counts[i] += weights[e, j, i] > 0
            for left in range(first, nx, BLOCK):
                total = count = 0.0
                for i in range(left, min(left + BLOCK, nx)):
                    total, count = total + sums[i], count + counts[i]
                if count:
                    out[e, 0] += total * total / count
                    out[e, 1] += 1
    return out
