"""The cost of a source, against a release: python -m benchmarks.ordinary [CASE ...]

`patch` is the ordinary patch of sky with the default settings. The release can spend half an hour
on one of its groups, so it is stopped after `--limit` seconds on each, and its cost is a lower
bound. `pile` and `stars` are crowds, and `linear` is the scaling; only this checkout runs those.
"""

import argparse
import tempfile
from pathlib import Path

import galsim
import numpy as np
from astropy.table import Table

from benchmarks.speed import GALAXY, on_disk
from benchmarks.timing import RELEASE, time_run, unpack_release, write_survey
from fields import rms
from galsim_survey import column, flux_for, grid, listed, observe, random_visits
from ordinary_sky import BANDS, write_patch

# In nJy: about S/N 100 on the patch.
BRIGHT = 4000.0
GUARDS = ("off_stamp", "bad_chi2", "aperture_mismatch", "other_light")
# The number of sources and of exposures, the S/N on them all, and the model.
LONE = {
    "exp-10": (128, 10, 30, 'plugin = "shapelet"\nbasis = "exp"'),
    "exp-100": (48, 100, 30, 'plugin = "shapelet"\nbasis = "exp"'),
    "4_4_4-10": (8, 10, 30, 'plugin = "shapelet"\nbasis = "4_4_4"'),
    "4_4_4-100": (6, 100, 30, 'plugin = "shapelet"\nbasis = "4_4_4"'),
    "variable-100": (12, 100, 200, 'plugin = "point"\ncoefficients = "variable"'),
}


def own_model(catalog, truth, name):
    """A column of the star's model for the true stars, and of the galaxy's for the rest."""
    return np.where(truth["is_star"], *(column(catalog, f"{m}_{name}") for m in ("star", "galaxy")))


def time_patch(config, out, *release):
    truth = Table.read(config.parent / "sources.csv")
    truth[:2].write(config.parent / "few.csv", overwrite=True)
    few = config.with_name("few.toml")
    few.write_text(config.read_text().replace("sources.csv", "few.csv"))
    return truth, time_run(config, few, out, *release)


def by_source(timed):
    groups = timed.catalog["group"].to_numpy()
    return np.array([timed.groups.get(g, 0.0) for g in groups]) / np.bincount(groups)[groups]


def report_fit(truth, timed):
    flagged = own_model(timed.catalog, truth, "flag") > 0
    guarded = np.any([own_model(timed.catalog, truth, f"flag_{name}") for name in GUARDS], axis=0)
    pulls = (own_model(timed.catalog, truth, "flux_r") - truth["true_flux_r"]) / own_model(
        timed.catalog, truth, "flux_r_err"
    )
    enough = own_model(timed.catalog, truth, "ess") >= 199.5
    print(
        f"  {len(truth)} sources, {1e3 * timed.total / len(truth):.0f} ms each,",
        f"{timed.megabytes:.0f} MB;",
        f"{flagged.mean():.1%} flagged, {guarded.mean():.1%} by the last guards;",
        f"ESS 200 on {enough.mean():.1%}; unflagged flux pulls of rms {rms(pulls[~flagged]):.2f}",
        flush=True,
    )


def patch(folder, options, release):
    config = (
        options.patch / "config.toml"
        if options.patch
        else write_patch(folder, options.sources, options.seed)
    )
    theirs = release and time_patch(config, folder / "theirs", release, options.limit)[1]
    truth, ours = time_patch(config, folder / "ours")
    report_fit(truth, ours)
    if not theirs:
        return
    groups = ours.catalog["group"].to_numpy()
    blended, bright = np.bincount(groups)[groups] > 1, truth["true_flux_r"] > BRIGHT
    for kind, chosen in {
        "faint": ~blended & ~bright,
        "bright": ~blended & bright,
        "blended": blended,
    }.items():
        new, old = (by_source(timed)[chosen].mean() for timed in (ours, theirs))
        print(
            f"  {kind:8} {chosen.sum():4d}  {1e3 * new:5.0f} ms  {1e3 * old:6.0f} ms",
            f"{old / new:6.1f} times",
        )
    stopped = sum(seconds > options.limit for seconds in theirs.groups.values())
    print(
        f"  all: {theirs.total / ours.total:.1f} times; the release was stopped on {stopped} groups"
    )
    new, old, error = (
        np.array([own_model(timed.catalog, truth, f"flux_{band}{end}") for band in BANDS])
        for timed, end in [(ours, ""), (theirs, ""), (theirs, "_err")]
    )
    moved = np.abs(new - old) / error
    print(f"  {np.mean(moved[np.isfinite(moved)] < 0.4):.1%} of the fluxes moved by under 0.4σ")


