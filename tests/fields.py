"""Small GalSim fields, fitted through the public API. Tests and studies share them."""

import tempfile

import galsim
import numpy as np
from astropy.coordinates import SkyCoord

import epochfit
from galsim_survey import column, flux_for, grid, listed, observe, pulls, random_visits, to_sky
from scenes import EXP


def catalog_of(exposures, sources, **config):
    with tempfile.TemporaryDirectory() as folder:
        config = {"exposures": exposures, "sources": sources, **config}
        return epochfit.run(config, folder, progress=False).catalog


def apodised_exponential():
    """The profile that `exp` stands for, from its definition and not from its Gaussians."""
    axis = (np.arange(321) - 160) * 0.03
    radius = np.hypot(*np.meshgrid(axis, axis))
    taper = (4 - radius).clip(0, 1)
    image = np.exp(-1.67835 * radius) * taper**2 * (3 - 2 * taper)
    order = np.argsort(radius, axis=None)
    half = np.interp(0.5, np.cumsum(image.ravel()[order]) / image.sum(), radius.ravel()[order])
    return galsim.InterpolatedImage(galsim.Image(image / image.sum(), scale=0.03 / half))


def galaxy_field(rng, count, centre, signal_to_noise=50.0, separation=None):
    """The truth and catalogue of exponential galaxies, alone or in pairs `separation` apart."""
    visits, unit = random_visits(rng, 4), apodised_exponential()
    radius, (g1, g2) = (
        rng.uniform(0.35, 0.8, count),
        rng.normal(0, 0.15, (2, count)).clip(-0.5, 0.5),
    )
    places = grid(count, 14.0)
    if separation:
        angle, half = rng.uniform(0, np.pi, count // 2), rng.uniform(*separation, count // 2) / 2
        arm = (half * [np.cos(angle), np.sin(angle)]).T
        places = np.stack([grid(count // 2, 16.0) + side * arm for side in (1, -1)], 1).reshape(
            -1, 2
        )
    sizes = [0.35, 0.55, 0.8]
    flux = np.interp(
        radius, sizes, [flux_for(signal_to_noise, unit.dilate(r), visits) for r in sizes]
    )
    flux *= rng.uniform(0.7, 1.5, count) if separation else 1.0
    profiles = [
        unit.dilate(r).shear(g1=a, g2=b) * f
        for r, a, b, f in zip(radius, g1, g2, flux, strict=True)
    ]
    moved = places + rng.normal(0, 0.1, places.shape)
    exposures = observe(profiles, moved, visits, rng, centre, stamp=64)
    # The images are exactly calibrated, so that is what the fit is told.
    config = {"calibrations": []} | ({} if separation else {"models": EXP})
    if separation:
        config["models"] = {"star": "point", **EXP}
    # The galaxies were sheared on the field's axes, and each is measured from its own north.
    sky, above = (to_sky(moved + step, centre) for step in ([0, 0], [0, 0.1]))
    turn = SkyCoord(sky, unit="deg").position_angle(SkyCoord(above, unit="deg")).rad
    g = (g1 + 1j * g2) * np.exp(2j * turn)
    truth = {"flux_r": flux, "radius": radius, "g1": g.real, "g2": g.imag, "sky": sky}
    return truth, catalog_of(exposures, listed(places, centre), **config)


def scores(truth, catalog):
    """Each quantity's (measured − true) / error, and the ratios of flux and radius to the truth."""
    names = ("flux_r", "radius", "g1", "g2")
    found = {name: pulls(catalog, f"galaxy_{name}", truth[name]) for name in names}
    measured = SkyCoord(column(catalog, "galaxy_ra"), column(catalog, "galaxy_dec"), unit="deg")
    offsets = SkyCoord(truth["sky"], unit="deg").spherical_offsets_to(measured)
    for axis, offset in zip(("ra", "dec"), offsets, strict=True):
        found[axis] = offset.deg / column(catalog, f"galaxy_{axis}_err")
    return found, {name: column(catalog, f"galaxy_{name}") / truth[name] for name in names[:2]}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
