"""Draws stored best fits on a group's pixels again, to give data, model and residual."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.model import Model
from epochfit.interfaces.stack import Stack
from epochfit.likelihood.linearization import Linearization, converge_offsets, linearize
from epochfit.likelihood.member import Member, ParameterValues
from epochfit.likelihood.nuisance import Nuisance
from epochfit.likelihood.window import Window
from epochfit.scene.cutting import Cutout, Cutter, place
from epochfit.scene.job import Job
from epochfit.scene.plan import Group
from epochfit_registry import InputError

# A neighbour is drawn out to this many times its reach.
DRAWN = 3.0


@dataclass(frozen=True, eq=False)
class StoredFit:
    """A source's best fit under one of its models."""

    model: Model
    values: Array
    coefficients: Mapping[str | int, Array]
    """By band or, for a variable, by exposure."""

    def pose(self, stack: Stack) -> ParameterValues:
        known, zero = self.coefficients, np.zeros(len(self.model.flux))
        keys = zip(stack.exposures.tolist(), stack.bands.tolist(), strict=True)
        return ParameterValues(
            self.values, np.array([known.get(e, known.get(b, zero)) for e, b in keys])
        )


@dataclass(frozen=True, eq=False, repr=False)
class SourceImages:
    """The stamps of one source's group. Images are (exposure, ny, nx), NaN where not fitted."""

    data: Array
    """In nJy a pixel, less the sky."""
    model: Array
    """The best fits of the group and its neighbours, with each exposure's calibration offsets."""
    sigma: Array
    """Each pixel's error, in nJy."""
    origin: Array
    """(exposure, 2): the pixel (x, y) at the source's listed position."""
    jacobian: Array
    """(exposure, 2, 2): arcsec west and north for each pixel along x and y."""
    exposures: Array
    """(exposure,): rows of the table of exposures, from 0."""
    bands: Array
    """(exposure,)."""
    used: Array
    """(exposure,): false for a stamp that the fit set aside for an artefact."""
    others: Array
    """(source, 2): the group's other members and its neighbours, in arcsec west and north."""

    @property
    def residual(self) -> Array:
        """The data less the model, over the error."""
        return (self.data - self.model) / self.sigma

    def __repr__(self) -> str:
        count, ny, nx = self.data.shape
        bands = ", ".join(dict.fromkeys(self.bands.tolist()))
        return f"<SourceImages: {count} stamps of {nx} × {ny} pixels, in {bands}>"


def stored_fit(job: Job, label: str, fit: Mapping[str, Any]) -> StoredFit:
    """The best fit in a row of `fits/LABEL`."""
    description = job.descriptions[label]
    blocks = np.reshape(np.array(fit["best_coefficients"], float), (-1, len(description.flux)))
    blocks = np.nan_to_num(blocks)
    bands = np.array(fit["bands"] if description.per_exposure else job.bands)
    # A variable has no coefficients for a stamp that was set aside, which gets its band's mean.
    coefficients = {band: blocks[bands == band].mean(axis=0) for band in set(bands.tolist())}
    if description.per_exposure:
        (placement,) = place(job, fit["row"], [fit["row"]])
        if placement.lifetime and not description.parts:
            mjd = np.array([exposure.info.mjd for exposure in job.survey.exposures])
            absent = np.flatnonzero(placement.absent(mjd)).tolist()
            coefficients |= dict.fromkeys(absent, np.zeros(blocks.shape[1]))
        coefficients |= zip(fit["exposures"], blocks, strict=True)
    values = np.array(fit["best_parameters"][: description.n_model_parameters], float)
    return StoredFit(job.config.recipes[label].model, values, coefficients)


def refit_calibrations(
    job: Job, cutout: Cutout, fits: Mapping[int, StoredFit]
) -> tuple[Array, Linearization] | None:
    """The light of a group's neighbours, and the calibrations that suit its stored fits without it.

    None if it has no usable pixels.
    """
    group, stack = cutout.group, cutout.stack
    if stack is None:
        return None
    light = np.zeros(stack.pixels.shape)
    others = zip(group.neighbours.tolist(), cutout.neighbours, group.neighbour_reach, strict=True)
    for row, placement, reach in (own for own in others if own[0] in fits):
        window = Window.around(stack, placement.view(stack).origin[None], np.array([DRAWN * reach]))
        member = Member(fits[row].model, placement)
        window.add(member.image(window.stack(stack), fits[row].pose(stack)), light)
    stack = replace(stack, pixels=stack.pixels - light)
    pairs = zip(group.rows.tolist(), cutout.placements, strict=True)
    present = [(fits[row], placement) for row, placement in pairs if row in fits]
    members = [Member(fit.model, placement) for fit, placement in present]
    poses = [fit.pose(stack) for fit, _ in present]

    def converged(stack: Stack) -> Linearization:
        return converge_offsets(
            linearize(stack, Nuisance.of(job.config.calibrations, stack), members, poses)
        )

    linearization = converged(stack)
    if stack.has_gain:
        # The fit's errors held the photon noise of its model.
        linearization = converged(
            stack.with_photon_noise(linearization.light.reshape(light.shape) + light)
        )
    return light, linearization


def draw_images(
    job: Job, group: Group, row: int, fits: Mapping[int, StoredFit], rejected: Collection[int]
) -> SourceImages:
    """The images around the source in `row`, from the `fits` of its group and neighbours."""
    (cutout,) = Cutter(job, [group]).cut([group])
    if (refitted := refit_calibrations(job, cutout, fits)) is None:
        raise InputError(f"source {job.survey.sources.ids[row]} now has no usable pixels.")
    (neighbours, linearization), rows = refitted, group.rows.tolist()
    stack, residual = linearization.stack, linearization.residual.copy()
    used = ~np.isin(stack.exposures, list(rejected))
    # An artefact must not pull at the errors that all the stamps share.
    if not used.all() and (clean := refit_calibrations(job, cutout.without(~used, "spoilt"), fits)):
        residual[used] = clean[1].residual
    fitted = np.where(stack.weights > 0, 1.0, np.nan)
    data = (stack.pixels + neighbours) * fitted
    view = cutout.placements[rows.index(row)].view(stack)
    others = [other for other in (*rows, *group.neighbours.tolist()) if other != row]
    return SourceImages(
        data,
        data - residual.reshape(data.shape),
        (stack.weights * fitted) ** -0.5,
        view.origin,
        view.jacobian,
        stack.exposures,
        stack.bands,
        used,
        np.array([p.offset for p in place(job, row, [row, *others])])[1:],
    )
