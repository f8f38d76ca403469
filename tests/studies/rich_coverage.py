"""Does `4_4_4` reach its effective sample size, and do its flux intervals cover?

Shapes and ellipses are drawn from the default prior, and drawn on the pixels by NumPy's FFT.
"""

import argparse
from itertools import pairwise

import numpy as np

from epochfit.plugin import Flag
from epochfit.shapelets import CompoundShapelet, Ellipse
from epochfit_plugins.models.shapelet import Shapelet
from epochfit_plugins.priors.details import strengths
from studies.mosaics import Camera, at_signal_to_noise, column, fit, shapelet, workspace

GROUND = Camera(fwhm=0.8, scale=0.2, cell=129)
MAX_RADIUS = 1.5  # arcsec; a larger galaxy would spill out of its square
BINS = (20, 63, 200, 630, 2000)


def prior_galaxy(model, rng):
    """An image of unit flux."""
    while True:
        dx, dy, eta1, eta2, log_radius = (rng.normal(p.mean, p.sigma) for p in model.parameters)
        if log_radius < np.log(MAX_RADIUS):
            break
    ellipse = Ellipse(eta=complex(eta1, eta2), radius=np.exp(log_radius), center=(dx, dy))
    coefficients = np.append(1.0, rng.normal(size=model.compound.size - 1))
    for parameter, scaled in strengths(model.compound).items():
        coefficients[scaled] *= rng.uniform(*parameter.bounds) ** 2
    galaxy = CompoundShapelet.from_basis(model.compound, coefficients, ellipse)
    k = 2 * np.pi * np.fft.fftfreq(GROUND.cell, GROUND.scale)
    psf = GROUND.psf_image(GROUND.cell)
    return np.fft.ifft2(galaxy.fourier(k, k[:, None]) * np.fft.fft2(psf / psf.sum())).real


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--galaxies", type=int, default=300)
    parser.add_argument("--basis", default="4_4_4")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, model = np.random.default_rng(options.seed), Shapelet(basis=options.basis)
    levels = np.exp(rng.uniform(np.log(BINS[0]), np.log(BINS[-1]), options.galaxies))
    images = np.array([at_signal_to_noise(prior_galaxy(model, rng), level) for level in levels])
    truth = images.sum(axis=(1, 2))

    with workspace() as folder:
        run = fit(GROUND.observe(images, rng), {"m": shapelet(options.basis)}, folder)
        ess = column(run, "m_ess")
        ranks = np.array([flux_rank(run, index, flux) for index, flux in enumerate(truth)])
        pulls = (column(run, "m_flux_r") - truth) / column(run, "m_flux_r_err")
        print("| S/N | Galaxies | ESS ≥ 200 | In 68% interval | In 95% interval | rms pull |")
        print("|---|---|---|---|---|---|")
        for low, high in [*pairwise(BINS), (BINS[0], BINS[-1])]:
            here = (levels >= low) & (levels < high)
            inside = [np.mean(np.abs(ranks[here] - 0.5) < share / 2) for share in (0.68, 0.95)]
            print(
                f"| {low}–{high} | {here.sum()} | {np.mean(ess[here] >= 200):.1%} "
                f"| {inside[0]:.0%} | {inside[1]:.0%} "
                f"| {np.sqrt(np.nanmean(pulls[here] ** 2)):.2f} |"
            )
        counts = {flag.name.lower(): int(column(run, f"m_{flag.column}").sum()) for flag in Flag}
        print("Flags:", {name: count for name, count in counts.items() if count})


def flux_rank(run, index, flux):
    """The posterior probability of a flux below the true one; NaN if there are no samples."""
    rows = run.samples("m", ids=[index]).to_pydict()
    if not rows["weight"]:
        return np.nan
    size = len(run.description("m").flux)
    draws = zip(rows["weight"], rows["inner_weight"], rows["coefficients"], strict=True)
    return sum(outer * np.dot(inner, np.less(c[::size], flux)) for outer, inner, c in draws)


if __name__ == "__main__":
    main()
