"""The contract of a prior."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit.interfaces.model import ELLIPSE, PointModel, ShapeletModel
from epochfit.interfaces.parameter import POSITION
from epochfit.interfaces.prior import Layout, Prior
from epochfit.interfaces.sampler import Draws, Peak, Sampled, Sampler
from epochfit.shapelets import Basis, galaxy_basis, named_basis
from epochfit.testing.parameters import check_guesses, check_parameters
from epochfit.testing.stacks import EPOCH, STAR_FLUX, draw_values
from epochfit.testing.trial import Fault, Trial, broadcast, require, same, shaped
from epochfit_registry import InputError, Registry

# A block's flux is exp(MIDDLE + WIDTH × point) nJy: ±2σ reaches from 0.002 to 10¹³.
MIDDLE, WIDTH = 12.0, 9.0
# Finds the integral to about 2%.
INTEGRATOR = {"plugin": "importance", "ess": 1500, "max_draws": 30_000}
MAX_ATTEMPTS = 4
# The widths, in points, of its first proposals.
SPANS = (0.5, 0.1, 0.02)
# Points that are tried in the search for a place to start.
SCOUTS = 4000
# In its log: allows for a normalisation that the prior itself finds by drawing.
TOLERANCE = 0.03
# The log of an integral that only the ends of the axes keep finite.
IMPROPER = 50.0


def check_prior(prior: Prior, trial: Trial) -> None:
    base: Any = Sampler
    integrator = Registry.installed().build(base, INTEGRATOR, "check")
    suited, refusals = [], []
    for words, layout in layouts(trial):
        try:
            prior.parameters(layout)
            suited.append((words, layout))
        except InputError as error:
            refusals.append(str(error))
    if not suited:
        raise Fault(f"it refuses every source ({refusals[0]}) Pass `model=` or `bands=` to check.")
    for words, layout in suited:
        with trial.topic(words):
            _check_layout(prior, layout, integrator)


def layouts(trial: Trial) -> Iterator[tuple[str, Layout]]:
    """Sources that a prior may be asked about, each with its description."""
    model, bands = trial.model or Star(), trial.bands
    extended = isinstance(model, ShapeletModel) and not isinstance(model, PointModel)
    basis = model.compound if extended and isinstance(model, ShapeletModel) else None
    layout = Layout(model.parameters, model.flux, bands, None, basis)
    for some in dict.fromkeys([bands[-1:], bands]):
        yield f"{model.name} in {', '.join(some)}", replace(layout, bands=some)
    mjd = EPOCH + np.array([0.0, 11.0])
    yield f"{model.name} as a variable", replace(layout, bands=(bands * 2)[:2], mjd=mjd)
    if trial.model is None:
        rich = galaxy_basis(Basis.from_orders([1.0], [1]), profiles=named_basis("bulge_disc"))
        yield "a galaxy with details", Layout(POSITION + ELLIPSE, rich.flux, bands[:1], None, rich)


class Star(PointModel):
    """The model that is used when the author names none."""

    name = "point"


@dataclass(frozen=True, eq=False)
class _Density:
    """p(α | φ) at one φ, as a sampler's target. It owes nothing to the stand-in."""

    prior: Prior
    layout: Layout
    values: Array

    def evaluate(self, points: Array, rng: np.random.Generator) -> Draws:
        """A point gives the amplitudes' sizes. Their signs would each be a peak of its own, so
        they are summed over: all positive, and one other pattern that stands for the rest."""
        flux, count = self.layout.flux, len(points)
        amplitudes = len(self.layout.bands) * np.count_nonzero(flux)
        signs = np.ones((count, *self.layout.shape))
        positive, first = self._signed(points, signs)
        flips = rng.random((count, amplitudes)) < 0.5
        while (unflipped := ~flips.any(axis=1)).any():
            flips[unflipped] = rng.random((unflipped.sum(), amplitudes)) < 0.5
        signs[..., flux != 0] -= 2 * flips.reshape(count, len(self.layout.bands), -1)
        other, second = self._signed(points, signs)
        total = np.logaddexp(first, second + np.log(2.0**amplitudes - 1))
        chosen = np.where(rng.random(count) < np.exp(first - total), positive.T, other.T).T
        return Draws(points, total, chosen.reshape(count, 1, -1))

    def _signed(self, points: Array, signs: Array) -> tuple[Array, Array]:
        """The coefficients at `points`, and the log density of the points."""
        flux, grid = self.layout.flux, points.reshape(signs.shape).clip(-12, 12)
        # Priors are narrow in a block's flux, if in anything, so that has an axis to itself. The
        # other amplitudes' axes share it out, and each detail is measured against it.
        first = np.flatnonzero(flux)[0]
        total = np.exp(MIDDLE + WIDTH * grid[..., first, None])
        shares = np.where(np.arange(len(flux)) == first, 1.0, np.exp(2 * grid) * (flux != 0))
        sizes = total * shares / shares.sum(axis=2, keepdims=True) / np.where(flux, flux, 1.0)
        coefficients = np.where(flux, signs * sizes, total * np.sinh(2 * grid))
        stretch = 2 * np.where(flux, np.abs(sizes), total * np.cosh(2 * grid))
        stretch[..., first] *= WIDTH / 2
        return coefficients, self.at(coefficients) + np.log(stretch).sum(axis=(1, 2))

    def at(self, coefficients: Array) -> Array:
        values = np.tile(self.values, (len(coefficients), 1))
        result = self.prior.log_density(self.layout, values, coefficients.copy())
        shaped(result, (len(values),), "`log_density`", "(draw,)")
        for bad in coefficients[~(result < np.inf)]:
            raise Fault(
                f"`log_density` is NaN or +inf at {np.array2string(bad, precision=3)}. Where the "
                "prior forbids the coefficients, such as at a negative flux, return -inf."
            )
        return result


