"""Does `outlier` find planted artefacts? From tests/: `python -m studies.outliers`.

Stars and galaxies of S/N 7 to 300 on four exposures, with the default models and calibrations.
One source in a hundred has a cosmic ray, a ghost or a trail on one exposure, within 1″ of it; for
half of those there is no real source, and the artefact was itself the detection. An artefact has
a matched-filter S/N of 15 to 150 on its exposure, so 7.5 or more in the stack.
"""

import argparse
import sys
from collections import Counter

import numpy as np
from scipy.ndimage import gaussian_filter

from studies.fields import CAMERA, draw_objects, observe
from studies.mosaics import at_signal_to_noise, column, fit, shapelet, workspace

EXPOSURES = 4
KINDS = ("cosmic ray", "ghost", "trail")


def artefact(kind, random):
    line = (np.arange(CAMERA.cell) - CAMERA.cell // 2) * CAMERA.scale
    x, y = np.meshgrid(*(line - offset for offset in random.uniform(-0.7, 0.7, 2)))
    angle = random.uniform(0, np.pi)
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    if kind == "cosmic ray":
        image = (np.abs(across) < 0.18) & (np.abs(along) < random.uniform(0.18, 1.0))
    elif kind == "ghost":  # an image of the pupil, out of focus
        radius = np.hypot(x, y) / random.uniform(1.5, 3.5)
        image = gaussian_filter(1.0 * ((radius > 0.35) & (radius < 1)), 1.0)
    else:
        image = np.exp(-0.5 * (across / (CAMERA.fwhm / 2.355)) ** 2)
    return at_signal_to_noise(1.0 * image, np.exp(random.uniform(np.log(15), np.log(150))))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    random = np.random.default_rng(options.seed)
    objects = draw_objects(options.sources, random)
    extra = np.zeros((EXPOSURES, *objects.shape))
    planted = random.permutation(options.sources)[: options.sources // 100]
    for i, place in enumerate(planted):
        extra[random.integers(EXPOSURES), place] = artefact(KINDS[i % 3], random)
        objects[place] *= i % 2
    survey = observe(objects, EXPOSURES, random, extra=extra)
    del survey["calibrations"]
    with workspace() as folder:
        models = {"star": "point", "galaxy": shapelet("bulge_disc")}
        run = fit(survey, models, folder, ("flux", "outlier"))
        reasons = column(run, "outlier_reason")
    odd, clean = reasons.astype(bool), np.delete(np.arange(options.sources), planted)
    for name, places in [*((k, planted[i::3]) for i, k in enumerate(KINDS)), ("clean", clean)]:
        found = dict(Counter(reasons[places][odd[places]]))
        print(f"{name:>10}: {odd[places].sum()} of {len(places)} flagged {found}")
    print(f"found {odd[planted].mean():.1%}; flagged {odd[clean].mean():.2%} of the rest")
    return int(odd[planted].mean() < 0.9 or odd[clean].mean() > 0.01)


if __name__ == "__main__":
    sys.exit(main())
