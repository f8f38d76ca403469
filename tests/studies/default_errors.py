"""Do galaxies' flux errors hold on an ordinary patch of sky, from tables, with no settings?

python -m studies.default_errors FOLDER [SOURCES] [SEEDS]
"""

import sys
from pathlib import Path

import numpy as np
from astropy.table import Table

import epochfit
from galsim_survey import column, pulls
from ordinary_sky import BANDS, write_patch


def galaxy_pulls(folder, sources, seed):
    """(band, galaxy): those of the true galaxies that are not flagged; and how many are."""
    if not (folder / "config.toml").exists():
        write_patch(folder, sources, seed)
    truth = Table.read(folder / "sources.csv")
    catalog = epochfit.run(folder / "config.toml", folder / "out", progress=False).catalog
    galaxy, flagged = truth["is_star"] == 0, column(catalog, "galaxy_flag") == 1
    found = [pulls(catalog, f"galaxy_flux_{b}", truth[f"true_flux_{b}"]) for b in BANDS]
    return np.array(found)[:, galaxy & ~flagged], np.sum(galaxy & flagged)


def report(name, found, flagged):
    print(
        f"{name}: {found.shape[1]} galaxies, and {flagged} flagged; 68% and 95% intervals cover "
        f"{np.mean(abs(found) < 1):.1%} and {np.mean(abs(found) < 2):.1%}; "
        f"rms pull {np.sqrt(np.mean(found**2)):.2f}",
        flush=True,
    )


def main(folder, sources=100, seeds=4):
    results = []
    for seed in range(seeds):
        results.append(galaxy_pulls(folder / f"{sources}-{seed}", sources, seed))
        report(f"seed {seed}", *results[-1])
    report("all", np.hstack([own for own, _ in results]), sum(count for _, count in results))


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
