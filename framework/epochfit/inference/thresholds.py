"""Every threshold by which a fit chooses what to do, or judges what it found."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    """Significances are in deviations of the noise, and evidences are natural logs."""

    # Positions

    implausible_offset: float = 4.5
    """The prior puts one source in 25,000 beyond this many deviations."""

    # Optimising

    drawing_error: tuple[float, float] = 0.03, 2e-3
    """A model is drawn to within this many deviations of the noise, and this share of its norm."""
    settled_chi2: float = 3.0
    """The fiducial model is good once the best fit lies within this χ² of it. What was held fixed
    is then right to a few per cent, so errs by a few per cent of that."""
    typical_misfit: float = 0.02
    """The share of a bright source's light that its model misses, as the shapelet PSF does of the
    real one. Its square, times the excess χ², is as closely as a best fit can be found."""
    trailing_share: float = 0.2
    """A model that trails the best by far is optimised only to within this share of that χ²."""
    rough_peak: float = 0.5
    """A sampler's first proposal may have the curvature from this far below the peak: 1σ."""
    max_peaks: int = 8
    """The members' rival peaks multiply, so only this many are kept."""

    # Diagnosing

    hopeless: float = 100.0
    """A hypothesis that trails the best by this, in both evidence and χ², needs no sampler."""
    hopeless_blend: float = 20.0
    """The same for members that are sampled together. A wrong model there makes the others stand in
    for its light, in ways that are slow to sample and tell nothing."""
    model_error: float = 0.1
    """No model or PSF is better than about this share of the light in a pixel."""
    significance: float = 6.0
    """Residuals must be this significant to raise a flag."""
    poor_chi2: float = 2.0
    """A poor fit leaves this χ² a pixel in the core, beyond the `model_error`."""
    core: float = 0.1
    """The core is where the light is above this share of its peak."""
    misfit: tuple[float, float, float] = 30.0, 1.5, 3.0
    """A galaxy's errors allow for its model's misfit if it has this S/N, its residuals show a
    pattern of this significance, and the log odds of a misfit then prove to be this high."""
    usable_misfit: tuple[float, float] = 0.3, 0.3
    """Its values are then of use, unless it fits poorly even with this `model_error`, or the
    misfit could move its flux by this share."""
    max_inspections: int = 4
    """Setting one stamp aside can uncover another, so they are searched for artefacts this
    often."""

    # Blends

    joint_correlation: float = 0.7
    """Members are sampled together if their posteriors correlate by more than this. Otherwise
    each takes the other as normal, which then bears on at most half of any variance. Where
    only calibrations tie them more strongly, their draws are made to share those."""
    joint_distance: float = 1.0
    """So are members that are listed within this many seeings, as either may take the other's
    light."""
    linear_snr: float = 20.0
    """So, from twice as far, are two that are both fainter than this."""
    joint_rows: float = 3.0
    """Rows of joint draws for each effective one. Repeating draws so costs 2% of their worth."""

    # Choosing a likelihood

    expansion_reach: float = 12.0
    """An expansion is made on points, and holds for peaks, within this in ln L of its own peak."""
    likelihood_error: float = 0.15
    """The rms error of ln L, for five parameters, up to which a fast likelihood serves. It bounds
    the shift of any mean, in deviations, to about that."""
    finest_detail: float = 0.002
    """No model of a galaxy's structure is right to this share of its light, so its likelihood need
    be no better."""

    # The last guards

    guard_significance: float = 5.0
    """Noise reaches this in under one aperture in a million."""
    gross: float = 0.5
    """A flux is grossly wrong, or mostly off its stamp, at this share."""
    left_its_place: tuple[float, float] = 0.15, 2.0
    """A fit has moved onto other light if a PSF at the listed position shares this little with
    it, and it is this far out in its prior. A star one seeing away shares 0.25 to 0.4."""
    flank_error: float = 0.2
    """It has also if it shares under `gross`, and leaves more than this share of its light
    there."""
    absurd_chi2: float = 1e3
    """No model that is worth a number leaves this χ² a pixel."""
    chi2_margin: tuple[float, float] = 50.0, 0.1
    """Priors can cost a model this χ², and this share of the misfit, beside a simpler one."""

    # Artefacts

    artefact: tuple[float, float, float] = 6.5, 7.0, 7.0
    """Noise passes each of these about once in 1e7 stamps: a single pixel's residual, the excess χ²
    of blocks of pixels, and the sum along a straight line."""
    artefact_contrast: float = 2.0
    """An artefact is this many times stronger than the residuals of the other exposures. Something
    that they all show, such as an unlisted neighbour, is part of the sky."""
    odd_psf: float = 0.15
    """Wind, focus or guiding may put one exposure's PSF off by this share of its size, in size and
    shape, and by twice that in place. What that explains is no artefact."""
    line_hint: tuple[float, float] = 3.0, 1.3
    """Lines are dear, so they are sought only where the blocks' excess is this significant, and
    this many times that of the other exposures."""

    # Storage

    stored_share: float = 1e-3
    """A hypothesis with less of a member's posterior than this is not stored."""
    flagged_share: float = 0.05
    """With more than this, its flags are the member's."""


THRESHOLDS = Thresholds()
