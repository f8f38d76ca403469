"""The coadd likelihood: a draw costs the same for any number of exposures.

A member's light is written as a sum of some fixed functions on the sky: its own at the fiducial
model, and shapelets around it. Each is drawn once on the exposures, and their products are summed
within each band, with every pixel's own weight and all the modes marginalised. Those sums are the
coadd. A draw's amplitudes on the fixed functions then follow from its Fourier transform.

The only approximation is the part of a draw that those functions lack. Its size is known for
every draw, so the coadd states its own error, and can gain functions until that is small.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag, lapack

from epochfit.arrays import Array
from epochfit.interfaces.model import ShapeletModel
from epochfit.interfaces.rendering import psf_spectra
from epochfit.interfaces.stack import Stack
from epochfit.likelihood.linearization import Linearization
from epochfit.likelihood.member import Member, Placement
from epochfit.likelihood.quadratic import Planes, Quadratic, column_order
from epochfit.render.products import many_products
from epochfit.shapelets import Basis

# The shapelets' scales, in units of a member's ellipse, and their orders. They span a shift or a
# change of shape to the fourth order, and a change of profile from a nucleus to a halo.
GALAXY_SHAPELETS, POINT_SHAPELETS = ((0.3, 0.8, 2.0, 5.0), (2, 4, 3, 0)), ((1.0,), (4,))
# Transforms are compared at this many wavenumbers for each function, and at least this many.
WAVENUMBERS_EACH, WAVENUMBERS = 10, 128
# They reach this k σ, where a Moffat PSF passes about 1e-3.
FINEST = 6.0
# The ellipse is blurred by this many of the PSF's deviations, as no finer function would show.
NARROWEST = 0.7
# Up to this S/N, sums in single precision move ln L by under 0.01.
SINGLE_PRECISION = 150.0
# Functions that differ by less than this share of their norm are lost to rounding: that of the
# sums in single precision, and that of the images themselves.
SINGLE_ROUNDING, ROUNDING = 2e-3, 1e-5
# A member has at most this many functions, which is half of the values that they are matched on.
MAX_FUNCTIONS = 400
# Values of the draws' transforms and of their products that are held at once.
CHUNK = 500_000


class _Shapelets(ShapeletModel):
    """Plain shapelets, which are drawn as any model is."""

    scales: tuple[float, ...]
    orders: tuple[int, ...]

    @cached_property
    def compound(self) -> Basis:
        return Basis.from_orders(self.scales, self.orders)


@cache
def _shapelets(extended: bool) -> _Shapelets:
    scales, orders = GALAXY_SHAPELETS if extended else POINT_SHAPELETS
    return _Shapelets(scales=scales, orders=orders)


@dataclass(frozen=True, eq=False)
class SkyBasis:
    """The fixed functions of one member."""

    wavenumbers: Array
    """(2, mode), in the member's own plane."""
    transfer: Array
    """Float32 (value,): how much the exposures see of the real and imaginary part of each mode."""
    spectra: Array
    """(function, value): the functions' transforms, times that."""
    images: Array
    """Float32 (exposure, function, pixel)."""
    rounding: float

    @classmethod
    def around(cls, linearization: Linearization, index: int, ellipse: Array | None) -> Self:
        """One fiducial member's own functions, and shapelets on an `ellipse` (η₁, η₂, ln r) at
        that place. With no ellipse they suit only a point."""
        stack, member, pose = (
            linearization.stack,
            linearization.members[index],
            linearization.poses[index],
        )
        single = linearization.signal_to_noise < SINGLE_PRECISION and len(member.model.flux) <= 2
        count = max(WAVENUMBERS, WAVENUMBERS_EACH * len(member.model.flux))
        wavenumbers, transfer = _spiral(member.placement.view(stack), count)
        empty = np.zeros((len(stack), 0, stack.pixels[0].size), np.float32)
        basis = cls(
            wavenumbers,
            transfer,
            np.zeros((0, len(transfer))),
            empty,
            SINGLE_ROUNDING if single else ROUNDING,
        )
        shapelets = Member(_shapelets(ellipse is not None), member.placement)
        one, two, size = (0.0, 0.0, -np.inf) if ellipse is None else ellipse
        blurred = 0.5 * np.logaddexp(2 * size, 2 * np.log(NARROWEST * stack.typical_width))
        share = np.exp(2 * (size - blurred))
        frame = np.array([[*pose.values[:2], share * one, share * two, blurred]])
        return basis._with(stack, member, pose.values[None])._with(stack, shapelets, frame)

    def seen(self, member: Member, values: Array) -> Array:
        """Float32 (draw, function, value): a member's transforms, times the `transfer`."""
        return member.fourier(values, self.wavenumbers).view(np.float32) * self.transfer

    @cached_property
    def whitener(self) -> Array:
        """(function, function): makes the functions orthonormal, each in turn."""
        gram = self.spectra @ self.spectra.T
        # The first function is the fiducial light, which must be matched exactly.
        ridge = np.append(0.0, self.rounding**2 * gram.diagonal()[1:]) + 1e-200
        root = lapack.dpotrf(gram + np.diag(ridge), lower=True)[0]
        return np.asarray(lapack.dtrtri(root, lower=True)[0])

    @cached_property
    def filters(self) -> Array:
        """Float32 (value, function): a transform's amplitudes on the orthonormal functions."""
        return (self._orthonormal * self.transfer).T.astype(np.float32, order="C")

    @cached_property
    def _orthonormal(self) -> Array:
        return np.asarray(self.whitener @ self.spectra)

    def missed(self, spectra: Array) -> Array:
        """What the functions lack of some `seen` transforms (..., value)."""
        flat = spectra.reshape(-1, spectra.shape[-1])
        return np.reshape(flat - flat @ self._orthonormal.T @ self._orthonormal, spectra.shape)

    def enlarged(self, stack: Stack, member: Member, values: Array, error: float) -> Self:
        """With enough of a member's functions at these `values` (draw, parameter) that the rest are
        matched to within `error` of their norm."""
        count, spectra = len(member.model.flux), self.seen(member, values).astype(float)
        spectra /= np.linalg.norm(spectra, axis=2, keepdims=True) + 1e-100
        missed = self.missed(spectra.reshape(-1, spectra.shape[2]))
        # Pivoting takes the function that is worst matched so far, again and again.
        _, pivots, rank, _ = lapack.dpstrf(
            missed @ missed.T, tol=max(error, 3 * self.rounding) ** 2
        )
        room = min(MAX_FUNCTIONS, len(self.transfer) // 2) - len(self.spectra)
        chosen = pivots[: min(rank, max(room, 0))] - 1
        draws, place = np.unique(chosen // count, return_inverse=True)
        functions = place * count + chosen % count
        return self._with(stack, member, values[draws], functions) if len(chosen) else self

    def _with(
        self, stack: Stack, member: Member, values: Array, chosen: Array | None = None
    ) -> Self:
        always = replace(member, centre=replace(member.centre, lifetime=None))
        images = always.matrix(stack, values).reshape(len(stack), -1, self.images.shape[2])
        spectra = self.seen(member, values).reshape(-1, len(self.transfer))
        if chosen is not None:
            images, spectra = images[:, chosen], spectra[chosen]
        images = np.concatenate([self.images, images], axis=1)
        return replace(self, spectra=np.vstack([self.spectra, spectra]), images=images)


def _spiral(stack: Stack, count: int) -> tuple[Array, Array]:
    """Wavenumbers (2, mode), and the root of the weight that the exposures give each value.

    They crowd towards 0 and form no lattice, so they tell models apart however wide those are.
    """
    directions, area = _unit_spiral(count)
    finest = FINEST / (stack.psfs.widths * np.sqrt(stack.pixel_area)).min()
    transfer = psf_spectra(stack.psfs, finest * directions, stack.jacobian)
    power = stack.noise**-2 * stack.pixel_area @ (transfer.real**2 + transfer.imag**2) * area
    return finest * directions, np.sqrt(power / power.sum()).repeat(2).astype(np.float32)


@cache
def _unit_spiral(count: int) -> tuple[Array, Array]:
    share, turns = (np.arange(count) + 0.5) / count, np.arange(count) * (np.sqrt(5) - 1) / 2
    return share**2 * [np.cos(np.pi * turns), np.sin(np.pi * turns)], share**3


class Coadd:
    """The exposures about a fiducial model, summed on its members' bases. It serves any hypothesis
    about sources at those members' places."""

    def __init__(
        self,
        linearization: Linearization,
        band: Array,
        bases: dict[Placement, SkyBasis],
        varies: bool,
    ) -> None:
        """`band` (exposure,) numbers the bands from 0. If any hypothesis `varies`, each exposure's
        sums are kept apart."""
        self.linearization, self.band, self.bases, self.varies = linearization, band, bases, varies
        each, blocks = [*bases.values()], np.arange(len(band)) if varies else band
        images = each[0].images if len(each) == 1 else np.hstack([own.images for own in each])
        whitener = each[0].whitener if len(each) == 1 else block_diag(*(b.whitener for b in each))
        single = all(own.rounding == SINGLE_ROUNDING for own in each)
        gram, products = many_products(images, linearization.weights, linearization.images, single)
        gram, planes = whitener @ gram @ whitener.T, Planes.on_exposures(linearization)
        self.sums = planes.empty(1, blocks, len(whitener))
        """One draw, whose columns are the orthonormal functions."""
        planes.add((gram, whitener @ products), blocks, self.sums)
        _make_definite(self.sums.precision[0], self.sums.coupling[0])
        ends = np.cumsum([0, *(len(own.spectra) for own in each)]).tolist()
        self.columns = dict(zip(bases, map(slice, ends, ends[1:]), strict=True))
        self.weights = {place: gram[0, :, at.start, at.start] for place, at in self.columns.items()}
        """By member: each exposure's precision on the amplitude of an orthonormal function."""


def _make_definite(precision: Array, coupling: Array) -> None:
    """Undo any negative curvature that rounding gave to a sum of functions that is nearly nothing.

    `precision` is (block, function, function), and the `coupling` (block, function, mode) to the
    shared modes takes some of it away. Both are changed in place.
    """
    try:
        roots = np.linalg.cholesky(precision)
    except np.linalg.LinAlgError:
        strengths, directions = np.linalg.eigh(precision)
        least = 1e-12 * np.abs(strengths).max(axis=1, keepdims=True) + 1e-200
        roots = directions * np.sqrt(np.abs(strengths) + least)[:, None]
        precision[:] = roots @ roots.mT
    if coupling.size:
        whitened = np.linalg.solve(roots, coupling).reshape(-1, coupling.shape[2])
        shares, modes = np.linalg.eigh(whitened.T @ whitened)
        coupling[:] = coupling @ (modes / np.maximum(shares, 1.0) @ modes.T)


class CoaddLikelihood:
    """The likelihood of some members on a coadd."""

    name = "coadd"

    def __init__(self, coadd: Coadd, members: Sequence[Member], offset: float = 0.0) -> None:
        """`offset` is added to ln L."""
        self.coadd, self.members, self._order = coadd, members, column_order(members)
        self._offset, self.empty_sky = offset, float(coadd.sums.constant[0]) + offset
        sums = coadd.sums.information[0, ..., None], coadd.sums.coupling[0], coadd.sums.precision[0]
        summed, self._first_precision = np.concatenate(sums, axis=2), 1 + sums[1].shape[2]
        varies = any(member.per_exposure for member in members)
        if coadd.varies and not varies:
            summed = np.array([summed[coadd.band == b].sum(axis=0) for b in np.unique(coadd.band)])
        self._sums = np.ascontiguousarray(summed.swapaxes(0, 1))
        """(function, block, [information, each shared mode, each function])."""
        self._active = None
        if varies and any(member.centre.lifetime for member in members):
            self._active = np.hstack(
                [members[i].is_active(coadd.linearization.stack) for i in self._order]
            )
        columns = sum(len(member.model.flux) for member in members)
        self._step = max(4, CHUNK // (columns * max(self._sums[0].size, 2 * WAVENUMBERS)))

    def quadratic(self, values: Sequence[Array]) -> Quadratic:
        starts = range(0, len(values[0]), self._step)
        parts = [self._terms([own[i : i + self._step] for own in values]) for i in starts]
        information, precision, coupling = (
            parts[0] if len(parts) == 1 else map(np.vstack, zip(*parts, strict=True))
        )
        if self._active is not None:
            active = self._active[..., None]
            information, coupling = information * self._active, coupling * active
            precision = precision * active * active.mT
        return Quadratic(
            np.full(len(information), self.empty_sky), information, precision, coupling
        )

    def error(self, values: Sequence[Array], coefficients: Array) -> tuple[float, float]:
        """What the functions lack of a draw is no bias, as the data that it would meet are noise.
        Its norm, in deviations of that noise, is the rms error of ln L. That is of high order in
        the parameters, and does about half the harm of a smooth error."""
        coadd, square, first = self.coadd, 0.0, 0
        amplitudes = coefficients[:, :, 0] * (1 if self._active is None else self._active)
        for i in self._order:
            member, own = (
                self.members[i],
                slice(first, first := first + len(self.members[i].model.flux)),
            )
            basis, weights = coadd.bases[member.centre], coadd.weights[member.centre]
            weights = (
                weights if len(weights) == amplitudes.shape[1] else np.bincount(coadd.band, weights)
            )
            missed = basis.missed(basis.seen(member, values[i]))
            norms = np.vecdot(amplitudes[..., own] @ (missed @ missed.mT), amplitudes[..., own])
            square += norms @ weights
        return 0.0, float(np.sqrt(square).mean()) / 2

    def raised(self, offset: float) -> Self:
        """With this added to ln L."""
        raised = copy(self)
        raised._offset, raised.empty_sky = self._offset + offset, self.empty_sky + offset
        return raised

    def enlarged(self, values: Sequence[Array], error: float) -> Self:
        """With more functions, which match the members at some `values` (draw, parameter) each to
        within `error` of their norm."""
        coadd, bases = self.coadd, dict(self.coadd.bases)
        for member, own in zip(self.members, values, strict=True):
            bases[member.centre] = bases[member.centre].enlarged(
                coadd.linearization.stack, member, own, error
            )
        if bases == coadd.bases:
            return self
        return type(self)(
            Coadd(coadd.linearization, coadd.band, bases, coadd.varies), self.members, self._offset
        )

    def _terms(self, values: Sequence[Array]) -> tuple[Array, Array, Array]:
        count, (_, blocks, width) = len(values[0]), self._sums.shape
        amplitudes, products = [], []
        for i in self._order:
            member = self.members[i]
            basis, own = self.coadd.bases[member.centre], self.coadd.columns[member.centre]
            spectra = member.fourier(values[i], basis.wavenumbers).view(np.float32)
            flat = (spectra.reshape(-1, spectra.shape[2]) @ basis.filters).astype(float)
            amplitudes.append((own, flat.reshape(count, 1, -1, flat.shape[1])))
            summed = flat @ self._sums[own].reshape(flat.shape[1], -1)
            products.append(summed.reshape(count, -1, blocks, width).swapaxes(1, 2))
        summed = products[0] if len(products) == 1 else np.concatenate(products, axis=2)
        with_functions = summed[..., self._first_precision :]
        precision = [_row_products(with_functions[..., own], flat) for own, flat in amplitudes]
        square = precision[0] if len(precision) == 1 else np.concatenate(precision, axis=3)
        return summed[..., 0], square, summed[..., 1 : self._first_precision]


def _row_products(rows: Array, others: Array) -> Array:
    """`rows @ others.mT`. For so few rows a sum of products is quicker than a matrix product."""
    if others.shape[2] > 2:
        return np.asarray(rows @ others.mT)
    return np.asarray(np.vecdot(rows[:, :, :, None], others[:, :, None]))
