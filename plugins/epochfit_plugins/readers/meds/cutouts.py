"""An exposure of which only a cut-out round each source is kept, as in a MEDS file."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from epochfit.plugin import Array, Exposure, ExposureInfo, PsfImage, to_plane
from epochfit_plugins.readers.fits.blocks import Window
from epochfit_plugins.readers.fits.planes import Plane
from epochfit_plugins.readers.headers.mapping import MARGIN
from epochfit_plugins.readers.images.pixels import Pixels, pad

CUTOUT = np.dtype(
    [
        ("row", "i8"),  # the source's place in `Sources`
        ("position", "f8", 2),  # (ra, dec) in degrees
        ("pixel", "f8", 2),  # (x, y) of that position in the original image
        ("jacobian", "f8", (2, 2)),
        ("corner", "i8", 2),  # (x, y) of the cut-out's first pixel in the original image
        ("side", "i8"),
        ("start", "i8"),  # of its pixels, in the flat planes
        ("psf_shape", "i8", 2),  # (ny, nx)
        ("psf_centre", "f8", 2),  # (y, x)
        ("psf_start", "i8"),
    ]
)


@dataclass(frozen=True, eq=False)
class CutoutExposure(Exposure):
    """Pixel positions are those of the original image, so neighbours share one frame."""

    info: ExposureInfo
    cutouts: Array
    """Of dtype `CUTOUT`, sorted by row."""
    pixels: Pixels
    """Planes of one row, in which the cut-outs follow each other."""
    psf: Plane

    def locate(self, rows: Array, positions: Array) -> tuple[Array, Array]:
        found, cutouts = self._find(rows)
        pixels, jacobians = np.full((len(rows), 2), np.nan), np.full((len(rows), 2, 2), np.nan)
        offsets = to_plane(cutouts["position"], positions[found])
        near = cutouts["pixel"] + np.linalg.solve(cutouts["jacobian"], offsets[..., None])[..., 0]
        half = cutouts["side"][:, None] / 2
        inside = (np.abs(near + 0.5 - cutouts["corner"] - half) <= half + MARGIN).all(axis=1)
        pixels[found[inside]], jacobians[found[inside]] = near[inside], cutouts["jacobian"][inside]
        return pixels, jacobians

    def cut(self, rows: Array, boxes: Array) -> list[tuple[Array, Array]]:
        found, cutouts = self._find(rows)
        nothing = np.zeros((0, 0), np.float32)
        held: dict[int, Any] = dict.fromkeys(range(len(rows)), ((nothing, nothing), (0, 0)))
        for index, cutout, stamp in zip(found, cutouts, self.whole(cutouts), strict=True):
            held[index] = stamp, cutout["corner"]
        return [
            _crop(held[i][0], held[i][1], box)
            for i, box in enumerate(np.asarray(boxes, int).tolist())
        ]

    def whole(self, cutouts: Array) -> list[tuple[Array, Array]]:
        """The pixels and weights of some of `self.cutouts`."""
        if not len(cutouts):
            return []
        sizes = cutouts["side"] ** 2
        flat = self.pixels.read(_windows(cutouts["start"], sizes), self.info.flux_scale)
        values, weights = (np.split(plane, np.cumsum(sizes)[:-1]) for plane in flat)
        return [
            (value.reshape(side, side), weight.reshape(side, side))
            for value, weight, side in zip(values, weights, cutouts["side"], strict=True)
        ]

    def psfs(self, rows: Array, pixels: Array) -> list[PsfImage]:
        found, cutouts = self._find(rows)
        images = [PsfImage(np.full((3, 3), np.nan))] * len(rows)
        if len(found):
            sizes = cutouts["psf_shape"].prod(axis=1)
            flat = self.psf.gather(_windows(cutouts["psf_start"], sizes))
            pieces = np.split(flat.astype(float), np.cumsum(sizes)[:-1])
            for index, cutout, piece in zip(found, cutouts, pieces, strict=True):
                samples = piece.reshape(cutout["psf_shape"])
                images[index] = PsfImage(_centred(samples, cutout["psf_centre"]))
        return images

    def _find(self, rows: Array) -> tuple[Array, Array]:
        """Which of `rows` have a cut-out here, and those cut-outs."""
        places = np.searchsorted(self.cutouts["row"], rows).clip(max=len(self.cutouts) - 1)
        found = np.flatnonzero(self.cutouts["row"][places] == rows)
        return found, self.cutouts[places[found]]


def _windows(starts: Array, sizes: Array) -> list[Window]:
    spans = zip(starts.tolist(), (starts + sizes).tolist(), strict=True)
    return [(slice(0, 1), slice(start, stop)) for start, stop in spans]


def _crop(stamp: tuple[Array, Array], corner: Array, box: list[int]) -> tuple[Array, Array]:
    """The `box` of the original image, from a stamp that starts at `corner`."""
    left, top = box[0] - corner[0], box[1] - corner[1]
    rows = slice(max(top, 0), max(top + box[3], 0))
    columns = slice(max(left, 0), max(left + box[2], 0))
    part = stamp[0][rows, columns], stamp[1][rows, columns]
    return pad(part, box, corner[0] + columns.start, corner[1] + rows.start)


def _centred(samples: Array, centre: Array) -> Array:
    """Put `centre` (y, x) at the array's middle: by padding, to the nearest half a sample."""
    twice = 2 * centre - (np.array(samples.shape) - 1)
    extra = np.rint(twice).astype(int)
    if extra.any():
        samples = np.pad(samples, [(max(-n, 0), max(n, 0)) for n in extra])
    rest = (twice - extra) / 2
    if np.abs(rest).max() < 1e-4 or not np.isfinite(samples).all():
        return samples
    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(samples), -rest)).real
