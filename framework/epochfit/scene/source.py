"""One source of a scene: its stamps in the tile's windows, and how it is fitted again."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.psf import FWHM_PER_SIGMA, PsfStack
from epochfit.interfaces.stack import Stack
from epochfit.render.geometry import inverses
from epochfit.render.mixtures import SIDE
from epochfit.render.slopes import normal_equations
from epochfit.render.stamps import MODEL, gather, point_significance, ring_profile, scatter
from epochfit.scene.least_squares import Estimate, ValuePrior, best_estimate
from epochfit.scene.profiles import POSITION, SIZE, draw_psf_residuals, draw_source
from epochfit.scene.windows import Windows

# No PSF or profile is right to better than this share of the light in a pixel. Counting that as
# noise keeps a bright source from ruling its neighbours, and from buying parameters.
ERROR_FLOOR = 0.02
# A source's stamps reach this many times the seeing, and as far as its light is above this share of
# the noise of all the exposures together.
LEAST_RADIUS, FAINTEST_LIGHT = 1.8, 0.15
# A source's light counts down to this share of one exposure's noise, or to the rms of a crowd.
ISOPHOTE = 0.25
# What cannot move a fit by this many deviations is not drawn.
UNSEEN = 0.2
# A source has settled when a fit changes its light by less than this share, or by 1σ.
SETTLED_SHARE = 0.1
# The other kind of source is tried unless this many deviations speak against it.
DOUBT = 4.0
# Its stamps grow only while the data have this share of its outer light in most of these sectors.
LEAST_SUPPORT, SECTORS = 0.3, 8
# A profile misses a spiral's arms by under this share of its light.
WORST_MISFIT = 0.5


@dataclass(frozen=True, eq=False)
class Rules:
    """What a source may be."""

    prior: ValuePrior
    may_be_point: bool = True
    may_be_galaxy: bool = True
    varies: bool = False
    """Whether it has a flux on each exposure, of either sign, rather than in each band."""
    max_radius: int = 128
    """That of its stamps, in pixels."""


class Source:
    """Its arrays lead with its own `exposures`, which are places among the windows.

    It is fitted above a free level on each of its stamps, so that it cannot swell to take up a
    halo, a nebula or an error of the sky.
    """

    _stack: Stack
    _light: Array
    _kept_residual: tuple[Array, Array | None]

    def __init__(
        self,
        windows: Windows,
        exposures: Array,
        pixels: Array,
        jacobians: Array,
        psfs: PsfStack,
        blocks: Array,
        rules: Rules,
    ) -> None:
        """`pixels` are those of its listed position. `blocks` numbers the flux of each exposure."""
        self.exposures, self.blocks, self.rules = exposures, blocks, rules
        self._planes, self._layout = windows.planes, windows.layout[exposures]
        self._pixels = pixels - windows.boxes[exposures, :2]
        self._jacobians, self._to_pixels, self._psfs = jacobians, inverses(jacobians), psfs
        self._noise, self._electron = windows.noise[exposures], windows.electron[exposures]
        self._sky_err, self._widths = windows.sky_err[exposures], psfs.widths
        self.pixel_scales = np.abs(np.linalg.det(jacobians)) ** 0.5
        self.seeings = FWHM_PER_SIGMA * self._widths * self.pixel_scales
        self.seeing = float(np.median(self.seeings))
        beam = np.sqrt(4 * np.pi) * self._widths / self.pixel_scales
        self._confusion = np.nan_to_num(windows.confusion[exposures]) / beam
        """The rms light in a pixel of whatever crowd it lies in, above which its own must stand."""
        self.values, self.is_point = rules.prior.mean.copy(), True
        self.flux, self.snr = np.zeros(blocks.max() + 1), 0.0
        self.estimate: Estimate | None = None
        """That of its last fit."""
        self._is_placed, self.has_settled = True, False
        """Whether that changed it so little that its weights and its kind are right."""
        self._cut_stamps(0.0)

    @property
    def width(self) -> float:
        """The deviation of its image, roughly, in arcsec."""
        radius = 0.0 if self.is_point else math.exp(self.values[SIZE])
        return math.hypot(self.seeing / FWHM_PER_SIGMA, 0.8 * radius)

    @property
    def half_side(self) -> int:
        """That of its stamps, in pixels."""
        return self._stack.shape[0] // 2

    def start_as_listed(self) -> None:
        """Begin with no light, and a guess at its S/N. Of two sources that could reach one peak,
        the nearer has the higher guess, and so is the first to take it."""
        places, snr = self._significance()
        self.snr, self._is_placed = float(snr.max() + snr[len(places) // 2]) / 2, False

    def start_at(
        self, values: Array, is_point: bool, flux: Array, snr: float, radius: float
    ) -> None:
        """Take up an earlier fit, whose light was drawn out to this `radius` in arcsec."""
        self.values, self.is_point, self.flux, self.snr = values.copy(), is_point, flux, snr
        self._redraw(radius)

    def leave(self) -> None:
        """Take its light out of the scene."""
        self._show(np.zeros_like(self._light))

    def refit(self, *, wait: bool = False, at_once: bool = False) -> float:
        """Fit it to the data less the others. Returns the χ² by which its light changed.

        While it must `wait` for a brighter neighbour, a new source keeps its listed position. It
        becomes the likelier of a point and a galaxy only once it has settled too, unless it must
        `at_once`. Sooner, it would spread over light that the neighbour has yet to take.
        """
        held = wait and not (at_once or self._is_placed)
        if not (held or self._is_placed):
            self.leave()
            self.values[POSITION], self._is_placed = self.highest_peak()[0], True
            self._cut_stamps(0.0)
        data, weights = pixels = self._gather()
        before = self._light.reshape(data.shape)

        def light_of(fit: Estimate) -> tuple[Array, float]:
            light = fit.image * fit.flux[self.blocks, None].astype(np.float32)
            return light, float(np.vdot(np.square(light - before), weights))

        light, change = light_of(best := self._fit(pixels, self.values, self.is_point, held))
        self.has_settled = at_once or (
            not wait and change < max(1.0, (SETTLED_SHARE * best.snr) ** 2)
        )
        if self.has_settled and (start := self._rival_start(best)) is not None:
            rival = self._fit(pixels, start, not best.is_point)
            point, galaxy = (best, rival) if best.is_point else (rival, best)
            wins = galaxy.log_evidence > point.log_evidence
            if rival is (galaxy if wins or not self.rules.may_be_point else point):
                (light, change), self.has_settled = light_of(best := rival), False
        self.estimate, self.values, self.is_point = best, best.values, best.is_point
        self.flux, self.snr = best.flux, best.snr
        self._show(light)
        is_cramped = not best.is_point and best.values[SIZE] >= best.prior.largest
        if (change > 1 or is_cramped) and (radius := self._radius_to_move_to()):
            self._redraw(radius)
            self.has_settled = False
        return change

    def try_as_diffuse(self) -> bool:
        """Become a galaxy far wider than its stamps, if it lies on top of a hill of light and that
        is likelier. Their free levels hide such a galaxy. Returns whether it did."""
        if not (self.rules.may_be_galaxy and (radius := self._radius_of_hill())):
            return False
        former = self.half_side * self.pixel_scales.min()
        self._redraw(radius)
        pixels, start = self._gather(), self.rules.prior.mean.copy()
        start[POSITION], start[SIZE] = self.values[POSITION], math.log(radius / 3)
        narrow = self._fit(pixels, self.values, self.is_point, held=True)
        wide = self._fit(pixels, self.rules.prior.within_bounds(start), False)
        light = wide.image * wide.flux[self.blocks, None]
        # The hill may instead be a source that is not listed, which no galaxy here can fit.
        residual, weights = pixels[0] - light, pixels[1]
        levels = _levels(residual, weights)[0]
        fits = misfit_of(residual - levels[:, None], weights, light) < WORST_MISFIT
        if wins := fits and wide.log_evidence > narrow.log_evidence + DOUBT**2:
            self.values, self.is_point, self.flux, self.snr = (
                wide.values,
                False,
                wide.flux,
                wide.snr,
            )
        self._redraw(radius if wins else former)
        return wins

    def highest_peak(self) -> tuple[Array, float]:
        """The offset and the S/N of the likeliest point in the residuals, within its prior."""
        places, snr = self._significance()
        costs = np.square(places).sum(axis=1) * self.rules.prior.precision[0]
        best = int(np.argmax(snr**2 - costs))
        return places[best], float(snr[best])

    def _significance(self) -> tuple[Array, Array]:
        """Offsets (place, 2) across its prior, of which the middle one is 0; and the S/N of a point
        in the residuals at each."""
        prior = self.rules.prior
        reach = min(prior.furthest, 3 * prior.precision[0] ** -0.5)
        side = self._side_for(reach + self.seeing)
        places = self.seeing / 2 * _disc(min(int(2 * reach / self.seeing), side // 2))
        corners = np.rint(self._pixels - (side - 1) / 2).astype(int)
        nothing = np.zeros((len(corners), side, side), np.float32)
        pixels = gather(self._planes, self._layout, corners, nothing, self._electron, ERROR_FLOOR)
        origin = self._pixels - corners
        snr = point_significance(*pixels, side, origin, self._to_pixels, self._widths, places)
        return places, np.abs(snr) if self.rules.varies else snr.clip(0)

    def residuals(self) -> tuple[Array, Array, Array]:
        """The data less the whole scene, their weights, and its light; each (exposure, pixel)."""
        (data, weights), light = self._gather(), self._light.reshape(len(self._light), -1)
        return data - light, weights, light

    def contrast(self) -> float:
        """Its light in its brightest pixels, over that of all the other sources there."""
        light, (start, nx, ny) = self._light.reshape(len(self._light), -1), self._layout.T
        brightest = np.abs(light).argmax(axis=1)
        y, x = np.divmod(brightest, self._light.shape[2]) + self._corners.T[::-1]
        seen = (x >= 0) & (x < nx) & (y >= 0) & (y < ny)
        own = light[seen, brightest[seen]] / self._noise[seen]
        others = self._planes[MODEL, (start + y * nx + x)[seen]] / self._noise[seen] - own
        return float(own @ own / (abs(own @ others) + 1e-30))

    def level(self) -> float:
        """The significance of the mean of its residuals."""
        residual, weights, _ = self.residuals()
        level, total = _levels(residual, weights)
        precision = 1 / (1 / total + self._sky_err**2)
        return float(level @ precision / np.sqrt(precision.sum()))

    def background(self, residual: Array, weights: Array, error: Array) -> float:
        """The rms level of its `residuals`, over the pixel noise; or 0 if that may come of the
        noise, of the sky's own error, or of the `error` (exposure, pixel) of its own light."""
        (level, total), own = _levels(residual, weights), _levels(error, weights)[0]
        # A cosmic ray is no background.
        allowed = DOUBT / np.sqrt(weights + 1e-30)
        level += _levels((residual - level[:, None]).clip(-allowed, allowed), weights)[0]
        variance = 1 / total + self._sky_err**2 + own**2
        if (chi2 := level**2 / variance).sum() < len(chi2) + DOUBT * (
            np.sqrt(2 * len(chi2)) + DOUBT
        ):
            return 0.0
        return float(
            np.sqrt(np.average((level / self._noise) ** 2, weights=total * self._noise**2))
        )

    def profile(self) -> tuple[Array, Array, Array]:
        """Radii in arcsec; and its light over the noise in each of those rings: the highest value,
        and the sum. They reach as far as its stamps do."""
        width = self.seeing / 4
        rings = max(int(self.half_side * self.pixel_scales.min() / width), 1)
        centres = self._stack.origin + self._to_pixels @ self.values[POSITION]
        noise = np.hypot(self._noise, self._confusion / ISOPHOTE)
        found = ring_profile(self._light, noise, centres, self._jacobians, width, rings)
        return width * np.arange(1, rings + 1), found[0], found[1]

    def extent(self, radii: Array, heights: Array) -> float:
        """The radius beyond which its light is too faint to draw, from its `profile`."""
        # A crowd does not average down over the exposures, as the noise does.
        crowd = np.mean(self._confusion / np.hypot(self._noise, self._confusion / ISOPHOTE))
        lit = heights > max(FAINTEST_LIGHT / math.sqrt(len(self.exposures)), crowd)
        return float(radii[lit].max(initial=radii[0]))

    def _radius_of_hill(self) -> float:
        """That of the least square of 3 by 3 blocks whose middle one has the highest residuals by
        far, in arcsec; or 0 if there is none."""
        block = 2 * self.half_side
        while 3 * block <= 2 * self.rules.max_radius:
            corners = self._corners + self.half_side - 3 * block // 2
            nothing = np.zeros((len(corners), 3 * block, 3 * block), np.float32)
            pixels = gather(
                self._planes, self._layout, corners, nothing, self._electron, ERROR_FLOOR
            )
            total, weight = (
                own.reshape(-1, 3, block, 3, block).sum(axis=(0, 2, 4), dtype=float).ravel()
                for own in (pixels[0] * pixels[1], pixels[1])
            )
            level, variance = total / (weight + 1e-100), 1 / (weight + 1e-100)
            variance += variance[4] + self._confusion.mean() ** 2
            rise = (level[4] - level) / np.sqrt(variance)
            others = (weight > 0) & (np.arange(9) != 4)
            if others.any() and rise[others].min() > DOUBT:
                return 1.5 * block * float(self.pixel_scales.min())
            block *= 2
        return 0.0

    def _rival_start(self, best: Estimate) -> Array | None:
        """Where to start the other kind of source, if it has any chance."""
        if not best.is_point:
            error = math.sqrt(abs(np.linalg.inv(best.posterior_precision)[SIZE, SIZE]))
            # The image changes as the square of the radius.
            resolved = 2 * error * DOUBT < 1
            return best.values if self.rules.may_be_point and not resolved else None
        blur, error = best.blur
        if not self.rules.may_be_galaxy:
            return None
        if self.rules.may_be_point and blur < error * math.sqrt(3):
            return None
        return self.galaxy_start(best)

    def galaxy_start(self, point: Estimate) -> Array:
        """The values of a galaxy that looks much like this `point` of the source's."""
        prior, (blur, error) = self.rules.prior, point.blur
        values = np.append(point.values[POSITION], prior.mean[2:])
        # An exponential disc's variance is about the square of its half-light radius.
        radius = math.sqrt(max(blur, min(error, math.exp(2 * prior.mean[SIZE]))))
        radius *= self.rules.may_be_galaxy
        values[SIZE] = math.log(min(max(radius, 1e-3 * self.seeing), 2 * self.seeing))
        return prior.within_bounds(values)

    def _fit(
        self, pixels: tuple[Array, Array], values: Array, is_point: bool, held: bool = False
    ) -> Estimate:
        least = -np.inf if self.rules.varies else 0.0
        # A galaxy that was wider than its stamps could trade any flux against their levels.
        largest = math.log(self.half_side * self.pixel_scales.min())
        prior = replace(self.rules.prior, largest=min(self.rules.prior.largest, largest))
        values = prior.within_bounds(values)
        residual = self._psf_residual_image(values, is_point)

        def estimate(values: Array, flux: Array) -> Estimate:
            images = self._draw(values, is_point, residual)
            sums = normal_equations(images, *pixels, self.blocks, flux, least, True)
            return Estimate(values, is_point, prior, images[:, 0], *sums)

        start = estimate(values, self.flux)
        return start if held else best_estimate(estimate, start, self.width)

    def _draw(self, values: Array, is_point: bool, residual: Array | None) -> Array:
        tolerance = min(UNSEEN / (self.snr + 1), ERROR_FLOOR / 4)
        profile = None if is_point else self.rules.prior.profile
        images = draw_source(self._stack, self._stack.origin, values, profile, tolerance)
        if residual is not None:
            images[:, 0] += residual
        return images

    def _psf_residual_image(self, values: Array, is_point: bool) -> Array | None:
        """For unit flux; None if it could not show. One is kept while the source looks the same."""
        if (strength := self.snr * self._psfs.residual_share) < 5 * UNSEEN:
            return None
        radius = 0.0 if is_point else math.exp(values[SIZE])
        looks = np.array([*values[POSITION], math.hypot(radius, self.seeing / 2)])
        drawn_at, image = self._kept_residual
        if not np.abs(looks - drawn_at).max() / looks[2] * strength < UNSEEN:
            stack, unit = self._stack, np.ones((1, len(self.exposures)))
            profile = None if is_point else self.rules.prior.profile
            image = draw_psf_residuals(stack, [stack.origin], values[None], [profile], unit)
            self._kept_residual = looks, image
        return image

    def _gather(self) -> tuple[Array, Array]:
        where = self._planes, self._layout, self._corners
        return gather(*where, self._light, self._electron, ERROR_FLOOR)

    def _show(self, light: Array) -> None:
        light = light.reshape(self._light.shape)
        scatter(self._planes[MODEL], self._layout, self._corners, light - self._light)
        self._light = light

    def _radius_to_move_to(self) -> float | None:
        """That of new stamps, if its light has outgrown these, or left most of them empty."""
        radii, heights, _ = self.profile()
        wanted = self.extent(radii, heights)
        wanted *= 1.5 if wanted == radii[-1] else 1.0
        side, (x, y) = self._side_for(wanted), self.values[POSITION] - self._centre
        if side > 2 * self.half_side and not self._is_seen_all_round(radii[-1] / 2):
            wanted, side = radii[-1] * 0.99, 2 * self.half_side
        off_centre = math.hypot(x, y) > radii[-1] / 4
        return wanted if off_centre or not self.half_side < side <= 2 * self.half_side else None

    def _is_seen_all_round(self, beyond: float) -> bool:
        """Whether the data have its light, `beyond` a radius in arcsec, in most directions. If not,
        it is leaning on a source that is not listed, and would go on growing over others."""
        data, weights = self._gather()
        light = self._light.reshape(data.shape)
        x, y = (
            self._stack.offsets().reshape(len(data), 2, -1) - self.values[POSITION, None]
        ).swapaxes(0, 1)
        outer = np.hypot(x, y) > beyond
        sector = ((np.arctan2(y, x)[outer] / np.pi + 1) * SECTORS / 2).astype(int) % SECTORS
        seen, drawn = (np.bincount(sector, (weights * light * own)[outer]) for own in (data, light))
        supported = seen + 2 * np.sqrt(drawn) >= LEAST_SUPPORT * drawn
        return bool(np.count_nonzero(~supported) <= SECTORS / 4)

    def _side_for(self, radius: float) -> int:
        half = (np.maximum(radius, LEAST_RADIUS * self.seeings) / self.pixel_scales).max()
        return SIDE * math.ceil(2 * min(half, self.rules.max_radius) / SIDE)

    def _redraw(self, radius: float) -> None:
        self.leave()
        self._cut_stamps(radius)
        residual = self._psf_residual_image(self.values, self.is_point)
        image = self._draw(self.values, self.is_point, residual)[:, 0]
        self._show(image * self.flux[self.blocks, None].astype(np.float32))

    def _cut_stamps(self, radius: float) -> None:
        side, self._centre = self._side_for(radius), self.values[POSITION].copy()
        middle = self._pixels + self._to_pixels @ self._centre
        self._corners = np.rint(middle - (side - 1) / 2).astype(int)
        self._light = np.zeros((len(middle), side, side), np.float32)
        origin = self._pixels - self._corners
        self._stack = Stack.blank((side, side), origin, self._jacobians, self._psfs)
        self._kept_residual = np.full(3, np.nan), None


def _levels(images: Array, weights: Array) -> tuple[Array, Array]:
    """(exposure,): the weighted mean of each of the `images` (exposure, pixel), and its weight."""
    total = weights.sum(axis=1, dtype=float) + 1e-100
    return np.vecdot(images, weights) / total, total


def misfit_of(residual: Array, weights: Array, light: Array) -> float:
    """The rms share of the `light` that the residuals show beyond twice their own scatter. The
    weights allow for the error floor."""
    signal = (weights * light * light).ravel().astype(float)
    power = signal @ signal + 1e-200
    excess = signal @ (weights * residual * residual - (weights > 0)).ravel() / power
    return float(np.sqrt(np.clip(excess + ERROR_FLOOR**2 - 2 * np.sqrt(2 / power), 0, 1)))


@lru_cache(maxsize=32)
def _disc(radius: int) -> Array:
    """(point, 2): the whole numbers within a radius."""
    grid = np.indices((2 * radius + 1,) * 2, float).reshape(2, -1).T - radius
    return grid[np.hypot(*grid.T) <= radius + 1e-9]
