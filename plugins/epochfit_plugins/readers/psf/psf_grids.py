"""PSFs that are tabulated on a grid across the detector: STPSF's, and STScI's STDPSF."""

import re
from dataclasses import dataclass, replace

import numpy as np

from epochfit.plugin import Array, InputError, PsfImage
from epochfit_plugins.readers.fits.fits_files import Hdu, card
from epochfit_plugins.readers.fits.planes import FitsPlane
from epochfit_plugins.readers.problems import unreadable
from epochfit_plugins.readers.psf.psfs import check_side, with_pixel_response

STDPSF_OVERSAMPLING = 4.0
# A STDPSF of several detectors lays them side by side. For each count of them, the place of each
# `psf_chip` in that mosaic, row by row from the bottom: of ACS and UVIS, WFPC2, and NIRCam.
_CHIP_PLACES = {2: (0, 1), 4: (3, 2, 0, 1), 8: (0, 4, 1, 5, 7, 3, 6, 2)}


@dataclass(frozen=True)
class PsfGrid:
    """Interpolated linearly between the nodes, and held beyond the outermost."""

    images: FitsPlane
    """One above another. They stay on disk, as a survey has a grid for every exposure."""
    rows: int
    """Of one image."""
    x: Array
    y: Array
    """The nodes, in the exposure's 0-based pixels and in increasing order."""
    order: Array
    """(y, x): each node's image."""
    oversampling: float = 1.0
    pixel_width: float | None = None
    """In samples, if the images are of the optics alone."""

    def at(self, pixels: Array) -> list[PsfImage]:
        columns = slice(0, self.images.shape[1])
        across, up = _shares(self.x, pixels[:, 0]), _shares(self.y, pixels[:, 1])
        images: dict[int, Array] = {}
        found = []
        for weights in up[:, :, None] * across[:, None, :]:
            used = self.order[weights > 0].tolist()
            for index in set(used) - set(images):
                window = slice(index * self.rows, (index + 1) * self.rows), columns
                images[index] = self.images.gather([window]).reshape(self.rows, -1).astype(float)
            samples = np.tensordot(weights[weights > 0], [images[index] for index in used], 1)
            if self.pixel_width:
                samples = with_pixel_response(samples, self.pixel_width)
            found.append(PsfImage(samples, self.oversampling))
        return found

    def __str__(self) -> str:
        return f"a grid of {len(self.x)} × {len(self.y)}, oversampling {self.oversampling:g}"


def _shares(nodes: Array, places: Array) -> Array:
    """(place, node): the weights of linear interpolation."""
    return np.transpose(
        [np.interp(np.nan_to_num(places), nodes, row) for row in np.eye(len(nodes))]
    )


def is_stdpsf(hdu: Hdu) -> bool:
    return len(hdu.axes) == 3 and "NXPSFS" in hdu.header


def is_grid(hdu: Hdu) -> bool:
    """Whether an HDU is a cube of PSFs that says where each belongs."""
    return is_stdpsf(hdu) or (len(hdu.axes) == 3 and "DET_YX0" in hdu.header)


def read_grid(hdu: Hdu, chip: int | None, origin: tuple[float, float]) -> PsfGrid:
    """For an image whose first pixel is at `origin` on its detector."""
    columns, rows, count = hdu.axes
    check_side((rows, columns))
    if hdu.tiled:
        raise InputError(
            f"{hdu}: a grid of PSFs cannot be tile-compressed. Unpack it with funpack."
        )
    with unreadable(hdu, "a grid of PSFs"):
        x, y, order = _stdpsf_nodes(hdu, chip) if is_stdpsf(hdu) else _listed_nodes(hdu)
    if order.max() >= count or min(np.diff(x).min(initial=1), np.diff(y).min(initial=1)) <= 0:
        raise InputError(f"{hdu}: its header does not describe its {count} images.")
    images = replace(FitsPlane.of(hdu, flat=True), shape=(count * rows, columns))
    return PsfGrid(images, rows, x - origin[0], y - origin[1], order)


def _listed_nodes(hdu: Hdu) -> tuple[Array, Array, Array]:
    """STPSF gives each image's 0-based (y, x) as text."""
    texts = (str(card(hdu.header, f"DET_YX{index}")) for index in range(hdu.axes[2]))
    places = np.array([re.sub(r"np\.\w+|[()]", "", text).split(",") for text in texts], float)
    (y, rows), (x, columns) = (np.unique(axis, return_inverse=True) for axis in places.T)
    order = np.full((len(y), len(x)), -1)
    order[rows, columns] = np.arange(len(places))
    if order.size != len(places) or order.min() < 0:
        raise InputError(f"{hdu}: the positions in its DET_YX keywords are not a rectangular grid.")
    return x, y, order


def _stdpsf_nodes(hdu: Hdu, chip: int | None) -> tuple[Array, Array, Array]:
    """Positions count from 1, and the last of each detector is at its edge."""
    x, y = _stdpsf_axis(hdu, "IPSFX", "NXPSFS"), _stdpsf_axis(hdu, "JPSFY", "NYPSFS")
    order = np.arange(len(y) * len(x)).reshape(len(y), len(x))
    across, up = _detectors(x), _detectors(y)
    places = _CHIP_PLACES.get(len(across) * len(up), ())
    if places and not 1 <= (chip or 0) <= len(places):
        raise InputError(f"{hdu} is of {len(places)} detectors. Pick one with a psf_chip column.")
    row, column = divmod(places[chip - 1] if places and chip else 0, len(across))
    columns, rows = across[column], up[row]
    left, bottom = x[columns[0] - 1] if column else 0, y[rows[0] - 1] if row else 0
    return x[columns] - 1 - left, y[rows] - 1 - bottom, order[np.ix_(rows, columns)]


def _detectors(nodes: Array) -> list[Array]:
    """The nodes of each detector along one axis. Two are far closer than the rest at a seam."""
    steps = np.diff(nodes)
    return np.split(np.arange(len(nodes)), np.flatnonzero(steps < steps.max(initial=0) / 4) + 1)


def _stdpsf_axis(hdu: Hdu, stem: str, count: str) -> Array:
    """Each node has a keyword, or else five share one."""
    texts = (str(hdu.header[key]) for key in sorted(hdu.header) if key.startswith(stem))
    return np.array(" ".join(texts).split()[: hdu.header[count]], float)
