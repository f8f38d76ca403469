"""Galaxies with structure: GalSim profiles of unit flux and about this half-light `radius`."""

import galsim
import numpy as np


def knotted_disc(rng, radius):
    """An inclined exponential disc with 20% to 50% of its light in three to eight knots."""
    count = rng.integers(3, 9)
    share = rng.uniform(0.2, 0.5)
    # Knots follow the light of the disc, whose scale length is radius / 1.678.
    distance = np.minimum(rng.gamma(2.0, radius / 1.678, count), 2.5 * radius)
    angle = rng.uniform(0, 2 * np.pi, count)
    knots = [
        galsim.Gaussian(sigma=0.2 * radius, flux=share * flux).shift(r * np.cos(a), r * np.sin(a))
        for flux, r, a in zip(rng.dirichlet(np.full(count, 2.0)), distance, angle, strict=True)
    ]
    disc = galsim.Exponential(half_light_radius=radius, flux=1 - share)
    return galsim.Add([disc, *knots]).shear(q=rng.uniform(0.4, 1.0), beta=_direction(rng))


def twisted_bulge_and_disc(rng, radius):
    """A disc with a smaller bulge or bar, whose major axis points another way."""
    share = rng.uniform(0.15, 0.5)
    bulge = galsim.Sersic(2.0, half_light_radius=rng.uniform(0.3, 0.5) * radius, flux=share)
    disc = galsim.Exponential(half_light_radius=1.3 * radius, flux=1 - share)
    return galsim.Add(
        bulge.shear(q=rng.uniform(0.4, 0.9), beta=_direction(rng)),
        disc.shear(q=rng.uniform(0.4, 1.0), beta=_direction(rng)),
    )


def irregular_galaxy(rng, radius):
    """One of a population of two knotted discs to each twisted bulge and disc."""
    return (knotted_disc if rng.random() < 2 / 3 else twisted_bulge_and_disc)(rng, radius)


def barred_sersic(rng, radius):
    """A smooth galaxy of Sérsic index 0.75 to 4. Half have a bar, with 10% to 30% of the light."""
    share = rng.uniform(0.1, 0.3) * rng.integers(2)
    body = galsim.Sersic(rng.integers(3, 17) / 4, half_light_radius=radius, flux=1 - share)
    bar = galsim.Gaussian(half_light_radius=0.5 * radius, flux=share)
    whole = body + bar.shear(q=0.3, beta=_direction(rng))
    return whole.shear(q=rng.uniform(0.4, 1.0), beta=_direction(rng))


def _direction(rng):
    return rng.uniform(0, np.pi) * galsim.radians
