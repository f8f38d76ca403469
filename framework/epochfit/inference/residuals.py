"""Judges a best fit by the shape of its residuals, with each exposure's amplitudes left free."""

from functools import cached_property

import numpy as np

from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit.inference.artefacts import beyond_the_psf, find_artefacts
from epochfit.inference.best_fit import Fit
from epochfit.inference.guards import Appearance
from epochfit.inference.thresholds import THRESHOLDS
from epochfit.likelihood.member import Placement
from epochfit.likelihood.misfit import ModelError, is_simple_galaxy, residual_pattern
from epochfit.likelihood.nuisance import DISTORTION, GAIN, SHIFT
from epochfit.render.normal import marginal_moments
from epochfit.render.pixels import core_sums, scaled_residuals
from epochfit.render.products import normal_products


def scaled(residual: Array, light: Array, weights: Array) -> Array:
    """(exposure, pixel): the residuals over their errors, which allow for an imperfect model."""
    return scaled_residuals(residual, np.ascontiguousarray(light), weights, THRESHOLDS.model_error)


def are_large(scaled: Array, light: Array, weights: Array) -> bool:
    """Whether the `scaled` residuals (exposure, pixel) are too large where the `light` falls."""
    chi2, count = core_sums(scaled, np.ascontiguousarray(light), weights, THRESHOLDS.core)
    by_noise = count + THRESHOLDS.significance * np.sqrt(2 * count)
    return bool(chi2 > max(THRESHOLDS.poor_chi2 * count, by_noise))


