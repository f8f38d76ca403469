"""An asteroid that crosses 60″ over ten exposures, against a still star of the same flux.

From tests/: `python -m benchmarks.asteroid`.
"""

import time

import galsim
import numpy as np
from astropy import units
from astropy.table import Table

from epochfit.inference.batch import fit_batch
from galsim_survey import listed, observe, random_visits
from scenes import planned

ORIGIN, START, HOURS = np.zeros((1, 2)), 60000.0, np.linspace(-0.45, 0.45, 10)
SECONDS = 90


def cpu_time(model, rate, flux):
    """That of cutting and fitting one source, which moves west at `rate` arcsec an hour."""
    rng, exposures = np.random.default_rng(0), []
    profile = galsim.Box(rate * SECONDS / 3600 + 1e-3, 1e-3, flux=flux)
    for hour, visit in zip(HOURS, random_visits(rng, len(HOURS)), strict=True):
        visit.columns = {"mjd": START + hour / 24, "exposure_time": SECONDS}
        exposures += observe([profile], np.array([[rate * hour, 0]]), [visit], rng)
    motion = {"pmra": [-rate] * units.arcsec / units.h, "pmdec": [0] * units.arcsec / units.h}
    sources = Table(listed(ORIGIN, epoch=[START], **motion))
    job, (batch,), scene = planned(exposures, sources, models={"m": model})
    times = []
    for _ in range(4):
        start = time.process_time()
        fits = fit_batch(job, batch, scene).fits["m"]
        times.append(time.process_time() - start)
    assert abs(fits["best_coefficients"][0][0].as_py() / flux - 1) < 0.2
    return min(times)


def main():
    for flux in (100, 1000):
        still, moving = cpu_time("point", 0, flux), cpu_time("trail", 60 / np.ptp(HOURS), flux)
        print(
            f"flux {flux}: star {still:.3f} s, asteroid {moving:.3f} s: {moving / still:.1f} times"
        )


if __name__ == "__main__":
    main()