def lone(folder, case, release):
    count, exposures, signal_to_noise, model = LONE[case]
    rng, places = np.random.default_rng(0), grid(count, 12.0)
    visits = random_visits(rng, exposures)
    shape = galsim.DeltaFunction() if "point" in model else GALAXY
    flux = flux_for(signal_to_noise, shape, visits)
    profiles = [shape.shear(eta1=a, eta2=b) * flux for a, b in rng.normal(0, 0.4, (count, 2))]
    rows = on_disk(observe(profiles, places, visits, rng), folder)
    rows = [row | {"mjd": 60000.0 + i} for i, row in enumerate(rows)]
    configs = write_survey(folder, rows, listed(places), f"[models.m]\n{model}\n")
    new, old = (
        time_run(*configs, folder / name, paths).total / count if paths is not None else np.nan
        for name, paths in [("ours", ()), ("theirs", release)]
    )
    print(f"  {1e3 * new:.1f} ms against {1e3 * old:.1f} ms: {old / new:.1f} times", flush=True)


def pile(folder):
    """Forty stars within 2″ of one place, on the patch's twelve exposures."""
    rng = np.random.default_rng(0)
    places = 2 * np.sqrt(rng.random(40)) * np.exp(2j * np.pi * rng.random(40))
    places, flux = np.column_stack([places.real, places.imag]), rng.uniform(30, 300, 40)
    stars = [galsim.DeltaFunction(flux=own) for own in flux]
    rows = on_disk(observe(stars, places, random_visits(rng, 12, BANDS), rng, stamp=64), folder)
    timed = time_run(*write_survey(folder, rows, listed(places)), folder / "ours")
    print(
        f"  {1e3 * timed.total / 40:.0f} ms each;",
        f"{np.mean(column(timed.catalog, 'star_flag')):.0%} flagged",
    )


def linear(folder):
    """Whole runs, with ten times the sources, the exposures, or the exposures elsewhere."""
    rng, first = np.random.default_rng(0), None
    sizes = {
        "": (16, 8, 8),
        "sources": (160, 8, 8),
        "exposures": (16, 80, 8),
        "elsewhere": (16, 8, 80),
    }
    for name, (count, here, elsewhere) in sizes.items():
        (own := folder / f"more-{name}").mkdir()
        places, visits = grid(count, 12.0), random_visits(rng, here)
        exposures = observe([GALAXY * flux_for(30, GALAXY, visits)] * count, places, visits, rng)
        exposures += observe([GALAXY], places[:1], random_visits(rng, elsewhere), rng, (20.0, -5.0))
        configs = write_survey(
            own, on_disk(exposures, own), listed(places), f"[models.m]\n{LONE['exp-10'][3]}\n"
        )
        timed = time_run(*configs, own / "ours")
        first = first or timed
        if name:
            print(
                f"  {name}: {timed.total / first.total:.1f} times as long,",
                f"{timed.megabytes / first.megabytes:.2f} times the memory",
            )


def main():
    cases = ["patch", *LONE, "pile", "stars", "linear"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=cases, help=", ".join(cases))
    parser.add_argument("--sources", type=int, default=450, help="about how many the patch lists")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--patch", type=Path, help="a patch that was already written")
    parser.add_argument("--limit", type=float, default=20.0)
    parser.add_argument("--release", type=Path, help="where to keep the release and its kernels")
    parser.add_argument("--commit", default=RELEASE, help="the release; by default the first")
    parser.add_argument("--alone", action="store_true", help="leave out the release")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        release = (
            None
            if options.alone
            else unpack_release(options.release or Path(name, "release"), options.commit)
        )
        for case in options.cases:
            print(case, flush=True)
            (folder := Path(name, case)).mkdir()
            if case == "patch":
                patch(folder, options, release)
            elif case == "pile":
                pile(folder)
            elif case == "linear":
                linear(folder)
            elif case == "stars":
                config = write_patch(folder, 80, options.seed, galaxies=0, stars=500, filled=False)
                report_fit(*time_patch(config, folder / "ours"))
            else:
                lone(folder, case, release)


if __name__ == "__main__":
    main()
