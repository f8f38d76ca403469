"""Readers: from the user's files to sources and exposures. Nothing after them sees a file."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa
from pydantic import PrivateAttr

from epochfit.arrays import Array
from epochfit.interfaces.instrument import Instruments
from epochfit.interfaces.psf_image import PsfImage
from epochfit.interfaces.whitening import Whitening
from epochfit_registry import InputError, Plugin, Registry

MODEL_SEPARATOR = "|"


@dataclass(frozen=True)
class Sources:
    """The sources to fit, in the order of the catalogue."""

    ids: pa.Array
    """Unique, and either int64, uint64 or string."""
    positions: Array
    """(n, 2): ICRS (ra, dec) in degrees, or 0-based (x, y) when there is a `pixel_scale`."""
    pixel_scale: float | None = None
    """Arcsec a pixel, for cut-outs that have no WCS and share one grid."""
    models: Sequence[str | None] | None = None
    """The label to fit to each source, or several joined by `|`; None fits every model."""
    groups: Sequence[str | None] | None = None
    """Sources with one value are fitted together; None leaves a source to the blend plugin."""
    epochs: Array | None = None
    """(n,): the MJD at which each position holds; NaN means the exposures' mean."""
    motions: Array | None = None
    """(n, 2): known proper motions east (with cos dec) and north, in mas a year; 0 if unknown."""
    found_by: Sequence[str | None] | None = None
    """How `prepare` came by each: `listed`, `coadd`, `residual` or `difference`."""
    lifetimes: Array | None = None
    """(n, 2): the MJDs before and after which a variable's flux is exactly 0; NaN for none."""

    def __len__(self) -> int:
        return len(self.ids)


@dataclass(frozen=True)
class ExposureInfo:
    """What holds for a whole exposure."""

    name: str
    band: str
    mjd: float = np.nan
    """Mid-exposure; NaN when unknown."""
    flux_scale: float = 1.0
    """nJy in one unit of the original image."""
    gain: float = np.inf
    """Electrons in one image unit, when the weights leave out the sources' photon noise."""
    columns: Mapping[str, Any] = field(default_factory=dict)
    """The exposure's other cells, such as `sky_err`, for calibrations. Empty ones are absent."""
    folder: Path = Path()
    """What a path among the `columns` is relative to."""
    notes: tuple[str, ...] = ()
    """What the reader understood, such as where the zero point came from."""
    whitening: Whitening | None = None
    """The filter that makes its noise white, if that is correlated. The fit applies it."""


class Exposure(ABC):
    """One image. It is pickled for the workers, so it should open files only when asked.

    Every method takes many sources at once. `rows` are their places in `Sources`, for formats
    that keep a cut-out for each source; a whole image can ignore them.
    """

    info: ExposureInfo

    @property
    def circle(self) -> tuple[float, float, float] | None:
        """The (ra, dec, radius), in degrees, of a circle outside which `locate` finds nothing.

        It is optional. Without it, the exposure is asked about every source.
        """
        return None

    @abstractmethod
    def locate(self, rows: Array, positions: Array) -> tuple[Array, Array]:
        """Where `positions` (n, 2), in the units of `Sources.positions`, fall.

        Returns 0-based pixel (x, y), shape (n, 2), and Jacobians d(west, north) / d(x, y) in
        arcsec a pixel, shape (n, 2, 2). Both are NaN for a position more than 16 pixels off
        the image. Without a WCS the Jacobian is the pixel scale times the identity.
        """

    @abstractmethod
    def cut(self, rows: Array, boxes: Array) -> list[tuple[Array, Array]]:
        """The pixels and weights in each integer box (x0, y0, nx, ny), both of shape (ny, nx).

        Pixels are in nJy, less the sky; weights are inverse variances. A bad pixel has value 0
        and weight 0. A box may cross the edge: beyond it the value is NaN and the weight 0.
        """

    @abstractmethod
    def psfs(self, rows: Array, pixels: Array) -> list[PsfImage]:
        """The PSF at each of `pixels` (n, 2). Return one object each time if it is constant."""


