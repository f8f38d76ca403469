import numpy as np

from epochfit.calibrate.astrometry import MAX_DEGREE, _solve
from epochfit.calibrate.solving import Sightings
from epochfit.estimation.polynomials import monomials


def test_frames_that_all_need_correcting_cannot_be_stretched_together():
    """Three frames have linear errors, and the fourth a quadratic one with no linear part."""
    rng, count = np.random.default_rng(0), 120
    places = rng.uniform(-1, 1, (count, 2))
    design = monomials(places, MAX_DEGREE)
    errors = np.zeros((4, design.shape[1], 2))
    errors[1:, 1:3] = rng.normal(0, 0.2, (3, 2, 2))
    errors[0, 3:6] = 0.03
    values = np.concatenate(300 * places + design @ errors) + rng.normal(0, 0.005, (4 * count, 2))
    frames, stars = np.divmod(np.arange(4 * count), count)
    seen = Sightings(frames, stars, values, np.full(4 * count, 0.005**2), np.tile(design, (4, 1)))
    solution = _solve(seen, np.full(4, MAX_DEGREE), 0.02)
    assert np.sqrt(solution.variances).max() < 0.01
    assert solution.residuals.std() < 0.01
