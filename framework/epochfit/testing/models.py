"""The contract of a model.

Most of it is one idea. The Fourier transform of a model's image, over that of a star on the same
stamp, is the transform of the light in the sky. So it must be the same on every stamp, its value
at k = 0 is the flux, a shift turns its phase, and it is what `fourier` must return.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.model import FourierModel, Model
from epochfit.interfaces.stamp import Stamp
from epochfit.likelihood.member import Member, ParameterValues, Placement
from epochfit.likelihood.space import StandardSpace
from epochfit.testing.parameters import check_guesses, check_parameters
from epochfit.testing.stacks import STAR_FLUX, VARIED, View, draw_values, make_stack, stamps_of
from epochfit.testing.trial import DAYS, EPOCH, Fault, Trial, require, same, shaped

# Errors are shares of a function's absolute light. The wings that leave the stamp set the floor.
TOLERANCE = 0.01
# The stamp grows until its rim holds less than this share of the light.
SIDES, OUTER_LIGHT = (48, 96, 192, 384), 0.005
# Wavenumbers, up to one (a radian an arcsec) at which the PSF passes half of the signal.
MODES, HIGHEST_MODE = 12, 3.0
# A mover must keep this share of its central light. The dates shrink until it does, down to 4 s.
STAYS, SHORTENINGS = 0.9, 0.1 ** np.arange(8)

VARIANTS = {
    "pixel grid": (
        [View(angle=0.6), View(angle=2.3, mirrored=True), View(scale=0.23)],
        "on a rotated, mirrored or coarser grid. Work in arcsec west and north, from "
        "stamp.offsets(), not in pixels",
    ),
    "PSF": (
        [View(seeing=0.42)],
        "in worse seeing. Draw through the stamp's own PSF, with stamp.convolve, draw_points or "
        "draw_fourier",
    ),
    "calibrations": (
        [View(geometry=(0.1, 0.6, -0.4, 0.1, 0.05, -0.05))],
        "once the calibrations have scaled, shifted and distorted the PSF. Take positions from "
        "stamp.offsets(), draw with the stamp's own methods, and keep nothing between calls",
    ),
}


def check_model(model: Model, trial: Trial) -> None:
    with trial.topic("parameters"):
        check_parameters(model.parameters)
    with trial.topic("flux"):
        flux = model.flux
        require(
            isinstance(flux, np.ndarray) and flux.ndim == 1 and np.isfinite(flux).all(),
            "`flux` must be a property that gives a NumPy array, of one number for each function, "
            f"not {flux!r:.80}.",
        )
        require(flux.any(), "`flux` is 0 for every function; one must carry flux.")
    if trial.faults:
        return
    bench = _Bench(model, trial)
    with trial.topic("matrix"):
        bench.draw(bench.small, bench.values)
    if trial.faults:
        return
    checks = {
        "matrix": bench.check_far_values,
        "batches": bench.check_batches,
        "flux": bench.check_flux,
        "position": bench.check_position,
        "time": bench.check_time,
        "derivatives": bench.check_derivatives,
        "fast path": bench.check_fast_path,
        "coadd": bench.check_transform,
        "start": lambda: check_guesses(model.start(bench.small.stack), model.parameters),
    }
    for topic, check in checks.items():
        with trial.topic(topic):
            check()
    for topic, (views, words) in VARIANTS.items():
        with trial.topic(topic):
            bench.check_same_sky(views, words)


def within_view(model: Model, trial: Trial) -> Trial:
    """The trial, over a time that is short enough for a moving model to stay on its stamps."""

    def central_light(trial: Trial, days: float) -> Array:
        bench, rim = _Bench(model, trial), SIDES[0] // 4
        images = bench.draw(Stamp(make_stack(trial, [View(days=days)], SIDES[0])), bench.values)
        return np.abs(images[..., rim:-rim, rim:-rim]).sum(axis=(1, 2, 3))

    # A model that cannot be drawn is reported by the checks themselves.
    with suppress(Exception), np.errstate(all="ignore"):
        least = STAYS * central_light(trial, 0.0)
        for share in SHORTENINGS:
            shorter = replace(trial, dates=(EPOCH + share * DAYS[0], EPOCH + share * DAYS[1]))
            if all((central_light(shorter, view.days) >= least).all() for view in VARIED):
                return shorter
    return trial


@dataclass(frozen=True, eq=False)
class _Bench:
    """A model at a few typical values of its parameters."""

    model: Model
    trial: Trial

    @cached_property
    def values(self) -> Array:
        return draw_values(self.model.parameters, 3, 0.6)

    @cached_property
    def small(self) -> Stamp:
        return Stamp(make_stack(self.trial, [View()], SIDES[0]))

    @cached_property
    def roomy(self) -> Stamp:
        """A stamp that holds the light."""
        for side in SIDES:
            stamp = Stamp(make_stack(self.trial, [View()], side))
            light, rim = np.abs(self.draw(stamp, self.values)), side // 16
            inner = light[..., rim:-rim, rim:-rim].sum(axis=(2, 3))
            if (inner >= (1 - OUTER_LIGHT) * light.sum(axis=(2, 3))).all():
                break
        return stamp

    @cached_property
    def modes(self) -> Array:
        """(2, mode), in radians an arcsec. The first is 0."""
        lengths = np.append(0, np.geomspace(10 / self.roomy.shape[0], HIGHEST_MODE, MODES))
        turns = 2.4 * np.arange(len(lengths))
        return lengths * np.array([np.cos(turns), np.sin(turns)])

    @cached_property
    def scale(self) -> Array:
        """(draw, coefficient, 1): each function's absolute light."""
        return np.abs(self.draw(self.roomy, self.values)).sum(axis=(2, 3))[..., None] + 1e-30

    @cached_property
    def reference(self) -> Array:
        return self.sky(self.roomy, self.values)

    def draw(self, stamp: Stamp, values: Array) -> Array:
        given, shape = values.copy(), (len(values), len(self.model.flux), *stamp.shape)
        axes = "(draw, coefficient, ny, nx)"
        images = shaped(self.model.matrix(stamp, given), shape, "`matrix`", axes)
        require(np.isrealobj(images), "`matrix` is complex; it must be real.")
        require(np.array_equal(given, values), "`matrix` changes `values`; work on a copy.")
        for bad in values[~np.isfinite(images).all(axis=(1, 2, 3))]:
            raise Fault(f"`matrix` is not finite at {self._named(bad)}, which the prior allows.")
        return images.astype(float)

    def sky(self, stamp: Stamp, values: Array) -> Array:
        """(draw, coefficient, mode): the transform of the light that `matrix` implies."""
        waves = np.exp(-1j * np.tensordot(stamp.stack.offsets()[0], self.modes, (0, 0)))
        star = np.tensordot(stamp.stack.pixels[0], waves, 2) / STAR_FLUX
        return np.tensordot(self.draw(stamp, values), waves, 2) / star

    def error(self, transform: Array) -> float:
        return float(np.max(np.abs(transform - self.reference) / self.scale))

    def check_far_values(self) -> None:
        self.draw(self.small, draw_values(self.model.parameters, 24, 3.5))
        # On a pixel's centre, where r = 0 is the classic division by zero.
        middle = draw_values(self.model.parameters, 1, 0.0)
        grid = self.small.offsets().reshape(2, -1)
        middle[0, :2] = grid[:, np.hypot(*grid).argmin()]
        self.draw(self.small, middle)

    def check_batches(self) -> None:
        alone = np.concatenate([self.draw(self.small, row[None]) for row in self.values])
        require(
            same(alone, self.draw(self.small, self.values)),
            "a draw's image differs between calls, or with the other draws in `values`. Look for "
            "random numbers, and for a sum or a maximum over every axis.",
        )

    def check_flux(self) -> None:
        drawn, declared = self.reference[..., 0].real, self.model.flux
        errors = np.abs(drawn - declared) / self.scale[..., 0]
        draw, function = np.unravel_index(errors.argmax(), errors.shape)
        require(
            errors.max() < 2 * TOLERANCE,
            f"function {function} is declared to have flux {declared[function]:.4g}, but its image "
            f"sums to {drawn[draw, function]:.4g} at {self._named(self.values[draw])}. Normalise "
            "it for all values; stamp.convolve takes light per arcsec², not per pixel.",
        )

    def check_position(self) -> None:
        for axis, words in enumerate(["dx must move the light west", "dy must move it north"]):
            moved = self.values.copy()
            step = -0.25 * np.sign(moved[:, axis])
            moved[:, axis] += step
            back = np.exp(1j * step[:, None, None] * self.modes[axis])
            error = self.error(self.sky(self.roomy, moved) * back)
            require(
                error < TOLERANCE,
                f"{words}, by its value in arcsec, and change nothing else; that is wrong by "
                f"{error:.0%} of the light. stamp.offsets() gives (west, north).",
            )

    def check_same_sky(self, views: list[View], words: str) -> None:
        stamps = stamps_of(make_stack(self.trial, views, self.roomy.shape[0]))
        error = max(self.error(self.sky(stamp, self.values)) for stamp in stamps)
        require(
            error < TOLERANCE, f"it draws another source, by {error:.0%} of its light, {words}."
        )

    def check_time(self) -> None:
        later = Stamp(make_stack(self.trial, [View(days=400.0)], SIDES[0]))
        steady = same(self.draw(later, self.values), self.draw(self.small, self.values))
        require(steady or self.model.moves, "its image changes with time, so set `moves = True`.")
        distance = self.model.wander(self.trial.mjd(400.0) - self.trial.mjd(0.0))
        require(0 <= distance < np.inf, f"`wander` must give a distance in arcsec, not {distance}.")

    def check_derivatives(self) -> None:
        space = StandardSpace(self.model.parameters)
        start = space.to_points(self.values[0])
        for parameter, axis in zip(self.model.parameters, np.eye(len(start)), strict=True):
            # Steps of the prior's deviation, each eight times finer, until they resolve the change.
            for step in 0.1 / 8.0 ** np.arange(3):
                points = start + step * np.arange(8)[:, None] * axis
                images = self.draw(self.small, space.to_values(points))
                size, first, third = (np.abs(np.diff(images, n, 0)).max() for n in (0, 1, 3))
                smooth = first > 0 and third < 0.1 * first + 1e-5 * size
                if smooth or not first:
                    break
            require(first or step < 0.1, f"'{parameter.name}' has no effect on the image.")
            require(
                smooth,
                f"the image is not smooth in '{parameter.name}', so the fit cannot climb it. "
                "Soften any sharp edge over a pixel, and do not round to pixels.",
            )

    def check_fast_path(self) -> None:
        """What a fit draws, by the shapelet kernel or from `fourier`, against `matrix`."""
        if not isinstance(self.model, FourierModel):
            return
        stack = make_stack(self.trial, VARIED, self.roomy.shape[0])
        member = Member(self.model, Placement(np.zeros(2), np.eye(2), stack.position, stack.epoch))
        mix = np.random.default_rng(0).uniform(0.5, 1, (len(stack), len(self.model.flux)))
        plain = np.array([self.draw(stamp, self.values[:1])[0] for stamp in stamps_of(stack)])
        plain = np.einsum("ecyx,ec->eyx", plain, mix).reshape(len(stack), -1)
        fast = member.image(stack, ParameterValues(self.values[0], mix))
        error = np.max(np.abs(fast - plain).sum(axis=1) / np.abs(plain).sum(axis=1))
        require(
            error < TOLERANCE,
            f"a fit draws it from `fourier` or its shapelets, and that differs from `matrix` by "
            f"{error:.0%} of the light. Neither can depend on the band.",
        )

    def check_transform(self) -> None:
        """What the coadd uses, against `matrix`."""
        if not isinstance(self.model, FourierModel) or self.model.moves:
            return
        transform = self.model.fourier(self.values.copy(), *self.modes)
        shaped(transform, self.reference.shape, "`fourier`", "(draw, coefficient, mode)")
        require(np.isfinite(transform).all(), "`fourier` is not finite; look at k = 0.")
        error, conjugate = self.error(transform), self.error(transform.conj())
        require(
            error < 2 * TOLERANCE,
            f"`fourier` differs from the transform of `matrix` by {error:.0%} of the light. It is "
            "∫ f(x) exp(−i k·x) dx before the PSF, with k in radians an arcsec"
            + ("; yours has the opposite sign in the exponent." if conjugate < TOLERANCE else "."),
        )

    def _named(self, values: Array) -> str:
        pairs = zip(self.model.parameters, values, strict=True)
        return ", ".join(f"{parameter.name} = {value:.3g}" for parameter, value in pairs)
