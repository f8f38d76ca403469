"""Where some sources fall on the survey's exposures, asked of each exposure once."""

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.psf import Psf
from epochfit.interfaces.reader import Exposure
from epochfit.scene.job import Job
from epochfit.scene.windows import PsfFitter, whitened_cuts


class Sightings:
    """Arrays lead with (exposure, source), over the exposures that see any of the sources."""

    def __init__(self, job: Job, rows: Array, *, whitened: bool = False) -> None:
        """With `whitened`, a correlated exposure's pixels and PSFs pass through its filter."""
        self.rows, self._whitened = rows, whitened
        numbers, pixels, jacobians = [], [], []
        for number in job.exposures_near(rows).tolist():
            exposure = job.survey.exposures[number]
            pixel, jacobian = exposure.locate(rows, job.positions(rows, exposure.info.mjd))
            if not np.isnan(pixel).all():
                numbers.append(number)
                pixels.append(pixel)
                jacobians.append(jacobian)
        self.numbers = np.array(numbers, int)
        """Each exposure's row in the survey."""
        self.exposures: list[Exposure] = [job.survey.exposures[number] for number in numbers]
        self.infos = np.array([exposure.info for exposure in self.exposures], dtype=object)
        self.mjd = np.array([info.mjd for info in self.infos])
        self.pixels = np.reshape(pixels, (len(numbers), len(rows), 2))
        self.jacobians = np.reshape(jacobians, (len(numbers), len(rows), 2, 2))
        located = np.isfinite(self.pixels).all(axis=2) & np.isfinite(self.jacobians).all((2, 3))
        self.seen = np.asarray(located)
        orders = job.config.fit.psf_orders
        self._fitters = [PsfFitter(exposure, orders, whitened) for exposure in self.exposures]

    def cut(self, exposure: int, sources: Array, boxes: Array) -> list[tuple[Array, Array]]:
        """The pixels and weights in a box for each source."""
        own, rows = self.exposures[exposure], self.rows[sources]
        return whitened_cuts(own, rows, boxes) if self._whitened else own.cut(rows, boxes)

    def psfs(self, exposure: int, sources: Array, pixels: Array) -> list[Psf | None]:
        """The PSF at each source, or None if it is unusable."""
        return self._fitters[exposure].at(self.rows[sources], pixels)
