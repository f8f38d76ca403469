"""Made-up stamps, for the models and the calibrations to work on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.parameter import Parameter
from epochfit.interfaces.psf import PsfStack, fit_psf
from epochfit.interfaces.reader import ExposureInfo, PsfImage
from epochfit.interfaces.stack import Stack
from epochfit.interfaces.stamp import Stamp
from epochfit.likelihood.space import StandardSpace
from epochfit.simulate import CENTRE, NOISE
from epochfit.testing.trial import Trial

STAR_FLUX = 3000.0  # nJy


@dataclass(frozen=True)
class View:
    """One exposure's conditions. Nothing is round, centred or square, so that slips show."""

    angle: float = 0.0
    mirrored: bool = False
    scale: float = 0.2
    """Arcsec a pixel."""
    seeing: float = 0.32
    """The σ of the PSF's core, in arcsec."""
    days: float = 30.0
    """Since the epoch, before `Trial.mjd` fits them to the trial's dates."""
    band: int = 0
    geometry: tuple[float, ...] = (0.0,) * 6
    """As in `PsfStack`."""

    @property
    def jacobian(self) -> Array:
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        return self.scale * np.array([[cos, -sin], [sin, cos]]) * [-1 if self.mirrored else 1, 1]

    @property
    def psf(self) -> PsfImage:
        y, x = (np.mgrid[-16:17, -16:17] + 0.15) * self.scale / self.seeing
        square = 1.1 * x * x + 0.15 * x * y + 0.9 * y * y
        return PsfImage(np.exp(-0.5 * square) + 0.04 * np.exp(-0.5 * square / 4))


VARIED = (
    View(),
    View(angle=2.0, seeing=0.4, days=-50.0, band=1),
    View(angle=4.4, mirrored=True, scale=0.23, days=140.0),
)


def make_stack(trial: Trial, views: Sequence[View], side: int) -> Stack:
    """Stamps of `side` rows that show one star."""
    shape = (len(views), side, side + 3)
    psfs = PsfStack.of([psf for view in views if (psf := fit_psf(view.psf))])
    bands = [trial.bands[view.band % len(trial.bands)] for view in views]
    infos = [
        ExposureInfo(
            f"exposure {i}", bands[i], trial.mjd(view.days), 2.0 + i, columns=trial.columns
        )
        for i, view in enumerate(views)
    ]
    stack = Stack(
        np.zeros(shape),
        np.full(shape, NOISE**-2),
        np.ones(shape, bool),
        np.tile([side / 2 + 0.7, side / 2 - 0.9], (len(views), 1)),
        np.array([view.jacobian for view in views]),
        replace(psfs, geometry=np.array([view.geometry for view in views])),
        np.arange(len(views)),
        np.array(infos, dtype=object),
        np.array(CENTRE),
        trial.mjd(0.0),
    )
    stars = [stamp.draw_points(np.zeros((1, 2)))[0] for stamp in stamps_of(stack)]
    return replace(stack, pixels=STAR_FLUX * np.array(stars, dtype=float))


def stamps_of(stack: Stack) -> list[Stamp]:
    return [Stamp(stack[e : e + 1]) for e in range(len(stack))]


def draw_values(parameters: Sequence[Parameter], count: int, spread: float) -> Array:
    """(count, parameter): each between a third of and all of `spread` prior deviations out."""
    rng, shape = np.random.default_rng(0), (count, len(parameters))
    points = spread * rng.uniform(1 / 3, 1, shape) * rng.choice([-1, 1], shape)
    return StandardSpace(parameters).to_values(points)