class Residuals:
    """Those of a fit's fiducial model. An `index` is a member's place among those fitted."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._about = fit, fit.linearization
        linearization = fit.linearization
        self._lights = np.concatenate([own[:, :1] for own in linearization.derivatives], axis=1)
        sums = normal_products(self._lights[:, None], linearization.weights, linearization.images)
        self._gram, products, modes = sums[0][0], sums[1][0], linearization.schur_complement.local
        absorbed = products @ modes.mT
        self._mimics = absorbed @ modes
        """(exposure, member, image): what the calibrations make of each member's light."""
        self._precision = self._gram - absorbed @ absorbed.mT
        self._information = np.vecdot(products, linearization.best_residual_mix[:, None])
        self._poor: dict[int, bool] = {}

    def artefacts(self) -> dict[int, str]:
        """By exposure: what a stamp has that the others lack, and no error of its PSF explains."""
        linearization, band = self._about, self._fit.unknowns.band
        if not (suspects := find_artefacts(linearization.stack, self._scaled, band)):
            return {}
        slopes = linearization.images[:, SHIFT.start : DISTORTION.stop]
        left = beyond_the_psf(linearization.stack, *self._refitted, slopes)
        found = find_artefacts(linearization.stack, left, band)
        return {exposure: found[exposure] for exposure in suspects if exposure in found}

    @cached_property
    def model_error(self) -> ModelError | None:
        """How far the galaxies' misfits could move the fit; None if they fit within the noise."""
        fit, linearization, (least, hint, odds) = self._fit, self._about, THRESHOLDS.misfit
        galaxies = [
            index
            for index, member in enumerate(linearization.members)
            if is_simple_galaxy(member)
            and self._gram[:, index, index].sum() > least**2
            and residual_pattern(linearization, index) > hint
        ]
        if not galaxies:
            return None
        error = ModelError.of(fit.unknowns, *fit.linear_model(), galaxies)
        return error if error.log_odds > odds else None

    def misfits(self, index: int) -> bool:
        """Whether its model's error outweighs the noise."""
        return self._flux_misfit(index) > 0 or self.fits_poorly(index)

    def fits_poorly(self, index: int) -> bool:
        if index not in self._poor:
            self._poor[index] = self._fits_poorly(index)
        return self._poor[index]

    def _fits_poorly(self, index: int) -> bool:
        lights, weights = self._lights, self._about.weights
        # What a poorly fitted member leaves over goes into any other that its light falls on.
        overlap = self._gram[:, index].sum(axis=0)
        matters = THRESHOLDS.model_error * np.abs(overlap) > np.sqrt(overlap[index])
        others = {index, *np.flatnonzero(matters).tolist()}
        if any(are_large(self._scaled, lights[:, other], weights) for other in others):
            return True
        # What is a fair fit to a bright member may still swamp a faint one.
        own = lights[:, index]
        if lights.shape[1] > 1 and are_large(scaled(self._refitted[0], own, weights), own, weights):
            return True
        return self._distorts_psfs

    @cached_property
    def _distorts_psfs(self) -> bool:
        """A wrong model can hide in the PSFs, by having every one of them far off."""
        linearization = self._about
        offsets = linearization.offsets.local[
            linearization.nuisance.local[..., DISTORTION].any(axis=2)
        ]
        return bool(np.square(offsets).sum() > THRESHOLDS.significance**2 * len(offsets))

    def is_unusable(self, index: int) -> bool:
        """Whether it fits poorly; or for a galaxy, worse than its errors can allow for."""
        if not (self.model_error and is_simple_galaxy(self._about.members[index])):
            return self.fits_poorly(index)
        light, weights = np.ascontiguousarray(self._lights[:, index]), self._about.weights
        share, largest = THRESHOLDS.usable_misfit
        roughly = scaled_residuals(self._refitted[0], light, weights, share)
        too_large = self._flux_misfit(index) > largest or are_large(roughly, light, weights)
        # Its errors follow a slight change of the PSFs, but not one that remakes the galaxy.
        changes = np.abs(self._about.stack.psfs.geometry[:, 3:]).max(axis=1)
        return too_large or (self._distorts_psfs and bool(np.median(changes) > THRESHOLDS.odd_psf))

    def _flux_misfit(self, index: int) -> float:
        """The share by which a misfit may move a member's flux, if that is more than noise does."""
        if not self.model_error:
            return 0.0
        share = self.model_error.flux_share(self._fit.unknowns, index, self._fit.coefficients)
        return share if share**2 * self._gram[:, index, index].sum() > 1 else 0.0

    def flags(self, index: int) -> set[Flag]:
        """What the residuals say of one member."""
        unknowns, bar = self._fit.unknowns, THRESHOLDS.significance
        signal, weight = self._information[:, index], self._precision[:, index, index].clip(1e-200)
        pulls = np.bincount(unknowns.band, signal) / np.sqrt(np.bincount(unknowns.band, weight))
        freedom, scatter = len(signal) - len(pulls), (signal**2 / weight).sum() - pulls @ pulls
        offset, limit = unknowns.position_offset(unknowns.slots[index], self._fit.peak.point)
        found = {
            Flag.POOR_FIT: self.is_unusable(index),
            Flag.MISFIT: self._flux_misfit(index) > 0,
            Flag.PRIOR_EDGE: offset > min(0.98 * limit, THRESHOLDS.implausible_offset)
            or np.abs(pulls).max() > bar + np.sqrt(THRESHOLDS.typical_misfit * self._about.misfit),
            Flag.FLUX_VARIES: freedom and scatter > freedom + bar * (np.sqrt(2 * freedom) + 2),
        }
        return {flag for flag, raised in found.items() if raised}

    def flux_ratios(self) -> tuple[Array, Array]:
        """(exposure, index): the flux over the model's at the stated zero point; and its error."""
        linearization = self._about
        covariance = self._solve(self._gram)[1]
        # With the amplitudes free, the calibrations give back what they took of an excess.
        gain, step = (
            np.exp(linearization.stack.psfs.geometry[:, :1]),
            -self._refitted_mix[:, GAIN, None],
        )
        return gain * (1 + step + self._change), gain * np.sqrt(np.einsum("eii->ei", covariance))

    def appearance(self, index: int, placement: Placement, reach: float) -> Appearance:
        """How one member looks, for the guards."""
        linearization = self._about
        model, pose = linearization.members[index].model, linearization.poses[index]
        return Appearance(
            placement.view(linearization.stack),
            self._fit.unknowns.band,
            self._lights[:, index],
            linearization.residual,
            (pose.coefficients * linearization.members[index].is_active(linearization.stack))
            @ model.flux,
            np.zeros(2) if model.moves else pose.values[:2],
            self._fit.unknowns.slots[index].parameters[0].sigma,
            reach,
        )

    @cached_property
    def _change(self) -> Array:
        """(exposure, member): the share by which each amplitude changes when it is set free."""
        return self._solve(self._precision)[0]

    @cached_property
    def _refitted_mix(self) -> Array:
        return self._about.best_residual_mix + (self._change[:, None] @ self._mimics)[:, 0]

    @cached_property
    def _refitted(self) -> tuple[Array, Array]:
        """The residuals and the light, with each exposure's amplitudes fitted again."""
        linearization = self._about
        added = (self._change.astype(np.float32)[:, None] @ self._lights)[:, 0]
        return linearization.image_of(self._refitted_mix) - added, linearization.images[
            :, GAIN
        ] + added

    @cached_property
    def _scaled(self) -> Array:
        return scaled(*self._refitted, self._about.weights)

    def _solve(self, precision: Array) -> tuple[Array, Array]:
        # An amplitude that an exposure cannot see stays where it is.
        count = precision.shape[1]
        return marginal_moments(precision + 1e-12 * np.eye(count), self._information, count)
