"""Where the prior of a source's position ends."""

# A bright source's light outweighs any normal prior, and would draw a faint neighbour's model onto
# it. So the prior ends this share of the way to the nearest listed source; but not within so many
# deviations.
TOWARDS_NEIGHBOUR, LEAST_SIGMAS = 0.6, 1.5
# An unlisted source would draw it likewise, so it ends in any case: at this many deviations or
# arcsec, whichever is further.
MOST_SIGMAS, MOST_ARCSEC = 5.0, 2.5
# Off its pixels a model's flux is free, so the prior ends by this share of their radius.
WITHIN_STAMP = 0.85


def position_limit(sigma: float, separation: float, stamp_radius: float, scale: float) -> float:
    """Where a position's prior ends, in its deviations `sigma`.

    `separation` is from the nearest source that overlaps this one. Lengths are in arcsec, and
    `scale` is that of the default priors.
    """
    beside = max(TOWARDS_NEIGHBOUR * separation / sigma, LEAST_SIGMAS)
    alone = max(MOST_SIGMAS, MOST_ARCSEC * scale / sigma)
    return float(min(beside, alone, WITHIN_STAMP * stamp_radius / sigma))
