"""The derivatives of a member's light: in the PSFs' geometry, and in its own parameters.

A mixture of Gaussians has them all from one pass of its kernel. Any other model's images are
differenced.
"""

import numpy as np
from scipy.ndimage import correlate1d

from epochfit.arrays import Array
from epochfit.interfaces.model import ShapeletModel
from epochfit.interfaces.psf import GEOMETRY_SIZE
from epochfit.interfaces.rendering import is_mixture, render_derivatives
from epochfit.interfaces.stack import Stack
from epochfit.likelihood.coordinates import Coordinates
from epochfit.likelihood.member import Member, ParameterValues

# Steps of the finite differences: far above float32's rounding, and far below the scale on
# which an image changes. The shift is in units of the PSF's own deviation.
SHIFT_STEP = 0.03
DISTORTION_STEP = 1e-3
IN_GEOMETRY = 9
IN_BLUR = slice(GEOMETRY_SIZE, IN_GEOMETRY)
# A change of a pixel, in deviations of its noise, that is not worth making.
UNSEEN = 0.02
# Of the eighth order, since a PSF residual image is barely sampled.
FIRST_DIFFERENCE = np.array([3, -32, 168, -672, 0, 672, -168, 32, -3]) / 840
SECOND_DIFFERENCE = np.array([-9, 128, -1008, 8064, -14350, 8064, -1008, 128, -9]) / 5040


def geometry_derivatives(stack: Stack, member: Member, pose: ParameterValues) -> Array:
    """Float32 (exposure, derivative, pixel). The first `IN_GEOMETRY` are the light's slopes in the
    six numbers of the PSFs' geometry, and its second derivatives in xx, yy and xy. The slope in
    ln gain is the light itself. A mixture's slopes in its own covariance follow."""
    images = _in_geometry(stack, member, pose)
    if member.placement.nominal_psf:
        images[:, 3:IN_GEOMETRY] = 0.0
    return images


def _in_geometry(stack: Stack, member: Member, pose: ParameterValues) -> Array:
    if isinstance(member.model, ShapeletModel) and is_mixture(stack, member.model.compound.packed):
        view = member.placement.view(stack)
        shapelet = member.shapelet(view, pose.values[None], pose.coefficients)
        return render_derivatives(view, *shapelet, member.tolerance)
    shift = SHIFT_STEP * stack.psfs.widths
    changes = np.zeros((len(stack), IN_GEOMETRY, GEOMETRY_SIZE))
    changes[:, 1, 1] = changes[:, 2, 2] = shift
    changes[:, 3, 3] = changes[:, 4, 4] = changes[:, 5, 5] = DISTORTION_STEP
    changes[:, 6:8] = -changes[:, 1:3]
    changes[:, 8] = changes[:, 1] + changes[:, 2]
    images, step = member.light(stack, pose, changes), shift[:, None, None].astype(np.float32)
    images[:, 1:] -= images[:, :1]
    ahead, behind = images[:, 1:3], images[:, 6:8]
    images[:, 8] = (images[:, 8] - ahead.sum(axis=1)) / step[:, 0] ** 2
    images[:, 1:3], images[:, 6:8] = (ahead - behind) / (2 * step), (ahead + behind) / step**2
    images[:, 3:6] /= DISTORTION_STEP
    return images


def blurred_psf_residual(
    stack: Stack, member: Member, pose: ParameterValues, blur: Array
) -> Array | float:
    """A member's `psf_residual`, with `blur` (exposure, 3) times its second derivatives added.

    A tiny galaxy blurs the whole PSF, so a blur of the PSF must too, if it is to look the same.
    """
    psf_residual = member.psf_residual(stack, pose)
    if not isinstance(psf_residual, np.ndarray) or member.placement.nominal_psf:
        return psf_residual
    if np.abs(blur).max() * np.abs(psf_residual).max() < UNSEEN * stack.noise.min():
        return psf_residual
    images = psf_residual.reshape(stack.pixels.shape)
    along_x, along_y = (correlate1d(images, SECOND_DIFFERENCE, axis) for axis in (2, 1))
    across = correlate1d(correlate1d(images, FIRST_DIFFERENCE, 2), FIRST_DIFFERENCE, 1)
    change = np.einsum("ek,keyx->eyx", blur, [along_x, along_y, across])
    return psf_residual + change.reshape(psf_residual.shape)


def parameter_slopes(
    stack: Stack,
    member: Member,
    pose: ParameterValues,
    coordinates: Coordinates,
    derivatives: Array,
) -> Array:
    """Float32 (exposure, coordinate, pixel), given the member's `geometry_derivatives`."""
    stencil, model = coordinates.stencil(pose.values), member.model
    points = coordinates.at(stencil)
    inverse = np.linalg.inv(points[1:] - points[0])
    drawn = np.ones(len(stencil), bool)
    slopes: Array | float = 0.0
    if isinstance(model, ShapeletModel) and derivatives.shape[1] > IN_GEOMETRY:
        # Only a step that changes the basis itself needs drawing.
        scales, _, terms = model.packed(stencil)
        basis = np.hstack([scales, terms.reshape(len(scales), -1)])
        drawn[1:] = (basis != basis[0]).any(axis=1)[-len(inverse) :]
        view = member.placement.view(stack)
        roots = view.to_pixels[:, None] @ model.transforms(stencil)
        moves = np.zeros((len(stack), len(stencil), derivatives.shape[1]))
        moves[..., 1:3] = model.centres(view, stencil) @ view.to_pixels.mT
        moves[..., IN_GEOMETRY:] = (roots @ roots.mT)[..., [0, 0, 1], [0, 1, 1]]
        mix = (inverse * ~drawn[1:]) @ (moves[:, 1:] - moves[:, :1])
        slopes = mix.astype(np.float32) @ derivatives
    if drawn[1:].any():
        images = member.lights(stack, stencil[drawn], pose.coefficients)
        slopes += inverse[:, drawn[1:]].astype(np.float32) @ (images[:, 1:] - images[:, :1])
    return np.asarray(slopes)
