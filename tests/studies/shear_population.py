"""The bias of population shear at S/N 15 to 50. From tests/: `python -m studies.shear_population`.

Each galaxy is fitted eight times: under opposite shears, with one field of noise added or
subtracted, and with both turned by a right angle or not. Shape noise and the first order of the
pixels' noise then cancel, and the biases do not. Each batch is a population of its own, and the
errors come from their scatter.
Exits with status 1 if galaxies that the model can hold miss a target.
"""

import argparse
import sys
import warnings
from itertools import product
from pathlib import Path

import galsim
import numpy as np
from scipy.stats import sem

import epochfit
from epochfit.shapelets import named_basis
from epochfit_plugins.operators.fourier_shear import FourierShear
from studies.irregular import irregular_galaxy
from studies.mosaics import Camera, column, fit, shapelet, workspace

CAMERA = Camera(fwhm=0.75, scale=0.25, cell=41)
SHEAR = 0.04 + 0.03j
MAX_M, MAX_C, MAX_M_ERROR = 0.005, 0.001, 0.002


def regular_galaxy(random, radius):
    """The model's own bulge and disc, drawn by GalSim. Those with more bulge are rounder."""
    basis, bulge = named_basis("bulge_disc"), random.random() ** 2
    scales, _, terms = basis.packed
    fluxes = terms[:, :, 0] @ [bulge, 1 - bulge]
    parts = [galsim.Gaussian(sigma=s * radius, flux=f) for s, f in zip(scales, fluxes, strict=True)]
    eta1, eta2 = random.normal(0, 0.55 - 0.25 * bulge, 2)
    return galsim.Add(parts).shear(eta1=eta1, eta2=eta2)


def draw_galaxies(kind, count, random):
    """Unlensed galaxies with their offsets. The flux is set before the shear, as nature sets it."""
    for _ in range(count):
        galaxy = kind(random, np.exp(random.normal(np.log(0.5), 0.3)))
        signal_to_noise = np.exp(random.uniform(np.log(15), np.log(50)))
        flux = signal_to_noise / np.linalg.norm(CAMERA.draw(galaxy))
        yield galaxy * flux, random.uniform(-0.5, 0.5, 2) * CAMERA.scale


def observe(images, random, sign, angle):
    """Each galaxy's square of noise is given a sign, and turned as the galaxy was."""
    survey = CAMERA.observe(images, np.random.default_rng(0), noise=0.0)
    exposure = survey["exposures"][0]
    side = len(exposure["image"])
    noise = random.normal(size=(side // CAMERA.cell, CAMERA.cell) * 2)
    noise = sign * np.rot90(noise, angle // 90, axes=(1, 3)).reshape(side, side)
    return survey | {"exposures": [exposure | {"image": exposure["image"] + noise, "sigma": 1.0}]}


def fit_batch(options, number, folder):
    """Four runs for each sign of the shear. Those that `folder` already holds are kept."""
    kind = irregular_galaxy if options.irregular else regular_galaxy
    galaxies, runs = [], {1: [], -1: []}
    for sign, angle in product(runs, (0, 90)):
        homes = {noise: folder / f"{number}_{sign}_{angle}_{noise}" for noise in (1, -1)}
        if not all((home / "catalog.parquet").exists() for home in homes.values()):
            random = np.random.default_rng([0, number])
            galaxies = galaxies or list(draw_galaxies(kind, options.size, random))
            shear = galsim.Shear(sign * SHEAR)
            lensed = [g.rotate(angle * galsim.degrees).shear(shear).shift(d) for g, d in galaxies]
            images = np.array([CAMERA.draw(galaxy) for galaxy in lensed])
            for noise, home in homes.items():
                survey = observe(images, np.random.default_rng([1, number]), noise, angle)
                fit(survey | {"seed": number}, {"galaxy": shapelet(options.basis)}, home)
        runs[sign] += map(epochfit.open_run, homes.values())
    return runs


def population(runs):
    return complex(*epochfit.population_shear([run.select("galaxy") for run in runs]).mean)


def mean_of_means(runs):
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that a basis is poor
        tables = [run.select("galaxy").measure(FourierShear()) for run in runs]
    return complex(
        *(np.nanmean([t[f"galaxy_shear_g{i}"].to_numpy() for t in tables]) for i in (1, 2))
    )


def biases(estimator, batches):
    """m, c1 and c2."""
    plus, minus = (estimator([run for runs in batches for run in runs[sign]]) for sign in (1, -1))
    c = (plus + minus) / 2
    return np.array([((plus - minus) / (2 * SHEAR)).real - 1, c.real, c.imag])


def report(name, estimator, batches):
    each = [biases(estimator, [batch]) for batch in batches]
    (m, c1, c2), (dm, dc1, dc2) = result = np.mean(each, axis=0), sem(each)
    print(f"{name}: m {m:+.4f} ± {dm:.4f}, c1 {c1:+.5f} ± {dc1:.5f}, c2 {c2:+.5f} ± {dc2:.5f}")
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--irregular", action="store_true", help="knots, and twisted bulges")
    parser.add_argument("--basis", default="bulge_disc")
    parser.add_argument("--batches", type=int, default=10)
    parser.add_argument("--size", type=int, default=144, help="galaxies a batch")
    parser.add_argument("--keep", type=Path, help="a folder for the runs of these options")
    options = parser.parse_args()
    with workspace() as folder:
        batches = [fit_batch(options, n, options.keep or folder) for n in range(options.batches)]
        flagged = [column(run, "galaxy_flag") for b in batches for run in b[1] + b[-1]]
        print(f"{np.size(flagged):,} fits, of which {np.mean(flagged):.1%} are flagged, and kept")
        report("mean of posterior means", mean_of_means, batches)
        (m, *c), errors = report("population shear", population, batches)
        pooled = biases(population, batches)
        print("as one population: m {:+.4f}, c1 {:+.5f}, c2 {:+.5f}".format(*pooled))
    met = abs(m) < MAX_M and errors[0] < MAX_M_ERROR and np.abs(c).max() < MAX_C
    return int(not (met or options.irregular))


if __name__ == "__main__":
    sys.exit(main())
