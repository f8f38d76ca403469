"""The scene of one tile: its sources, each at its best fit given the others, and the residuals."""

from collections.abc import Sequence

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.psf import PsfStack
from epochfit.scene.best_fits import EPOCH, BestFits
from epochfit.scene.profiles import POSITION
from epochfit.scene.source import DOUBT, ISOPHOTE, Rules, Source, misfit_of
from epochfit.scene.windows import Windows

# Sources take turns until none changes another's χ² by this much, or for this many sweeps.
SETTLED, MAX_SWEEPS = 0.5, 12
# A source's body has this many times the radius that holds this share of that light.
BODY, BODY_SHARE = 1.3, 0.9
# A second peak counts if it has this S/N, and trails the first by less than this χ².
SECOND_PEAK, SECOND_PEAK_CHI2 = 3.0, 24.0
# A source that the residuals showed is kept if it has this S/N, is this many times the seeing from
# any other, and has this share of their light at its centre. Less is a galaxy's own structure.
LEAST_SNR, LEAST_SEPARATION, LEAST_CONTRAST = 5.0, 0.8, 0.75
# Sources that overlap by less than this are several widths apart.
NEAR = 0.01


class Scene:
    """Sources keep their numbers, in the order in which they were added."""

    def __init__(self, windows: Windows, exposures: Array, bands: Sequence[str]) -> None:
        """`exposures` are the windows' rows in a survey, which has these `bands`."""
        self.windows, self.exposures, self._bands = windows, exposures, len(bands)
        self._band = np.array([bands.index(own.info.band) for own in windows.exposures], int)
        self.sources: list[Source | None] = []
        """None for one that no exposure shows, or that was removed."""
        self._places, self._widths = np.zeros((0, 3)), np.zeros(0)
        self._axes, self._due = np.zeros((0, 2, 3)), np.zeros(0, bool)
        self._tried = 0
        """How many of the sources have had their chance to be a diffuse galaxy."""
        self._unsettled = np.zeros(0)
        """The S/N of each source that has yet to settle, and otherwise 0."""

    def add(
        self,
        places: Array,
        axes: Array,
        pixels: Array,
        jacobians: Array,
        rules: Sequence[Rules],
        start: BestFits | None = None,
    ) -> None:
        """Add sources, as yet with no light, or else as they were fitted at the `start`.

        `places` (source, 3) are Cartesian, in arcsec, and `axes` (source, 2, 3) are those of each
        one's offsets. `pixels` (exposure, source, 2) and `jacobians` are from `Exposure.locate`.
        """
        added = [self._source(pixels[:, i], jacobians[:, i], own) for i, own in enumerate(rules)]
        for i, source in enumerate(added):
            if source and start and start.extent[i]:
                on = self.exposures[source.exposures], self._band[source.exposures]
                flux = np.zeros(len(source.flux))
                flux[source.blocks] = start.on_exposures(i, *on)[0]
                state = start.values[i], start.is_point[i], flux, start.snr[i]
                source.start_at(*state, start.extent[i])
            elif source:
                source.start_as_listed()
        self.sources += added
        self._unsettled = np.append(self._unsettled, np.zeros(len(added)))
        self._places, self._axes = np.vstack([self._places, places]), np.vstack([self._axes, axes])
        self._widths = np.append(self._widths, [own.width if own else 1.0 for own in added])
        self._due = np.append(self._due, [own is not None for own in added]).astype(bool)

    def remove(self, number: int) -> None:
        if source := self.sources[number]:
            source.leave()
            self._due |= (source.snr * self._overlaps(number)) ** 2 > SETTLED
        self.sources[number], self._unsettled[number] = None, 0.0

    def fit(self) -> None:
        """Let each source in turn be fitted to the data less the others, the brightest first."""
        self._sweep()
        # The source that is nearest to the top of any light that is left has the first claim to it.
        untried, self._tried = filter(None, self.sources[self._tried :]), len(self.sources)
        levels = {source: source.level() for source in untried}
        for source in sorted(levels, key=levels.__getitem__, reverse=True):
            if levels[source] > DOUBT and source.level() > DOUBT and source.try_as_diffuse():
                self._widths[number := self.sources.index(source)] = source.width
                self._due |= self._overlaps(number) > NEAR
                self._sweep()

    def _sweep(self) -> None:
        for left in range(MAX_SWEEPS, 0, -1):
            due = [(number, own) for number, own in enumerate(self.sources) if own]
            due = [(number, own) for number, own in due if self._due[number]]
            for number, source in sorted(due, key=lambda pair: -pair[1].snr):
                overlaps = self._overlaps(number)
                wait = bool((self._unsettled * overlaps > 1)[self._unsettled > source.snr].any())
                change = source.refit(wait=wait, at_once=left <= MAX_SWEEPS / 2)
                self._widths[number] = source.width
                self._due |= change * overlaps**2 > SETTLED
                self._due[number] = not source.has_settled
                self._unsettled[number] = source.snr * self._due[number]

    def stands_apart(self, number: int) -> bool:
        """Whether a source is one in its own right, and no part of another or of the noise."""
        if not (source := self.sources[number]):
            return False
        near = np.flatnonzero(self._overlaps(number) > NEAR).tolist()
        others = [(n, own) for n in near if n != number and (own := self.sources[n])]
        here = self.fitted_place(number)
        apart = min(
            (np.linalg.norm(self.fitted_place(n) - here) for n, _ in others), default=np.inf
        )
        return bool(
            source.snr > LEAST_SNR
            and apart > LEAST_SEPARATION * source.seeings.min()
            and source.contrast() > LEAST_CONTRAST
        )

    def fitted_place(self, number: int) -> Array:
        """(3,): a source's listed place, moved by its fitted offset."""
        source, axes = self.sources[number], self._axes[number]
        return self._places[number] + (source.values[POSITION] @ axes if source else 0.0)

    def best_fits(self, numbers: Array, rows: Array) -> BestFits:
        """Those of the sources of these `numbers`, which have these ascending `rows`."""
        table, epochs = BestFits.blank(rows, self._bands), [np.zeros(0, EPOCH)]
        for place, number in enumerate(numbers.tolist()):
            if source := self.sources[number]:
                self._describe_fit(source, table, place)
                self._describe_light(source, table, place)
                if source.rules.varies:
                    epochs.append(self._epochs(source, rows[place]))
        return BestFits(**vars(table) | {"epochs": np.concatenate(epochs)})

    def _source(self, pixels: Array, jacobians: Array, rules: Rules) -> Source | None:
        located = np.isfinite(pixels[:, 0] + jacobians[:, 0, 0] + self.windows.noise)
        psfs = {e: self.windows.psf(e, *pixels[e]) for e in np.flatnonzero(located).tolist()}
        if not (usable := {e: psf for e, psf in psfs.items() if psf}):
            return None
        on, stack = np.array([*usable]), PsfStack.of([*usable.values()])
        blocks = np.arange(len(on)) if rules.varies else self._band[on]
        return Source(self.windows, on, pixels[on], jacobians[on], stack, blocks, rules)

    def _overlaps(self, number: int) -> Array:
        """(source,): roughly the cosine between one source's image and each of theirs."""
        square = np.square(self._places - self._places[number]).sum(axis=1)
        # The overlap of two images falls as a Moffat profile does.
        return np.asarray(
            (1 + square / (5 * (self._widths**2 + self._widths[number] ** 2))) ** -2.5
        )

    def _describe_fit(self, source: Source, table: BestFits, place: int) -> None:
        fit, band = source.estimate, self._band[source.exposures]
        assert fit is not None
        table.values[place] = source.galaxy_start(fit) if fit.is_point else fit.values
        table.is_point[place], table.snr[place] = fit.is_point, fit.snr
        precision, count = table.precision[place], len(fit.flux)
        if source.rules.varies:
            weights = np.bincount(band, fit.flux_precision, self._bands) + 1e-200
            sums = np.bincount(band, fit.flux * fit.flux_precision, self._bands)
            table.flux[place], precision[:6, :6] = sums / weights, fit.precision
        else:
            fluxes = slice(6, 6 + count)
            table.flux[place, :count], precision[:6, :6] = fit.flux, fit.value_precision
            precision[fluxes, :6], precision[:6, fluxes] = fit.cross, fit.cross.T
            precision[fluxes, fluxes] = np.diag(fit.flux_precision)
        residual, weights, light = source.residuals()
        table.misfit[place] = misfit_of(residual, weights, light)
        table.background[place] = source.background(residual, weights, table.misfit[place] * light)
        offset, snr = source.highest_peak()
        costs = np.square([offset, fit.values[POSITION]]).sum(axis=1) * fit.prior.precision[0]
        if snr > SECOND_PEAK and (fit.snr**2 - costs[1]) - (snr**2 - costs[0]) < SECOND_PEAK_CHI2:
            table.second_peak[place] = offset

    def _describe_light(self, source: Source, table: BestFits, place: int) -> None:
        radii, heights, sums = source.profile()
        lit = int(np.flatnonzero(heights > ISOPHOTE).max(initial=0)) + 1
        enclosed = np.cumsum(sums[:lit])
        body = BODY * np.interp(BODY_SHARE * enclosed[-1], enclosed, radii[:lit])
        table.reach[place], table.body[place] = radii[lit - 1], min(body, radii[lit - 1])
        band = self._band[source.exposures]
        worst = max(np.median(source.seeings[band == own]) for own in set(band.tolist()))
        table.seeing[place], table.pixel_scale[place] = (
            (source.seeing, worst),
            source.pixel_scales.min(),
        )
        table.extent[place], table.n_exposures[place] = source.extent(radii, heights), len(band)

    def _epochs(self, source: Source, row: int) -> Array:
        assert source.estimate is not None
        epochs = np.zeros(len(source.flux), EPOCH)
        epochs["row"], epochs["exposure"] = row, self.exposures[source.exposures]
        epochs["flux"], epochs["precision"] = source.flux, source.estimate.flux_precision
        return epochs
