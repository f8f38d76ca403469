"""A tile's pixels: a window of each exposure, with its weights and the scene's model of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.psf import DEFAULT_ORDERS, Psf, fit_psf
from epochfit.interfaces.reader import Exposure, PsfImage, WholeExposure
from epochfit.render.stamps import DATA, MODEL, WEIGHT

# A window is read in blocks of this side, over which a pixel's area hardly changes.
BLOCK = 256
# Sources within one cell of this side share a PSF. It changes far less than the error floor.
PSF_CELL = 128
RECENT = 3
# The sky's error where an exposure states none, over the pixel noise, as in the `sky` calibration.
SKY_ERROR = 0.02


def whitened_cuts(exposure: Exposure, rows: Array, boxes: Array) -> list[tuple[Array, Array]]:
    """As `Exposure.cut`, through the filter that makes any correlated noise white."""
    if not (whitening := exposure.info.whitening):
        return exposure.cut(rows, boxes)
    cuts = exposure.cut(rows, boxes + whitening.margin * np.array([-1, -1, 2, 2]))
    return [whitening.stamp(*cut) for cut in cuts]


class PsfFitter:
    """Fits one exposure's PSFs, as they are through its filter."""

    def __init__(self, exposure: Exposure, orders: Sequence[int], whitened: bool = True) -> None:
        self._exposure, self._orders = exposure, orders
        self._whitening = exposure.info.whitening if whitened else None
        self._latest: tuple[PsfImage | None, Psf | None] = None, None
        self._fitted: list[Psf] = []

    def at(self, rows: Array, pixels: Array) -> list[Psf | None]:
        """The PSF at each of `pixels` (n, 2), or None where it is unusable."""
        fitted = []
        for image in self._exposure.psfs(rows, pixels):
            if image is not self._latest[0]:
                self._latest = image, self._fit(image)
            fitted.append(self._latest[1])
        return fitted

    def _fit(self, image: PsfImage) -> Psf | None:
        if self._whitening:
            image = replace(image, samples=self._whitening.psf(image.samples, image.oversampling))
        # A PSF changes slowly, so a recent fit's shapelets will often serve.
        for recent in self._fitted[: -RECENT - 1 : -1]:
            if psf := recent.with_residual_of(image):
                return psf
        psf = fit_psf(image, self._orders)
        self._fitted = [*self._fitted[-RECENT:], psf] if psf else self._fitted
        return psf


class Windows:
    """Arrays lead with the exposure. `render.stamps` describes the `planes` and their `layout`."""

    def __init__(self, exposures: Sequence[Exposure], boxes: Array, row: int = 0) -> None:
        """`boxes` are (x0, y0, nx, ny). An exposure that keeps a cut-out for each source gives
        that of the source in this `row`."""
        self.exposures, self._row = exposures, row
        self.boxes = self.clipped(exposures, boxes)
        sizes = self.boxes[:, 2] * self.boxes[:, 3]
        self.layout = np.column_stack([np.cumsum(sizes) - sizes, self.boxes[:, 2:]])
        self.planes = np.zeros((3, sizes.sum()), np.float32)
        self.noise = np.array([*map(self._read, range(len(exposures)))])
        """That of a typical pixel, in nJy; infinite if the window has none."""
        infos = [exposure.info for exposure in exposures]
        self.electron = np.array([info.flux_scale / info.gain for info in infos])
        """nJy in one electron, where the weights lack the sources' photon noise; else 0."""
        stated = [info.columns.get("sky_err", 0.0) * info.flux_scale for info in infos]
        self.sky_err = np.fmax(stated, SKY_ERROR * self.noise)
        self.confusion = np.array([info.columns.get("confusion_err", 0.0) for info in infos])
        """The rms flux of a crowd or a nebula in one square arcsecond, in nJy."""
        self._fitters = [PsfFitter(exposure, DEFAULT_ORDERS) for exposure in exposures]
        self._psfs: dict[tuple[int, int, int], Psf | None] = {}

    @staticmethod
    def clipped(exposures: Sequence[Exposure], boxes: Array) -> Array:
        """The part of each box that is on its exposure."""
        return np.array([*map(_on_image, exposures, boxes)], int).reshape(-1, 4)

    def image(self, plane: int, exposure: int) -> Array:
        """(ny, nx): a view of one window."""
        start, nx, ny = self.layout[exposure]
        return self.planes[plane, start : start + nx * ny].reshape(ny, nx)

    def residual(self, exposure: int) -> Array:
        """(ny, nx): the data less the model."""
        return self.image(DATA, exposure) - self.image(MODEL, exposure)

    def psf(self, exposure: int, x: float, y: float) -> Psf | None:
        """That near a pixel of the exposure."""
        key = exposure, int(x // PSF_CELL), int(y // PSF_CELL)
        if key not in self._psfs:
            (self._psfs[key],) = self._fitters[exposure].at(
                np.array([self._row]), np.array([[x, y]])
            )
        return self._psfs[key]

    def _read(self, exposure: int) -> float:
        x0, y0, nx, ny = self.boxes[exposure].tolist()
        data, weight = self.image(DATA, exposure), self.image(WEIGHT, exposure)
        for y in range(0, ny if nx else 0, BLOCK):
            starts, height = range(0, nx, BLOCK), min(BLOCK, ny - y)
            boxes = np.array([(x0 + x, y0 + y, min(BLOCK, nx - x), height) for x in starts])
            cuts = whitened_cuts(self.exposures[exposure], np.full(len(boxes), self._row), boxes)
            for x, (values, weights) in zip(starts, cuts, strict=True):
                block = np.s_[y : y + BLOCK, x : x + BLOCK]
                data[block], weight[block] = np.where(weights > 0, values, 0), weights
        sample = weight.ravel()[:: weight.size // 4096 + 1]
        sample = sample[sample > 0] if sample.any() else weight[weight > 0]
        return float(np.median(sample)) ** -0.5 if len(sample) else np.inf


def _on_image(exposure: Exposure, box: Array) -> Array:
    if not isinstance(exposure, WholeExposure):
        return box
    low, high = (
        np.clip(corner, 0, exposure.shape[::-1]) for corner in (box[:2], box[:2] + box[2:])
    )
    return np.append(low, high - low)
