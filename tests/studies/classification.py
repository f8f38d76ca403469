"""Is `star_probability` calibrated? python -m studies.classification

Half stars and half galaxies, drawn from the priors and selected by their measured S/N.
"""

import argparse

import galsim
import numpy as np

from fields import catalog_of
from galsim_survey import basis_profile, column, flux_for, grid, listed, observe, random_visits

DEFAULT_ERRORS = {"sky_err": 0.02, "zeropoint_err": 0.01, "astrom_err": 0.02}
DEFAULT_ERRORS |= {"psf_size_err": 0.01, "psf_shape_err": 0.005}
LOG_RADIUS = {"mean": np.log(0.2), "sigma": 0.7}  # small, so that many are in doubt


def mix(rng, count):
    """Whether each source is a star, its probability of being one, and its measured S/N."""
    visits = random_visits(rng, 3, **DEFAULT_ERRORS)
    unit = flux_for(1.0, galsim.DeltaFunction(), visits)
    stars, profiles = rng.random(count) < 0.5, []
    for star in stars:
        share, (eta1, eta2) = rng.random(), rng.normal(0, 0.6, 2)
        galaxy = share * basis_profile("dev") + (1 - share) * basis_profile("exp")
        galaxy = galaxy.dilate(np.exp(rng.normal(*LOG_RADIUS.values()))).shear(eta1=eta1, eta2=eta2)
        profiles.append((galsim.DeltaFunction() if star else galaxy) * unit * rng.uniform(0, 35))
    places = grid(count, 18.0)
    moved = places + rng.normal(0, 0.1, places.shape)
    exposures = observe(profiles, moved, visits, rng, stamp=60, miscalibrate=True)
    prior = {"plugin": "flat", "flux_max": 35 * unit, "position_sigma": 0.1}
    galaxy = {"plugin": "shapelet", "basis": "bulge_disc"}
    galaxy["prior"] = prior | {"normal": {"log_radius": LOG_RADIUS}}
    models = {"star": {"plugin": "point", "prior": prior}, "galaxy": galaxy}
    catalog = catalog_of(exposures, listed(places), models=models)
    return stars, column(catalog, "star_probability"), column(catalog, "star_flux_r") / unit


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=1500)
    rng, fields = np.random.default_rng(0), parser.parse_args().sources // 150
    stars, probability, snr = np.concatenate([mix(rng, 150) for _ in range(fields)], axis=1)
    for low, high in [(7, 12), (12, 40)]:
        print(f"S/N {low} to {high}: given, count, mean given, share of stars, deviations")
        for first, last in [(0, 0.2), (0.2, 0.4), (0.4, 0.6), (0.6, 0.8), (0.8, 1.01)]:
            chosen = (snr >= low) & (snr < high) & (probability >= first) & (probability < last)
            if chosen.any():
                given, true = probability[chosen], stars[chosen]
                deviation = (true - given).sum() / np.sqrt((given * (1 - given)).sum())
                print(
                    f"  {first}-{min(last, 1)} {len(true)} {given.mean():.3f}",
                    f"{true.mean():.3f} {deviation:+.1f}",
                )


if __name__ == "__main__":
    main()
