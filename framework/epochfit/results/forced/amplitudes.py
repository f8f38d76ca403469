"""The fluxes of sources whose shapes are known only as posterior draws.

A source's template T is the mean of its draws, which is also the expectation of its true image,
so least squares on T is unbiased: f = (Tᵀ F T)⁻¹ Tᵀ F z, where F has the calibrations integrated
out. Its variance is the noise's, plus the scatter of f over the images that the draws predict.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.calibration import Calibration
from epochfit.interfaces.stack import Stack
from epochfit.likelihood.linearization import Linearization, converge_offsets, linearize
from epochfit.likelihood.member import Member, ParameterValues
from epochfit.likelihood.nuisance import Nuisance
from epochfit.results.forced.shapes import Shapes

# The calibrations' effects scale with the flux, so it is found this often before it is final.
ROUNDS = 2
# Values of the draws' images that are held at once.
CHUNK = 4_000_000
# A precision this small, in nJy⁻² and as a share, lets unseen or coincident sources be solved for.
RIDGE, RELATIVE_RIDGE = 1e-30, 1e-9


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """Arrays lead with (exposure, member); a flux that a band shares is on all its exposures."""

    flux: Array
    variance: Array
    templates: Array
    """(exposure, member, pixel), of unit flux."""
    residual: Array
    """(exposure, pixel): the data less all members, at the best calibrations."""
    weights: Array
    """(exposure, pixel)."""


def fit_amplitudes(
    stack: Stack,
    calibrations: Sequence[Calibration],
    members: Sequence[Member],
    shapes: Sequence[Shapes],
    ids: Sequence[str],
) -> Amplitudes:
    """Fit all the members' fluxes at once. `ids` are those of the group."""
    nuisance = Nuisance.of(calibrations, stack)
    linearization, poses = linearize(stack, nuisance), list[ParameterValues]()
    central = [own.coefficients(stack.bands)[:, own.central] for own in shapes]
    for _ in range(ROUNDS):
        found = _fit(linearization, members, shapes, poses, central, ids, every_draw=False)
        poses = [
            ParameterValues(own.values[own.central], unit * flux[:, None])
            for own, unit, flux in zip(shapes, central, found.flux.T, strict=True)
        ]
        light = (found.flux[:, None] @ found.templates).reshape(stack.pixels.shape)
        noisier = stack.with_photon_noise(light)
        linearization = converge_offsets(
            linearize(noisier, nuisance, members, poses, linearization.next_expansion)
        )
    return _fit(linearization, members, shapes, poses, central, ids, every_draw=True)


