"""Does morphology drift with image quality? The same galaxies, to one depth, at two seeings."""

import argparse
from itertools import product

import numpy as np

from studies.mosaics import QUICK, Camera, column, fit, shapelet, workspace
from studies.trained_basis import population, train_on_sharp_images

CAMERAS = (Camera(fwhm=0.6, scale=0.2, cell=65), Camera(fwhm=1.1, scale=0.2, cell=65))
FLUX = 1200.0  # nJy, in noise of 1 a pixel: S/N of about 110 and 85
QUANTITIES = ("concentration", "asymmetry", "bulge_fraction")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--training", type=int, default=60)
    parser.add_argument("--galaxies", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    with workspace() as folder:
        file = str(train_on_sharp_images(rng, options.training, folder))
        models = {
            "4_4_4": shapelet("4_4_4", sampler=QUICK),
            "trained": shapelet(file, sampler=QUICK),
        }
        galaxies = population(rng, options.galaxies)
        runs = []
        for camera in CAMERAS:
            survey = camera.observe([FLUX * camera.draw(galaxy) for galaxy in galaxies], rng)
            runs.append(fit(survey, models, folder / str(camera.fwhm), ["morphology"]))
        print("| Basis | Quantity | At 0.6″ | At 1.1″ | Mean pull | rms pull | Correlation |")
        print("|---|---|---|---|---|---|---|")
        for label, name in product(models, QUANTITIES):
            sharp, blurred = (column(run, f"{label}_{name}") for run in runs)
            error = np.hypot(*(column(run, f"{label}_{name}_err") for run in runs))
            pulls = (blurred - sharp) / np.maximum(error, 1e-9)  # every draw may have no bulge
            print(
                f"| {label} | {name} | {sharp.mean():.3f} | {blurred.mean():.3f} "
                f"| {pulls.mean():+.2f} "
                f"| {np.sqrt(np.mean(pulls**2)):.2f} | {np.corrcoef(sharp, blurred)[0, 1]:.2f} |"
            )


if __name__ == "__main__":
    main()
