"""The kernel against the same sum with np.exp in numba: python -m benchmarks.kernel"""

import time

import numba
import numpy as np

from epochfit.render.mixtures import draw_mixtures
from epochfit.shapelets import ellipse_transform, named_basis

SIDE, DRAWS = 32, 400
PSF_SIGMAS, PSF_FLUXES = np.array([1.3, 2.2, 4.5]), np.array([0.5, 0.35, 0.15])


@numba.njit(fastmath=True)
def plain_sum(centres, transforms, scales, fluxes, psf_sigmas, psf_fluxes, out):
    for b in range(len(centres)):
        moments = transforms[b] @ transforms[b].T
        for c in range(len(scales)):
            for p in range(len(psf_sigmas)):
                xx = scales[c] ** 2 * moments[0, 0] + psf_sigmas[p] ** 2
                yy = scales[c] ** 2 * moments[1, 1] + psf_sigmas[p] ** 2
                xy = scales[c] ** 2 * moments[0, 1]
                det = xx * yy - xy * xy
                peak = fluxes[c] * psf_fluxes[p] / (2 * np.pi * np.sqrt(det))
                a, m, d = -0.5 * yy / det, xy / det, -0.5 * xx / det
                for j in range(SIDE):
                    for i in range(SIDE):
                        x, y = i - centres[b, 0], j - centres[b, 1]
                        value = peak * np.exp(a * x * x + m * x * y + d * y * y)
                        out[b, j * SIDE + i] += value


def best_time(task):
    times = []
    for _ in range(8):
        start = time.process_time()
        task()
        times.append(time.process_time() - start)
    return min(times)


def main():
    rng = np.random.default_rng(0)
    centres = rng.normal(15.5, 0.5, (DRAWS, 2))
    transforms = ellipse_transform(*rng.normal([[0], [0], [np.log(2.5)]], 0.3, (3, DRAWS)))
    scales, orders, terms = named_basis("dev").packed
    psf = np.tile(np.eye(2), (1, DRAWS, 1, 1)), PSF_SIGMAS[None], np.zeros(3, int)
    tuned, plain = np.zeros((1, DRAWS, 1, SIDE**2), np.float32), np.zeros((DRAWS, SIDE**2))
    own = centres[None], transforms[None], scales[None], orders, terms[None, None]
    psfs = *psf, PSF_FLUXES[None, :, None], np.ones((1, DRAWS))
    fast = best_time(lambda: draw_mixtures(own, psfs, SIDE, tuned, 0.0, np.zeros((0, 2))))
    fluxes = terms[:, 0, 0].copy()
    slow = best_time(
        lambda: plain_sum(centres, transforms, scales, fluxes, PSF_SIGMAS, PSF_FLUXES, plain)
    )
    error = np.abs(tuned[0, :, 0] - plain).max() / plain.max()
    each = 1e9 / (DRAWS * SIDE**2 * len(scales) * len(PSF_SIGMAS))
    print(f"ns a pixel and Gaussian: kernel {fast * each:.2f}, np.exp {slow * each:.2f}")
    print(f"ratio {slow / fast:.1f}; they differ by {error:.0e} of the peak")


if __name__ == "__main__":
    main()
