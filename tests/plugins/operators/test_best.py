"""`best` against the moments of all the models' draws, pooled."""

import galsim
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord

import epochfit
from epochfit.config import load_config
from epochfit.plugin import ExposureInfo
from epochfit.wavelengths import usual_wavelength
from epochfit_plugins.operators.best import Best
from epochfit_plugins.priors.free_epochs import FreeEpochs
from galsim_survey import listed, observe, random_visits
from stored_runs import describe, source, write_run

ROWS = 400
FREE = {"prior": {"plugin": "free_epochs"}}


def constant(description, id, flux, log_evidence=0.0, **cells):
    draws = np.full((3, 1, len(description.bands), 1), flux)
    return source(description, id, draws, log_evidence=log_evidence, **cells)


def test_values_and_errors_are_those_of_the_mixture(tmp_path):
    random, bands = np.random.default_rng(0), ("r", "g")
    # The bands share a large error; a tenth of the galaxy's draws have no magnitude.
    flux = random.normal([[200], [100]], 2, (2, ROWS, 1, 2, 1))
    flux *= random.normal([[[[[1]]]], [[[[1.5]]]]], 0.1, (2, ROWS, 1, 1, 1))
    flux[1, ::10] *= -1
    dx, dy = random.normal([[[-0.2], [0.3]], [[0.0], [0.1]]], 0.05, (2, 2, ROWS))
    listed = {"listed_ra": 0.0, "listed_dec": 60.0}
    models = [
        [source(describe(label, bands=bands), 0, f, dx=x, dy=y, log_evidence=z, **listed)]
        for label, f, x, y, z in zip("ab", flux, dx, dy, 5000 + np.log([1, 3]), strict=True)
    ]
    (row,) = write_run(tmp_path, *models, operators=[Best()]).catalog.to_pylist()

    weights = np.repeat([0.25, 0.75], ROWS)
    r, g = flux.reshape(-1, 2).T
    mag_r, mag_g = (np.where(f > 0, 31.4 - 2.5 * np.log10(abs(f)), np.nan) for f in (r, g))
    sky = SkyCoord(0, 60, unit="deg").spherical_offsets_by(
        -dx.ravel() * units.arcsec, dy.ravel() * units.arcsec
    )
    pooled = {"flux_g": g, "flux_r": r, "mag_g": mag_g, "mag_r": mag_r, "color_g_r": mag_g - mag_r}
    pooled |= {"ra": sky.ra.wrap_at("180d").deg, "dec": sky.dec.deg}
    for name, values in pooled.items():
        kept = np.isfinite(values)
        mean = np.average(values[kept], weights=weights[kept])
        error = np.sqrt(np.average((values[kept] - mean) ** 2, weights=weights[kept]))
        if name == "ra":
            mean, error = mean % 360, error * np.cos(np.radians(60))
        assert row[f"best_{name}"] == pytest.approx(mean, abs=1e-4 * error), name
        assert row[f"best_{name}_err"] == pytest.approx(error, rel=1e-4), name
    assert (row["best_model"], row["best_probability"]) == ("b", pytest.approx(0.75))
    assert not row["best_flag"]
    assert not [name for name in row if " " in name or name.startswith("b_color")]


def test_who_competes_and_what_is_flagged(tmp_path):
    star, galaxy, free = describe(), describe("galaxy"), describe("free", plugins=FREE)
    poor, failed = {"flag_poor_fit": True}, {"flag_failed": True}
    rows = [
        (constant(star, 0, 1), constant(galaxy, 0, 2, -50, **poor), constant(free, 0, 3, 900)),
        (source(star, 1), source(galaxy, 1), constant(free, 1, 3, -20)),
        (source(star, 2), source(galaxy, 2), source(free, 2)),
        (constant(star, 3, 1, 50, **poor), constant(galaxy, 3, 2), source(free, 3)),
        (constant(star, 4, 1, np.log(1.5)), constant(galaxy, 4, 2, **poor), source(free, 4)),
        (constant(star, 5, 1), source(galaxy, 5, **failed), source(free, 5)),
        (constant(star, 6, 1, None), source(galaxy, 6), constant(free, 6, 3)),
    ]
    found = write_run(tmp_path, *map(list, zip(*rows, strict=True))).measure("best").to_pydict()
    assert found["best_model"] == ["star", "free", None, "star", "star", "star", "star"]
    assert found["best_probability"] == pytest.approx([1, 1, None, 1, 0.6, 1, 1])
    assert found["best_flux_g"] == pytest.approx([1, 3, None, 1, 1.4, 1, 1])
    assert found["best_flag"] == [False, False, True, True, True, True, False]


def test_bands_follow_their_wavelengths_and_positions_the_grid(tmp_path):
    given = {"odd": {}, "K": {}, "Halpha": {"wavelength": 656.3}, "i": {}, "g": {}}
    star = describe(bands=tuple(given), pixel_scale=0.5)
    exposures = [ExposureInfo(band, band, columns=columns) for band, columns in given.items()]
    sources = [constant(star, 0, 5, listed_x=10.0, listed_y=20.0, dx=1.0)]
    run = write_run(tmp_path, sources, exposures=exposures, operators=[Best()])
    names = [name for name in run.catalog.column_names if not name.endswith("_err")]
    assert [name.removeprefix("best_color_") for name in names if "color" in name] == [
        *("g_Halpha", "Halpha_i", "i_K", "K_odd")
    ]
    assert run.bands == tuple(given)
    assert (run.catalog["best_x"][0].as_py(), run.catalog["best_y"][0].as_py()) == (12, 20)


@pytest.mark.parametrize(
    "bands",
    [
        "NUV u g r i z y J H Ks W1",
        "U B V R I",
        "HSC-G HSC-R2 HSC-I HSC-Z HSC-Y",
        "sdss_u g_DECam r' ZTF_i",
        "F275W F435W f606w F814W F090W F105W F160W F200W F277W F444W F770W F1000W",
    ],
)
def test_the_usual_names_are_in_order(bands):
    assert (np.diff([usual_wavelength(band) for band in bands.split()]) > 0).all()


def test_it_is_on_by_default_and_gives_way_to_a_model_of_its_name(tmp_path):
    def operators(label):
        config = load_config({"exposures": "e.csv", "sources": "s.csv", "models": {label: "point"}})
        return [operator.name for operator in config.operators]

    assert "best" in operators("star") and "best" not in operators("best")
    run = write_run(tmp_path, [constant(describe("best"), 0, 1)], operators=[Best()])
    assert "best_ra" in run.catalog.column_names and "best_model" not in run.catalog.column_names


class Renamed(FreeEpochs):
    name = "renamed"


def test_a_vague_prior_is_known_by_what_it_is(tmp_path):
    rng, places = np.random.default_rng(0), np.zeros((1, 2))
    flaring = [lambda visit: galsim.DeltaFunction(flux=300 + 600 * visit)]
    varying = {"plugin": "point", "coefficients": "variable"}
    models = {
        "star": "point",
        "renamed": varying | {"prior": "renamed"},
        "hosted": {"plugin": "composite", "parts": {"host": "sersic", "nucleus": varying}},
    }
    exposures = observe(flaring, places, random_visits(rng, 2), rng)
    config = {"exposures": exposures, "sources": listed(places), "models": models}
    epochfit.run(config, tmp_path, plugins=[Renamed], progress=False)
    # The run remembers, without the plugin.
    (row,) = epochfit.open_run(tmp_path).measure("best").to_pylist()
    assert row["best_model"] == "star"
