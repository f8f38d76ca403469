"""The cost of one more galaxy, beside GalSim with least squares and with emcee.

python -m benchmarks.speed [--exposures 1 10 100] [--no-variants]

epochfit goes from FITS files to Parquet with all four calibrations marginalised; its figure is
the difference between a large and a small run. The baselines hold the calibrations fixed, start
from 32 × 32 stamps in memory, and are given the best drawing method that we found.
"""

import argparse
import tempfile
import time
from pathlib import Path
from timeit import repeat

import emcee
import galsim
import numpy as np
from astropy.io import fits
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import epochfit
from galsim_survey import column, flux_for, grid, listed, observe, random_visits

GALAXY, SIGNAL_TO_NOISE, SIDE = galsim.Exponential(half_light_radius=0.5), 30.0, 32
# Every time is the least of this many, since a shared machine only ever adds to it.
REPEATS = 3


def on_disk(exposures, folder):
    """The same exposure table, naming FITS files."""
    rows = []
    for i, row in enumerate(exposures):
        path = folder / f"{i}.fits"
        weight = np.full_like(row["image"], row["sigma"] ** -2)
        image = fits.PrimaryHDU(row["image"], row["wcs"].to_header())
        fits.HDUList([image, fits.ImageHDU(weight), fits.ImageHDU(row["psf"])]).writeto(path)
        files = {"image": f"{path}[0]", "weight": f"{path}[1]", "psf": f"{path}[2]"}
        rows.append(files | {key: row[key] for key in ("band", "zeropoint", "sky")})
    return rows


