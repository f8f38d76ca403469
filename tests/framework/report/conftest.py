from types import SimpleNamespace

import galsim
import numpy as np
import pytest

import epochfit
from epochfit.plots import RunImages
from galsim_survey import basis_profile, listed, observe, random_visits

# The second would be a hidden legend entry if it were not treated as text.
BANDS = ("g", "_r")
SOURCES = {
    "galaxy": ("galaxy", (0.0, 0.0)),
    "companion": ("star", (1.5, 0.6)),
    "</script><img src=x>": ("star", (9.0, 0.0)),
    "mover": ("mover", (-9.0, 0.0)),
    "variable": ("variable", (0.0, -9.0)),
    "nowhere": ("star", (900.0, 0.0)),
}
TIMES = 60000.0 + 200 * np.arange(6)
FLUXES = 300 * np.array([1.0, 1.5, 2.0, 0.7, 1.2, 1.8])
SPEED = np.array([-0.2, 0.1])  # arcsec a year, west and north
RAY_EXPOSURE, RAY_OFFSET = 2, np.array([0.8, -0.6])


@pytest.fixture(scope="session")
def field(tmp_path_factory):
    """A GalSim field of a blend, a star with a cosmic ray, a mover and a variable, fitted."""
    rng = np.random.default_rng(0)
    visits = random_visits(rng, len(TIMES), BANDS)
    star, years = galsim.DeltaFunction(flux=400), (TIMES - TIMES.mean()) / 365.25
    galaxy = basis_profile("exp").dilate(0.5).shear(g1=0.2, g2=0.3) * 1500
    movers = [lambda i: star.shift(*SPEED * years[i]), lambda i: star.withFlux(FLUXES[i])]
    labels, offsets = zip(*SOURCES.values(), strict=True)
    profiles, offsets = [galaxy, star, star, *movers], np.array(offsets)
    rows = observe(profiles, offsets[:-1], visits, rng)
    truth = [row["image"] for row in observe(profiles, offsets[:-1], visits, None)]
    ray = listed(offsets[2:3] + RAY_OFFSET)
    x, y = np.rint(rows[RAY_EXPOSURE]["wcs"].all_world2pix(ray["ra"], ray["dec"], 0)).astype(int)
    rows[RAY_EXPOSURE]["image"][y, x] += 200
    config = {
        "exposures": [row | {"mjd": mjd} for row, mjd in zip(rows, TIMES, strict=True)],
        "sources": listed(offsets, id=list(SOURCES), model=list(labels)),
        "models": {
            "star": "point",
            "galaxy": {"plugin": "shapelet", "basis": "exp"},
            "mover": {"plugin": "moving_point", "parallax": False},
            "variable": {"plugin": "point", "coefficients": "variable"},
        },
    }
    run = epochfit.run(config, tmp_path_factory.mktemp("field") / "<i>out", progress=False)
    known = {"ids": list(SOURCES), "bands": BANDS, "times": TIMES, "fluxes": FLUXES}
    known |= {"speed": SPEED, "ray_exposure": RAY_EXPOSURE, "ray_offset": RAY_OFFSET}
    return SimpleNamespace(run=run, config=config, truth=truth, **known)


@pytest.fixture(scope="session")
def images(field):
    return RunImages(field.run, config=field.config)
