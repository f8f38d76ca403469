"""Does morphology drift with image quality? The same galaxies, to one depth, at two seeings.

The trained basis is learnt from irregular galaxies, whichever kind is then measured.
"""

import argparse
from itertools import product

import numpy as np

from studies.irregular import barred_sersic, irregular_galaxy
from studies.mosaics import QUICK, Camera, column, fit, shapelet, workspace
from studies.trained_basis import population, train_on_sharp_images

KINDS = {"irregular": irregular_galaxy, "smooth": barred_sersic}
QUANTITIES = ("concentration", "asymmetry", "bulge_fraction")


def compare(kind, label, name, runs):
    """A row of the table."""
    sharp, blurred = (column(run, f"{label}_{name}") for run in runs)
    error = np.hypot(*(column(run, f"{label}_{name}_err") for run in runs))
    pulls = (blurred - sharp) / np.maximum(error, 1e-9)  # every draw may have no bulge
    return (
        f"| {kind} | {label} | {name} | {sharp.mean():.2f} | {blurred.mean():.2f} "
        f"| {pulls.mean():+.2f} | {np.sqrt(np.mean(pulls**2)):.2f} "
        f"| {np.corrcoef(sharp, blurred)[0, 1]:.2f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--training", type=int, default=60)
    parser.add_argument("--galaxies", type=int, default=30, help="of each kind")
    parser.add_argument("--seeing", type=float, nargs=2, default=(0.6, 1.1), help="arcsec")
    parser.add_argument("--flux", type=float, default=1200, help="the default is an S/N near 100")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    with workspace() as folder:
        file = str(train_on_sharp_images(rng, options.training, folder))
        models = {
            "4_4_4": shapelet("4_4_4", sampler=QUICK),
            "trained": shapelet(file, sampler=QUICK),
        }
        seeings = " | ".join(f"At {fwhm}″" for fwhm in options.seeing)
        print(f"| Galaxies | Basis | Quantity | {seeings} | Mean pull | rms pull | Correlation |")
        print("|---" * 8 + "|")
        for kind, maker in KINDS.items():
            galaxies, runs = population(rng, options.galaxies, maker), []
            for fwhm in options.seeing:
                camera = Camera(fwhm=fwhm, scale=0.2, cell=81)
                survey = camera.observe([options.flux * camera.draw(g) for g in galaxies], rng)
                runs.append(fit(survey, models, folder / f"{kind}-{fwhm}", ["morphology"]))
            for label, name in product(models, QUANTITIES):
                print(compare(kind, label, name, runs), flush=True)


if __name__ == "__main__":
    main()
