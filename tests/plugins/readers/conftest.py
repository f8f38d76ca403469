import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import epochfit
from epochfit_plugins.readers.tables import Tables


class Scene:
    """One clean exposure of three stars. A test reads it with some cells replaced."""

    sigma, sky, zeropoint = 4.0, 1000.0, 28.9
    scale = 10.0  # nJy a unit
    pixels = np.array([[30.2, 25.7], [90.6, 70.1], [3.0, 96.4]])
    boxes = np.array([[14, 10, 33, 31], [75, 55, 32, 32], [-12, 80, 32, 32], [500, 0, 4, 5]])

    def __init__(self, folder):
        self.folder = folder
        self.header = self.tangent()
        self.positions = WCS(self.header).all_pix2world(self.pixels, 0)
        star = galsim.Moffat(beta=3, fwhm=3.5)
        self.psf = star.drawImage(nx=25, ny=25, scale=1).array
        canvas = galsim.ImageD(120, 100, scale=1, xmin=0, ymin=0)
        for x, y in self.pixels:
            star.withFlux(2e4).drawImage(canvas, center=(x, y), add_to_image=True)
        self._stars, self._rng = canvas.array, np.random.default_rng(1)
        self.image = self.expose()

    def expose(self):
        """The stars with new noise, in whole numbers so that every stored form holds the same."""
        return np.rint(self._stars + self._rng.normal(self.sky, self.sigma, (100, 120)))

    @staticmethod
    def tangent(ra=150.0, dec=2.0, parity=-1, **cards):
        cos, sin = np.array([0.8, 0.6]) * 0.2 / 3600
        linear = {"CD1_1": parity * cos, "CD1_2": -parity * sin, "CD2_1": sin, "CD2_2": cos}
        centre = {"CRVAL1": ra, "CRVAL2": dec, "CRPIX1": 60.0, "CRPIX2": 50.0}
        return fits.Header(
            {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", **centre, **linear, **cards}
        )

    def write(self, name, data, header=None, **cards):
        header = fits.Header(self.header if header is None else header, copy=True)
        header.update(cards)
        return self.save(name, fits.PrimaryHDU(data, header))

    def save(self, name, *hdus):
        fits.HDUList(list(hdus)).writeto(self.folder / name, overwrite=True)
        return str(self.folder / name)

    def row(self, **cells):
        row = {"image": self.image, "sigma": self.sigma, "psf": self.psf, "sky": self.sky}
        row |= {"band": "r", "zeropoint": self.zeropoint, **cells}
        if not isinstance(row["image"], str):
            row.setdefault("wcs", self.header)
        return {name: cell for name, cell in row.items() if cell is not None}

    def read(self, sources=None, exposures=None, **cells):
        if sources is None:
            sources = {"id": [1, 2, 3], "ra": self.positions[:, 0], "dec": self.positions[:, 1]}
        exposures = [self.row(**cells)] if exposures is None else exposures
        return Tables(exposures=exposures, sources=sources).read()

    def exposure(self, **cells):
        return self.read(**cells).exposures[0]

    def measure(self, name, **inputs):
        """The stars' fluxes and their errors, from a whole run."""
        config = {"models": {"star": "point"}, "calibrations": [], **inputs}
        config["measure"] = {"operators": ["flux"]}
        catalog = epochfit.run(config, out=self.folder / name, workers=1).catalog
        return [np.array(catalog[column]) for column in ("star_flux_r", "star_flux_r_err")]

    def assert_clean(self, exposure, bad=(), atol=1e-3):
        """The exposure gives the scene's own pixels in nJy, less the `bad` (y, x)."""
        values, weights = (self.image - self.sky) * self.scale, np.full(self.image.shape, 40.0**-2)
        for y, x in bad:
            values[y, x] = weights[y, x] = 0
        values, weights = np.pad(values, 500, constant_values=np.nan), np.pad(weights, 500)
        for (x, y, nx, ny), stamp in zip(
            self.boxes, exposure.cut(np.arange(4), self.boxes), strict=True
        ):
            window = np.s_[500 + y : 500 + y + ny, 500 + x : 500 + x + nx]
            np.testing.assert_allclose(stamp[0], values[window], rtol=1e-5, atol=atol, strict=False)
            np.testing.assert_allclose(stamp[1], weights[window], rtol=1e-5)
        located, _ = exposure.locate(np.arange(3), self.positions)
        np.testing.assert_allclose(located, self.pixels, atol=1e-4)


@pytest.fixture
def scene(tmp_path):
    return Scene(tmp_path)
