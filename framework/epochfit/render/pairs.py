"""Pairs of a source's and a PSF's components: which ones matter, and the frame of each."""

import math

from epochfit.arrays import Array
from epochfit.render.jit import part
from epochfit.render.polynomials import substitution


@part
def hidden_count(model: tuple, psfs: tuple, e: int, p: int, tolerance: float, work: Array) -> int:
    """How many of a basis's leading Gaussians one PSF component hides on one exposure.

    What `fold_narrow` loses is a fourth derivative, which may be `tolerance` times a function's
    norm. The count holds for all the draws, so that their differences are smooth.
    """
    transforms, scales, orders, terms = model[1][e], model[2], model[3], model[4][e % len(model[4])]
    widest, psf_scale = 0.0, psfs[1][e, p]
    for transform in transforms:
        widest = max(widest, _variance(transform))
    ratio = widest / (_variance(psfs[0][e, 0]) / 2 * psf_scale**2 + 1e-300)
    allowed, count = tolerance * psf_scale / (abs(psfs[3][e, p, 0]) + 0.1), len(orders) - 2
    for b in range(len(terms)):
        fold_narrow(terms[b], scales[b], 0, work)
        for c in range(count):
            if orders[c] + orders[c + 1] + orders[c + 2] or not _is_hidden(
                terms[b], scales[b], c, ratio, allowed, work
            ):
                count = c
                break
            _fold(scales[b], c, work)
    return max(count, 0)


@part
def _is_hidden(
    terms: Array, scales: Array, c: int, ratio: float, allowed: float, folded: Array
) -> bool:
    """`ratio` is the variance of the basis's unit ellipse over that of the PSF's component."""
    own, near, far = scales[c] ** 2, scales[c + 1] ** 2, scales[c + 2] ** 2
    error = 0.15 * (near - own) * (far - own) * ratio**2
    for f in range(terms.shape[1]):
        norm = 0.0
        for other in range(len(terms)):
            norm += abs(terms[other, f, 0]) / math.sqrt(1 + 0.5 * ratio * scales[other] ** 2)
        if abs(folded[c, f, 0]) * error > allowed * norm:
            return False
    return allowed > 0 and 1.3 * own < near < far / 1.3


@part
def fold_narrow(terms: Array, scales: Array, count: int, out: Array) -> None:
    """Copy `terms` (component, function, term) to `out`, with the first `count` folded away."""
    for c in range(terms.shape[0]):
        for f in range(terms.shape[1]):
            for term in range(terms.shape[2]):
                out[c, f, term] = terms[c, f, term]
    for c in range(count):
        _fold(scales, c, out)


@part
def _fold(scales: Array, c: int, terms: Array) -> None:
    """The next two Gaussians stand in for one, with its flux and second moments."""
    own, near, far = scales[c] ** 2, scales[c + 1] ** 2, scales[c + 2] ** 2
    for f in range(terms.shape[1]):
        terms[c + 1, f, 0] += terms[c, f, 0] * (far - own) / (far - near)
        terms[c + 2, f, 0] -= terms[c, f, 0] * (near - own) / (far - near)


@part
def _variance(t: Array) -> float:
    """The trace of t tᵀ, which is at least the variance along its major axis."""
    return t[0, 0] ** 2 + t[0, 1] ** 2 + t[1, 0] ** 2 + t[1, 1] ** 2


@part
def inverse_root(t: Array, s: float, v: Array, r: float) -> tuple[float, float, float]:
    """L⁻¹ = [[ix, ixy], [0, iy]] for L Lᵀ = s² t tᵀ + r² v vᵀ. Rows then have one v each."""
    xx = s * s * (t[0, 0] ** 2 + t[0, 1] ** 2) + r * r * (v[0, 0] ** 2 + v[0, 1] ** 2)
    yy = s * s * (t[1, 0] ** 2 + t[1, 1] ** 2) + r * r * (v[1, 0] ** 2 + v[1, 1] ** 2)
    xy = s * s * (t[0, 0] * t[1, 0] + t[0, 1] * t[1, 1])
    xy += r * r * (v[0, 0] * v[1, 0] + v[0, 1] * v[1, 1])
    ix = 1 / math.sqrt(max(xx - xy * xy / yy, 1e-14 * xx))
    return ix, -ix * xy / yy, 1 / math.sqrt(yy)


@part
def whiten(t: Array, s: float, ix: float, ixy: float, iy: float, order: int, table: Array) -> None:
    """The substitution from a component's own wavenumbers to the pair's: (L⁻¹ s t)ᵀ."""
    a, c = s * (ix * t[0, 0] + ixy * t[1, 0]), s * (ix * t[0, 1] + ixy * t[1, 1])
    substitution(a, s * iy * t[1, 0], c, s * iy * t[1, 1], order, table)
