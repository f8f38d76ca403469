"""Fitting the exposures against fitting their weighted mean: python -m studies.ordinary_coadd

The exposures share one pixel grid, so the mean needs no resampling and its PSF is exact: this is
the coadd's best case. Their seeing varies, and their calibrations err by the default amounts.
"""

import argparse

import numpy as np

from fields import catalog_of, rms
from galsim_survey import Visit, basis_profile, column, flux_for, grid, listed, observe, pulls
from scenes import EXP
from studies.classification import DEFAULT_ERRORS

EXPOSURES, RADIUS = 20, 0.35


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--galaxies", type=int, default=300)
    count, rng = parser.parse_args().galaxies, np.random.default_rng(0)
    seeing = 0.85 * np.exp(rng.normal(0, 0.25, EXPOSURES))
    visits = [Visit(fwhm=fwhm, columns=DEFAULT_ERRORS) for fwhm in seeing]
    disc, places = basis_profile("exp").dilate(RADIUS), grid(count, 16.0)
    print(f"seeing {seeing.min():.2f}″ to {seeing.max():.2f}″; bias, scatter, rms pull")
    for signal_to_noise in (30, 1000):
        flux, (g1, g2) = flux_for(signal_to_noise, disc, visits), rng.normal(0, 0.15, (2, count))
        profiles = [disc.shear(g1=a, g2=b) * flux for a, b in zip(g1, g2, strict=True)]
        exposures = observe(profiles, places, visits, rng, stamp=72, miscalibrate=True)
        mean = {
            name: np.mean([row[name] for row in exposures], axis=0) for name in ("image", "psf")
        }
        coadd = exposures[0] | mean | {"sigma": EXPOSURES**-0.5}
        catalogs = {
            "exposures": catalog_of(exposures, listed(places), models=EXP),
            "coadd": catalog_of([coadd], listed(places), models=EXP, calibrations=[]),
        }
        for title, catalog in catalogs.items():
            cells = []
            for name, truth, unit in [
                ("flux_r", flux, flux),
                ("radius", RADIUS, RADIUS),
                ("g1", g1, 1),
            ]:
                error = (column(catalog, f"galaxy_{name}") - truth) / unit
                pull = rms(pulls(catalog, f"galaxy_{name}", truth))
                cells.append(f"{name} {error.mean():+.4f} {error.std():.4f} {pull:.2f}")
            print(f"S/N {signal_to_noise}, {title}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
