"""Every threshold by which a fit chooses what to do, or judges what it found."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    """Significances are in deviations of the noise, and evidences are natural logs."""

    # Positions

    towards_neighbour: float = 0.6
    """A bright source's light outweighs any normal prior, and would draw a faint neighbour's model
    onto it. So a position's prior ends this share of the way to the nearest listed source."""
    min_position_limit: float = 1.5
    """It does not end there within this many deviations."""
    position_limit: tuple[float, float] = 5.0, 2.5
    """An unlisted source would draw it likewise, so it ends in any case: at this many deviations
    or arcsec, whichever is further."""
    within_stamp: float = 0.85
    """Off its pixels a model's flux is free, so the prior ends by this share of their radius."""
    implausible_offset: float = 4.5
    """The prior puts one source in 25,000 beyond this many deviations."""

    # Optimising

    first_modes: int = 400
    """A start is sought on this many of the sky's wavenumbers for each member: all that matter on
    the usual stamp, and enough for a large source on a large one."""
    drawing_error: tuple[float, float] = 0.01, 2e-4
    """A model is drawn to within this many deviations of the noise, and this share of its norm."""
    settled_chi2: float = 3.0
    """The fiducial model is good once the best fit lies within this χ² of it. What was held fixed
    is then right to a few per cent, so errs by a few per cent of that."""
    typical_misfit: float = 0.02
    """The share of a bright source's light that its model misses, as the shapelet PSF does of the
    real one. Its square, times the excess χ², is as closely as a best fit can be found."""
    trailing_share: float = 0.2
    """A model that trails the best by far is optimised only to within this share of that χ²."""
    rough_share: float = 1e-3
    """A first fit, or a neighbour's, is good to within this share of the source's own χ²."""
    max_peaks: int = 8
    """The members' rival peaks multiply, so only this many are kept."""

    # Diagnosing

    hopeless: tuple[float, float] = 100.0, 20.0
    """A hypothesis that trails the best by this, in both evidence and χ², needs no sampler. The
    second is for members that are sampled together: a wrong model there makes the others stand in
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
    joint_evidence: float = 1.0
    """So is a member whose evidence would be too high by this, were the others held."""
    better_lead: float = 25.0
    """Members are held under other models than at first, if those gain this χ²."""
    joint_rows: float = 3.0
    """Rows of joint draws for each effective one. Repeating draws so costs 2% of their worth."""

    # Choosing a likelihood

    coadd_signal_to_noise: float = 100.0
    """A brighter source shows the error in the coadd's curvature, and suits the expansion."""
    coadd_size: int = 18_000
    """A coadd's cost grows as its wavenumbers times the images that are integrated out. Beyond
    this, an expansion is cheaper."""
    coadd_variance_ratio: tuple[float, float] = 1000.0, 2.0
    """A coadd gives each exposure one weight, which misleads where the source's photons raise the
    variance this many times. The second is for details, which put light wherever it is too low."""
    coadd_unmasked: float = 0.6
    """It also needs this share of every core, and of the widest disc, on a stamp of each band."""
    max_expansion: int = 200
    """The most images in an expansion. That admits a bulge and disc, but no rich basis."""
    expansion_reach: float = 12.0
    """An expansion is made on points, and holds for peaks, within this in ln L of its own peak."""
    agreement: float = 0.12
    """The rms difference from the exposures' ln L, for five parameters, up to which a faster
    likelihood's weights are kept. It bounds the shift of any mean, in deviations, to about that."""
    rigid_agreement: tuple[float, float] = 3.0, 0.005
    """The same for a free image's expansion; or the square of this share of the S/N, if more. What
    that lacks is a product of small steps in the ellipse and in dozens of details. It changes each
    draw's image by about that share, and shifts no mean."""
    retrial: tuple[int, float] = 14, 3.0
    """That check takes five draws. One odd draw can spoil so few, so a miss by less than this
    factor is tried again on this many."""
    correcting: float = 0.6
    """Draws from one that errs by less than this are weighted again, and keep 70% of their
    worth."""
    guiding: float = 1.0
    """Draws from a likelihood that errs by less than this can guide the next."""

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

    # Neighbours and storage

    sketch_pixels: tuple[int, float] = 1600, 0.25
    """On stamps of more pixels than this, a neighbour is sketched on fewer of them, down to this
    share."""
    sweeps: int = 2
    """Groups that overlap take this many turns, each with the others' latest fits subtracted."""
    entangled: float = 0.7
    """One turn is enough where no neighbour is nearer than this share of the two reaches."""
    stored_share: float = 1e-3
    """A hypothesis with less of a member's posterior than this is not stored."""
    flagged_share: float = 0.05
    """With more than this, its flags are the member's."""


THRESHOLDS = Thresholds()


def position_limit(sigma: float, separation: float, stamp_radius: float, scale: float) -> float:
    """Where a position's prior ends, in its deviations `sigma`.

    `separation` is from the nearest source that overlaps this one. Lengths are in arcsec, and
    `scale` is that of the default priors.
    """
    deviations, arcsec = THRESHOLDS.position_limit
    beside = max(THRESHOLDS.towards_neighbour * separation / sigma, THRESHOLDS.min_position_limit)
    alone = max(deviations, arcsec * scale / sigma)
    return float(min(beside, alone, THRESHOLDS.within_stamp * stamp_radius / sigma))