def _fit(
    linearization: Linearization,
    members: Sequence[Member],
    shapes: Sequence[Shapes],
    poses: Sequence[ParameterValues],
    central: Sequence[Array],
    ids: Sequence[str],
    every_draw: bool,
) -> Amplitudes:
    stack, weights = linearization.stack, linearization.weights
    count, n, size = len(stack), len(members), weights.shape[1]
    draws = len(shapes[0].values) if every_draw else 1
    fiducial = np.zeros((count, size))
    for member, pose in zip(members, poses, strict=False):
        fiducial += member.image(stack, pose)
    templates, responses = np.empty((count, n, size)), np.empty((count, n, n, draws))
    # Products with the images that the calibrations mix: of the templates, and of each draw.
    products = np.empty((count, n, draws, linearization.images.shape[1]))
    step = max(1, CHUNK // (draws * size * sum(len(m.model.flux) for m in members)))
    for which in (slice(first, first + step) for first in range(0, count, step)):
        images = np.stack(
            [
                _images(stack[which], member, own, unit[which], every_draw)
                for member, own, unit in zip(members, shapes, central, strict=True)
            ],
            axis=1,
        )
        templates[which] = images.mean(axis=2)
        filters = templates[which] * weights[which, None]
        responses[which] = (images @ filters[:, None].mT).transpose(0, 3, 1, 2)
        products[which] = images @ (linearization.images[which] * weights[which, None]).mT[:, None]

    modes, mean = linearization.schur_complement, products.mean(axis=2)
    local, coupling = mean @ modes.local.mT, mean @ modes.shared.mT
    responses -= np.einsum("eil,ejdl->eijd", local, products @ modes.local.mT[:, None])
    varies = np.array([member.per_exposure for member in members])
    solve = partial(_solve_coupled, responses.mean(axis=3), coupling, varies, stack.bands)

    def absorbed(image: Array) -> Array:
        """(exposure, image): the mix that the calibrations make of an image (exposure, pixel)."""
        return linearization.nuisance.effect(
            modes.solve(np.vecdot(linearization.images, (image * weights)[:, None]))[0]
        )

    information = np.vecdot(mean, (linearization.gradient_mix - absorbed(fiducial))[:, None])
    information += np.vecdot(templates, (fiducial * weights)[:, None])
    solved, variance = solve(information[..., None])
    flux = solved[..., 0]
    if draws > 1:
        predicted = np.einsum("eijd,ej->eid", responses, flux)
        predicted -= coupling @ np.einsum(
            "ejdv,ej,esv->sd", products, flux, modes.shared, optimize=True
        )
        predicted = solve(predicted)[0]
        variance += predicted.var(axis=2, ddof=1) * (1 + 1 / draws)
        names = linearization.nuisance.shared_names(stack.bands, ids)
        for i, known in enumerate(own.shared for own in shapes):
            if known and names:
                response = solve(coupling @ modes.shared_root)[0][:, i]
                shift, change = known.correction(names, response, predicted[:, i])
                flux[:, i] += shift
                variance[:, i] += change
    change = (flux[:, None] @ templates)[:, 0] - fiducial
    change -= linearization.image_of(absorbed(change))
    return Amplitudes(flux, variance, templates, linearization.residual - change, weights)


def _images(stack: Stack, member: Member, shapes: Shapes, unit: Array, every_draw: bool) -> Array:
    """(exposure, draw, pixel), of unit flux. `unit` is the central draw's coefficients."""
    pose = ParameterValues(shapes.values[shapes.central], unit)
    if not every_draw:
        return member.image(stack, pose)[:, None].astype(float)
    matrix = member.matrix(stack, shapes.values)
    images = np.einsum("edcp,edc->edp", matrix, shapes.coefficients(stack.bands))
    # What the PSF as supplied adds is small, so one draw's serves for all.
    return images + (np.zeros_like(images[:, 0]) + member.psf_residual(stack, pose))[:, None]


def _solve_coupled(
    precision: Array, coupling: Array, own: Array, bands: Array, information: Array
) -> tuple[Array, Array]:
    """`_solve`, less the precision that the modes which exposures share take, by Woodbury's
    identity. `coupling` is (exposure, member, mode)."""
    cases = information.shape[2]
    solved, variance = _solve(
        precision, np.concatenate([information, coupling], axis=2), own, bands
    )
    flux, response = solved[..., :cases], solved[..., cases:]
    overlap = np.einsum("eis,eic->sc", coupling, solved)
    covariance = np.linalg.inv(np.eye(len(overlap)) - overlap[:, cases:])
    flux = flux + response @ covariance @ overlap[:, :cases]
    return flux, variance + np.vecdot(response @ covariance, response)


def _solve(precision: Array, information: Array, own: Array, bands: Array) -> tuple[Array, Array]:
    """Fluxes (exposure, member, case) and their variances, at a cost linear in exposures.

    Members that have their `own` flux on each exposure are eliminated first.
    """
    precision = precision + np.eye(len(own)) * (RIDGE + RELATIVE_RIDGE * precision)
    shared = ~own
    covariance = np.linalg.inv(precision[:, own][:, :, own])
    cross = precision[:, own][:, :, shared]
    follow = covariance @ cross
    reduced = precision[:, shared][:, :, shared] - cross.mT @ follow
    left = information[:, shared] - follow.mT @ information[:, own]
    flux, variance = np.empty(information.shape), np.empty(information.shape[:2])
    for band in np.unique(bands):
        at = np.flatnonzero(bands == band)
        common = np.linalg.inv(reduced[at].sum(axis=0))
        mean = common @ left[at].sum(axis=0)
        flux[np.ix_(at, shared)], variance[np.ix_(at, shared)] = mean, common.diagonal()
        flux[np.ix_(at, own)] = covariance[at] @ information[at][:, own] - follow[at] @ mean
        total = covariance[at] + follow[at] @ common @ follow[at].mT
        variance[np.ix_(at, own)] = np.einsum("eii->ei", total)
    return flux, variance