def epochfit_cost(visits, count, bases, pairs=False):
    """Seconds for one more galaxy with each basis, and the share that kept the coadd."""
    rng, flux = np.random.default_rng(0), flux_for(SIGNAL_TO_NOISE, GALAXY, visits)
    places = grid(count, 12.0)
    if pairs:
        places = (grid(count // 2, 14.0)[:, None] + [[0.9, 0], [-0.9, 0]]).reshape(-1, 2)
    profiles = [GALAXY.shear(eta1=a, eta2=b) * flux for a, b in rng.normal(0, 0.4, (count, 2))]
    costs, few = {}, max(count // 8, 2)
    with tempfile.TemporaryDirectory() as name:
        exposures = on_disk(observe(profiles, places, visits, rng), Path(name))
        for basis in bases:
            models, times = {"galaxy": {"plugin": "shapelet", "basis": basis}}, []
            for i, size in enumerate((few, count) * REPEATS):
                config = {
                    "exposures": exposures,
                    "sources": listed(places[:size]),
                    "models": models,
                }
                start = time.process_time()
                run = epochfit.run(config, Path(name, f"{basis}{i}"), progress=False)
                times.append(time.process_time() - start)
            assert np.nanmedian(column(run.catalog, "galaxy_ess")) >= 200
            coadd = run.catalog["galaxy_likelihood"].to_pylist().count("coadd") / count
            costs[basis] = (min(times[1::2]) - min(times[::2])) / (count - few), coadd
    return costs


class Baseline:
    """One galaxy's stamps, and its residuals by GalSim, with each PSF as an image."""

    def __init__(self, visits, rng):
        self.flux = flux_for(SIGNAL_TO_NOISE, GALAXY, visits)
        truth = GALAXY.shear(eta1=rng.normal(0, 0.4), eta2=rng.normal(0, 0.4)) * self.flux
        noise = rng.standard_normal((len(visits), SIDE, SIDE))
        self.data = noise + [
            visit.draw(galsim.Convolve(truth, visit.psf), SIDE) for visit in visits
        ]
        # Looser than GalSim's defaults, which keeps every FFT at its smallest.
        self.loose = galsim.GSParams(
            folding_threshold=0.02, maxk_threshold=5e-3, minimum_fft_size=32
        )
        self.images = [galsim.ImageD(SIDE, SIDE, scale=1.0) for _ in visits]
        self.to_pixels = [np.linalg.inv(visit.jacobian) for visit in visits]
        stars = (galsim.Image(visit.draw(visit.psf, 25), scale=1.0) for visit in visits)
        self.psfs = [galsim.InterpolatedImage(star, gsparams=self.loose) for star in stars]

    def residuals(self, values):
        x, y, eta1, eta2, log_radius, flux = values
        shape = galsim.Shear(eta1=eta1, eta2=eta2).getMatrix() * np.exp(log_radius.clip(-4, 1))
        unit = galsim.Exponential(half_light_radius=1.0, gsparams=self.loose)
        for image, matrix, psf in zip(self.images, self.to_pixels, self.psfs, strict=True):
            jacobian = matrix @ shape
            ratio = flux * self.flux / abs(np.linalg.det(jacobian))
            galaxy = galsim._Transform(unit, jacobian, tuple(matrix @ [x, y] - 0.5), ratio)
            image.setCenter(0, 0)
            galsim.Convolution([galaxy, psf], gsparams=self.loose).drawFFT(image)
        return (self.data - [image.array for image in self.images]).ravel()

    def best_fit(self):
        start = [0.02, 0.02, 0.05, 0.05, np.log(0.4), 0.8]
        found = least_squares(self.residuals, start, method="lm", ftol=1e-5, xtol=1e-4)
        assert abs(found.x[-1] - 1) < 0.4, "the baseline missed the galaxy"
        return found

    def emcee_cost(self, rng, steps_per_sample=None):
        """Seconds for 200 effective samples, started on the best fit's own error ellipsoid.

        Given `steps_per_sample`, it times a short chain and scales that up.
        """
        found, start = self.best_fit(), time.process_time()
        walkers = rng.multivariate_normal(found.x, np.linalg.inv(found.jac.T @ found.jac), 14)
        sampler = emcee.EnsembleSampler(14, 6, lambda v: -0.5 * np.sum(self.residuals(v) ** 2))
        steps = 8 if steps_per_sample else 1500
        sampler.run_mcmc(walkers, steps)
        each = (time.process_time() - start) / (14 * steps)
        steps_per_sample = steps_per_sample or sampler.get_autocorr_time(tol=0).mean()
        return 200 * steps_per_sample * each, steps_per_sample


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--exposures", type=int, nargs="+", default=[1, 10, 100])
    parser.add_argument("--no-variants", action="store_true")
    parser.add_argument("--no-emcee", action="store_true")
    options, rng, correlation = parser.parse_args(), np.random.default_rng(1), None
    print("exposures  exp (on the coadd)  bulge_disc  least squares (ratio)  emcee (ratio)")
    for count in options.exposures:
        visits = random_visits(rng, count)
        costs = epochfit_cost(visits, 256 if count < 50 else 64, ["exp", "bulge_disc"])
        baselines = [Baseline(visits, rng) for _ in range(10 if count < 50 else 4)]
        times = [
            repeat(b.best_fit, timer=time.process_time, repeat=REPEATS, number=1) for b in baselines
        ]
        squares, (ours, coadd) = np.min(times, axis=1).mean(), costs["exp"]
        chain = np.nan
        if not options.no_emcee:
            chain, correlation = baselines[0].emcee_cost(rng, correlation)
        print(
            f"{count:9d}  {1e3 * ours:7.1f} ms ({coadd:4.0%})"
            f"  {1e3 * costs['bulge_disc'][0]:5.1f} ms"
            f"  {1e3 * squares:8.0f} ms ({squares / ours:5.1f})"
            f"  {chain:7.1f} s ({chain / ours:.0f})",
            flush=True,
        )
    if not options.no_variants:
        visits = random_visits(rng, 10)
        variants = {
            "4_4_4": epochfit_cost(visits, 16, ["4_4_4"]),
            "exp, 12 exposures in six bands": epochfit_cost(
                random_visits(rng, 12, "ugrizy"), 64, ["exp"]
            ),
            "exp, in pairs 1.8″ apart": epochfit_cost(visits, 64, ["exp"], pairs=True),
        }
        for title, costs in variants.items():
            print(f"{title}: {1e3 * next(iter(costs.values()))[0]:.0f} ms a galaxy")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
