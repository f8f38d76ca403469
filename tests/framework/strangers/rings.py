"""Rings that GalSim draws, and fits to them."""

from pathlib import Path

import galsim
import numpy as np

import epochfit
from galsim_survey import listed, pulls

DOCS = Path(__file__).parents[3] / "docs"
EXAMPLE = DOCS / "examples" / "epochfit-ring"
QUICK = {"plugin": "importance", "ess": 40}
BEST = {"plugin": "optimizer", "draws": 40}
HOME = np.zeros((1, 2))
LIMIT = 4.0  # deviations; of the 60 or so that are tested, one passes it in 250 sets of seeds


def ring(radius, flux):
    """Gaussians round a circle, closer together than their σ."""
    places = radius * np.exp(2j * np.pi * np.arange(36) / 36)
    blob = galsim.Gaussian(sigma=0.2, flux=flux / len(places))
    return galsim.Add([blob.shift(place.real, place.imag) for place in places])


def fit(folder, exposures, offsets, model, *, sources=(), workers=1, plugins=(), **config):
    """A run with one model, labelled `m`, and any others in `config`."""
    config["models"] = {"m": {"sampler": QUICK, **model}, **config.get("models", {})}
    config.setdefault("measure", {"operators": ["flux", "moments", "ring_glow", "light_curve"]})
    config |= {"exposures": exposures, "sources": listed(offsets, **dict(sources))}
    return epochfit.run(config, folder, workers=workers, plugins=plugins, progress=False)


def assert_recovers(catalog, **truth):
    assert not any(catalog["m_flag"].to_pylist())
    for name, value in truth.items():
        assert np.abs(pulls(catalog, f"m_{name}", value)).max() < LIMIT, name


def assert_fits(row, label="m"):
    count = row[f"{label}_n_pixels"]
    assert row[f"{label}_chi2"] < count + LIMIT * np.sqrt(2 * count)
