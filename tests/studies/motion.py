"""Motions of faint stars. From tests/: `python -m studies.motion [--decam FOLDER]`."""

import argparse
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord, get_body_barycentric
from astropy.time import Time

from studies import epochs
from studies.epochs import describe, fit, flags, pulls, values
from studies.mosaics import workspace

START = 60000.0
# Gaia DR2's pm_ra and pm_dec, in mas a year.
GAIA = {"red_star": (-47.82, -2.90), "faint_star": (-18.19, -7.57), "variable": (0.0, 0.0)}


def seen_from_earth(positions, truth, epoch, mjd):
    """(star, [ra, dec]) at one time, by astropy's space motion."""
    then, now = (Time(time, format="mjd", scale="tdb") for time in (epoch, mjd))
    stars = SkyCoord(
        *positions.T * u.deg,
        distance=1e3 / truth["parallax"] * u.pc,
        pm_ra_cosdec=truth["pm_ra"] * u.mas / u.yr,
        pm_dec=truth["pm_dec"] * u.mas / u.yr,
        radial_velocity=np.zeros(len(positions)) * u.km / u.s,
        obstime=then,
    ).apply_space_motion(now)
    seen = SkyCoord(stars.cartesian.without_differentials() - get_body_barycentric("earth", now))
    return np.column_stack([seen.ra.deg, seen.dec.deg])


def simulate(count, random, *, exposures=60, snr=3.0, speeds=(0, 500), epoch=None, bands="r"):
    """A survey over five years, and the truth."""
    mjd = START + np.sort(random.uniform(0, 5 * 365.25, exposures))
    epoch = mjd.mean() if epoch is None else epoch
    speed, angle = random.uniform(*speeds, count), random.uniform(0, 2 * np.pi, count)
    truth = {
        "pm_ra": speed * np.sin(angle),
        "pm_dec": speed * np.cos(angle),
        "parallax": random.uniform(5, 150, count),
    }
    listed = epochs.places(count, 18.0)
    true = epochs.on_sky(listed + random.normal(0, 0.3, listed.shape))
    telescope, stars = epochs.Telescope(random), [epochs.STAR * snr * epochs.POINT_NOISE] * count
    rows = [
        telescope.expose(stars, seen_from_earth(true, truth, epoch, t), t, bands[i % len(bands)])
        for i, t in enumerate(mjd)
    ]
    sources = epochs.source_table(epochs.on_sky(listed), epoch=np.full(count, epoch))
    return {"exposures": rows, "sources": sources}, truth | {"dec": true[:, 1]}


def simulated(folder, count, **settings):
    survey, truth = simulate(count, np.random.default_rng(1), **settings)
    catalog = fit(survey, {"mover": "moving_point"}, folder / "out").catalog
    for name, true in truth.items():
        error = np.median(values(catalog, f"mover_{name}_err"))
        print(f"{name:9} {describe(pulls(catalog, f'mover_{name}', true))}; error {error:.3g}")
    flux = settings["snr"] * epochs.POINT_NOISE
    print(f"flux      {describe(pulls(catalog, 'mover_flux_r', flux))}")
    print("flags:", flags(catalog, "mover"))


def decam(data, out, *, ids=None):
    """The catalogue of the DECam field, whose three bright stars may move or vary."""
    from astropy.table import Table

    sources = Table.read(data / "sources.csv")
    sources = sources if ids is None else sources[np.isin(sources["id"], ids)]
    models = {"star": "point", "mover": "moving_point", "varying": epochs.variable("variability")}
    if ids is None:
        models["galaxy"] = "shapelet"
        sources["model"] = ["" if name in GAIA else "galaxy" for name in sources["id"]]
    survey = {"exposures": data / "exposures.csv", "sources": sources}
    return {row["id"]: row for row in fit(survey, models, out).catalog.to_pylist()}


def report_decam(data, folder):
    rows = decam(data, folder / "out")
    for name, gaia in GAIA.items():
        row = rows[name]
        print(name, [key for key, value in row.items() if "_flag_" in key and value])
        for axis, true in zip(("pm_ra", "pm_dec", "parallax"), (*gaia, np.nan), strict=True):
            value, error = row[f"mover_{axis}"], row[f"mover_{axis}_err"]
            print(f"  {axis:8} {value:6.1f} ± {error:4.1f}; Gaia {true}")
        for label in ("mover", "varying"):
            odds = row[f"{label}_log_evidence"] - row["star_log_evidence"]
            print(f"  ln odds of {label} against still and constant: {odds:.1f}")
        print(f"  rms over the mean: {np.exp(row['varying_log_amplitude']):.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stars", type=int, default=100)
    parser.add_argument("--snr", type=float, default=3.0, help="on one exposure")
    parser.add_argument("--speeds", type=float, nargs=2, default=(0, 500), help="mas a year")
    parser.add_argument("--epoch", type=float, help=f"MJD; the exposures begin at {START}")
    parser.add_argument("--decam", type=Path, help="fit this folder of DECam images instead")
    options = parser.parse_args()
    with workspace() as folder:
        if options.decam:
            report_decam(options.decam, folder)
        else:
            settings = {name: getattr(options, name) for name in ("snr", "speeds", "epoch")}
            simulated(folder, options.stars, **settings)


if __name__ == "__main__":
    main()
