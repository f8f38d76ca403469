"""Simulated galaxies side by side on one image, for the studies of rich bases."""

import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import galsim
import numpy as np

import epochfit

# Enough where a mean over many galaxies is wanted.
QUICK = {"plugin": "importance", "ess": 50}


@dataclass(frozen=True)
class Camera:
    fwhm: float
    scale: float
    """Arcsec a pixel."""
    cell: int
    """The side of each galaxy's square, in pixels: odd, so that it has a middle pixel."""

    @cached_property
    def psf(self):
        return galsim.Moffat(3.5, fwhm=self.fwhm, trunc=5 * self.fwhm).shear(g1=0.02, g2=-0.01)

    def psf_image(self, side=41):
        return self.psf.drawImage(nx=side, ny=side, scale=self.scale).array.astype(float)

    def draw(self, galaxy):
        seen = galsim.Convolve(galaxy, self.psf)
        return seen.drawImage(nx=self.cell, ny=self.cell, scale=self.scale).array.astype(float)

    def observe(self, images, rng, *, noise=1.0):
        """A configuration, less its models, for noise-free `images` (galaxy, ny, nx) in nJy."""
        columns = int(np.ceil(np.sqrt(len(images))))
        cells = np.zeros((columns**2, self.cell, self.cell))
        cells[: len(images)] = images
        image = cells.reshape(columns, columns, self.cell, self.cell).swapaxes(1, 2)
        image = image.reshape(columns * self.cell, -1)
        y, x = np.array(np.divmod(np.arange(len(images)), columns)) * self.cell + self.cell // 2
        exposure = {
            "image": image + rng.normal(0, noise, image.shape),
            "sigma": noise,
            "psf": self.psf_image(),
            "band": "r",
            "zeropoint": 31.4,
            "sky": 0.0,
            "pixel_scale": self.scale,
        }
        sources = {"id": np.arange(len(images)), "x": x.astype(float), "y": y.astype(float)}
        return {"exposures": [exposure], "sources": sources, "calibrations": [], "blend": False}


def at_signal_to_noise(image, signal_to_noise):
    """The image, scaled to this matched-filter S/N in noise of 1 a pixel."""
    return image * signal_to_noise / np.linalg.norm(image)


def shapelet(basis, **settings):
    return {"plugin": "shapelet", "basis": basis, **settings}


def fit(survey, models, out, operators=("flux", "moments")):
    config = survey | {"models": models, "measure": {"operators": list(operators)}}
    return epochfit.run(config, out, progress=False)


def column(run, name):
    return run.catalog[name].to_numpy(zero_copy_only=False)


@contextmanager
def workspace():
    """A temporary folder. Afterwards, prints the CPU time that was used."""
    start = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)
    print(f"CPU time: {time.process_time() - start:.0f} s")