class WholeExposure(Exposure):
    """An exposure that is one whole image, and so ignores `rows`. `epochfit images` and the
    report's view of the field need this kind."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """(ny, nx)."""

    @property
    @abstractmethod
    def middle(self) -> Array:
        """A position near the image's middle, in the units of `Sources.positions`."""

    @abstractmethod
    def whole(self) -> tuple[Array, Array | float]:
        """Every pixel in the image's own units, less the sky, whether masked or not; and the nJy
        in one such unit, for each pixel or for all."""


@dataclass(frozen=True)
class Survey:
    """Everything that a reader found."""

    sources: Sources
    exposures: Sequence[Exposure]
    fingerprint: str
    """Changes when any input does, and owes nothing to what the reader estimates. A run resumes
    only where it is the same."""
    warnings: tuple[str, ...] = ()
    """Start one about a single exposure with its name and a colon. The commands say those that
    differ only in that name and in their figures once, with a count."""
    sampled_files: tuple[Path, ...] = ()
    """Those of which the fingerprint covers only a part. A run warns if their dates are new."""
    _former_fingerprint: str | None = field(default=None, kw_only=True)
    """Where the first two releases also hashed what the reader estimated: their fingerprint, as
    it comes out of today's estimates."""

    @property
    def bands(self) -> tuple[str, ...]:
        """The bands, in order of first appearance."""
        return tuple(dict.fromkeys(exposure.info.band for exposure in self.exposures))


class Frame(ABC):
    """One whole image as it stands, which may lack a noise map, a PSF, a zero point or a WCS.

    It is pickled for the workers, so it should open files only when asked.
    """

    exposure: Exposure
    """With a stand-in for each of the `gaps`."""
    gaps: frozenset[str]
    """Which of `noise`, `psf`, `band`, `zeropoint` and `wcs` neither the table nor a file gives."""
    cells: Mapping[str, Any]
    """Its row of the exposure table, in the standard names and units, with absolute paths."""
    shape: tuple[int, int]
    """(ny, nx)."""
    centre: Array | None
    """ICRS (ra, dec) of its middle, in degrees; None if it lies on a plain grid."""
    saturation: float | None
    """The level from which pixels are already ignored."""

    @abstractmethod
    def read(self, rows: slice, columns: slice) -> tuple[Array, Array, Array]:
        """A window's values, variances and sky, in the image's units. A bad value is NaN."""

    @abstractmethod
    def areas(self, pixels: Array) -> Array:
        """(n,): the factor on the values at `pixels` (n, 2) that makes them fluxes."""


@dataclass(frozen=True)
class Frames:
    """Everything that a reader found, for `prepare` to complete."""

    frames: Sequence[Frame]
    fingerprint: str
    """Changes when any input does."""
    unreadable: Sequence[tuple[str, str]] = ()
    """The name of each image that could not be read, and the reason."""
    sources: Sources | None = None
    source_cells: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """The source table's columns beyond the ids and positions, by heading."""
    reference: Sources | None = None
    magnitudes: Mapping[str, Array] = field(default_factory=dict)
    """The `reference` stars' AB magnitudes, by band in lower case; NaN where unknown."""
    warnings: tuple[str, ...] = ()


class Reader(Plugin):
    """Reads a survey."""

    kind: ClassVar[str] = "reader"

    _instruments: Instruments | None = PrivateAttr(None)

    def _with_registry(self, registry: Registry) -> Self:
        """A copy that also knows the instruments that were given as classes."""
        reader = self.model_copy()
        reader._instruments = Instruments.of(registry)
        return reader

    def instruments(self) -> Instruments:
        """The instrument plugins, for a reader that opens observatories' files."""
        return self._instruments or Instruments.of(Registry.installed())

    @abstractmethod
    def read(self) -> Survey:
        """Check the input and describe it. Raise one `InputError` that lists every problem."""

    def frames(self, reference: Path | None = None) -> Frames:
        """The input with its gaps, for `prepare`, and the table of `reference` stars if any.

        Only a reader of whole images can offer this.
        """
        raise InputError(f"the reader '{self.name}' has no whole frames, so cannot be prepared.")
