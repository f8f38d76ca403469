"""How a variable star's cost grows with exposures. From tests/: `python -m benchmarks.variables`.

Times are CPU times of whole runs, the least of several. Exits with status 1 if 1,000 exposures
cost more than 12 times what 100 do.
"""

import sys
import time

import numpy as np

from studies import epochs
from studies.mosaics import workspace

FEW, MANY, LIMIT = 100, 1000, 12
STARS, REPEATS = 4, 2


def cost(survey, count, prior, out):
    """Seconds a star, on the first `count` exposures."""
    part = survey | {"exposures": survey["exposures"][:count]}
    start = time.process_time()
    run = epochs.fit(part, {"star": epochs.variable(prior)}, out)
    seconds = (time.process_time() - start) / STARS
    if epochs.values(run.catalog, "star_flag").any():
        sys.exit(f"{prior} on {count} exposures: {epochs.flags(run.catalog, 'star')}")
    return seconds


def main():
    random, missed = np.random.default_rng(1), False
    flux = 20 * epochs.POINT_NOISE * random.normal(1, 0.2, (STARS, MANY))
    survey = epochs.Telescope(random).stars(flux, 60000.0 + np.arange(MANY), "r" * MANY)
    with workspace() as folder:
        for prior in ("free_epochs", "variability"):
            cost(survey, 10, prior, folder / prior)  # loads the kernels
            few, many = (
                min(cost(survey, n, prior, folder / f"{prior}-{n}-{i}") for i in range(REPEATS))
                for n in (FEW, MANY)
            )
            missed |= many > LIMIT * few
            print(f"{prior}: {few:.2f} s and {many:.2f} s a star, a ratio of {many / few:.1f}")
    sys.exit(missed)


if __name__ == "__main__":
    main()