def _check_layout(prior: Prior, layout: Layout, integrator: Sampler) -> None:
    parameters, count = prior.parameters(layout), len(layout.parameters)
    check_parameters(parameters)
    require(
        [p.name for p in parameters[:count]] == [p.name for p in layout.parameters],
        "`parameters` must begin with the model's own, in their order.",
    )
    check_guesses(prior.start(layout, np.full(layout.shape[0], STAR_FLUX)), parameters[count:])
    values = draw_values(parameters, 2, 1.0)
    density = _Density(prior, layout, values[0])
    sampled = _integrate(density, integrator)
    coefficients = sampled.draws.coefficients.reshape(-1, *layout.shape)[sampled.weights > 0]
    mixed = values[np.arange(len(coefficients)) % 2]
    require(
        same(
            prior.log_density(layout, mixed, coefficients)[:10:2], density.at(coefficients[:10:2])
        ),
        "a draw's `log_density` depends on the other draws. Sum over every axis but the first.",
    )
    log_total, error = sampled.log_evidence, sampled.log_evidence_err
    require(
        error < 0.1 and log_total < IMPROPER,
        "its integral does not settle, so it is improper, or too narrow for any fit to sample.",
    )
    require(
        abs(log_total) < TOLERANCE + 4 * error,
        f"exp(`log_density`) integrates to {np.exp(log_total):.3g} (± {error:.0%}) over the "
        "coefficients, not 1, and every evidence would be wrong by that factor. Count every "
        "block, and the Jacobian of any change of variable from nJy.",
    )
    _check_stand_in(density, coefficients)


def _integrate(density: _Density, integrator: Sampler) -> Sampled:
    rng, size = np.random.default_rng(0), int(np.prod(density.layout.shape))
    # Fluxes that are alike in every block are the likeliest place to find some of the prior.
    flux = density.layout.flux
    totals = np.tile(np.arange(len(flux)) == np.flatnonzero(flux)[0], len(density.layout.bands))
    levels = rng.standard_normal((SCOUTS, 1)) * totals
    points = levels + 10 ** rng.uniform(-3, 0, (SCOUTS, 1)) * rng.standard_normal((SCOUTS, size))
    found = density.evaluate(points, rng)
    require(np.isfinite(found.log_posterior).any(), "`log_density` is -inf wherever it was tried.")
    best = points[found.log_posterior.argmax()]
    peaks = [Peak(best, width**2 * np.eye(size), -size * np.log(width)) for width in SPANS]
    sampled = None
    for _ in range(MAX_ATTEMPTS):
        sampled = integrator.sample(density, peaks, rng, sampled)
        if Flag.LOW_ESS not in sampled.flags or sampled.log_evidence > IMPROPER:
            break
    assert sampled is not None
    return sampled


def _check_stand_in(density: _Density, coefficients: Array) -> None:
    """`coefficients` (draw, block, coefficient) were drawn from the prior."""
    layout, shape = density.layout, coefficients.shape
    values = np.tile(density.values, (len(coefficients), 1))
    own = np.abs(coefficients @ layout.flux) + 1e-3
    # The estimate of the flux may be far from the truth, and the bounds must hold even then.
    for flux in (own, own[::-1].copy()):
        stand_in = density.prior.stand_in(layout, values, flux)
        mean, sigma, lower, upper = (
            broadcast(array, shape, f"the stand-in's `{name}`", "(draw, block, coefficient)")
            for name, array in vars(stand_in).items()
            if name != "precision"
        )
        require(
            np.isfinite(mean).all() and (sigma > 0).all(),
            "the stand-in needs a finite `mean` and a positive `sigma`.",
        )
        outside = ~((coefficients >= lower) & (coefficients <= upper))
        for place in map(tuple, np.argwhere(outside)):
            raise Fault(
                f"the prior allows a coefficient of {coefficients[place]:.4g}, outside the "
                f"stand-in's bounds ({lower[place]:.4g}, {upper[place]:.4g}). No fit would ever "
                "draw it, so widen them."
            )
        _check_precision(layout, stand_in.precision, sigma.reshape(len(sigma), -1))


def _check_precision(layout: Layout, given: Array | None, sigma: Array) -> None:
    count, size = sigma.shape
    precision = np.eye(size) / sigma[:, None] ** 2
    if given is not None:
        require(not layout.per_exposure, "a variable's stand-in cannot have a `precision`.")
        axes = "(draw, block × coefficient, block × coefficient)"
        precision += broadcast(given, (count, size, size), "the stand-in's `precision`", axes)
    root = np.sqrt(np.einsum("dii->di", precision))
    scaled = precision / (root[:, None] * root[:, :, None])
    require(
        same(scaled, scaled.mT)
        and np.isfinite(scaled).all()
        and np.linalg.eigvalsh(scaled).min() > -1e-9,
        "the stand-in's `precision` plus 1 / sigma² must be symmetric and positive definite.",
    )
