import warnings

import numpy as np
import pytest
from astropy.io import fits

from epochfit.init_config import write_config
from epochfit_plugins.readers.tables import Tables
from plugins.readers.conftest import Scene, scene  # noqa: F401 (a fixture)


class Archive:
    """A folder of imitations of an observatory's files, which is read as `init` drafts it."""

    side, sigma = 48, 2.0

    def __init__(self, folder):
        self.folder = folder
        self.shape, self.rng = (self.side, self.side), np.random.default_rng(0)
        y, x = np.mgrid[-12:13, -12:13]
        self.psf = np.exp(-(x**2 + y**2) / 8)

    def image(self, name=None, **cards):
        header = Scene.tangent(CRPIX1=24.0, CRPIX2=24.0, **cards)
        return fits.ImageHDU(self.rng.normal(0, self.sigma, self.shape), header, name)

    def plane(self, value, name=None, **cards):
        return fits.ImageHDU(np.full(self.shape, value), fits.Header(cards), name)

    def flags(self, values, name=None, **cards):
        """The `values` lie along the first row."""
        hdu = self.plane(np.int32(0), name, **cards)
        hdu.data[0, : len(values)] = values
        return hdu

    def write(self, name, *hdus, **cards):
        fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *hdus]).writeto(
            self.folder / name
        )
        return self.folder / name

    def draft(self, psf=True):
        if psf:
            fits.writeto(self.folder / "psf.fits", self.psf)
        with warnings.catch_warnings(action="ignore"):
            return write_config(self.folder, self.folder).read_text()

    def read(self, psf=True, zeropoint=None):
        self.draft(psf)
        if zeropoint:  # It is the last column, and was left to be filled.
            table = self.folder / "exposures.csv"
            table.write_text(table.read_text().replace(",\n", f",{zeropoint}\n"))
        sources = {"id": [1], "ra": [150.0], "dec": [2.0]}
        return Tables(exposures=self.folder / "exposures.csv", sources=sources).read().exposures

    def expect(self, exposure, band, zeropoint, bad=()):
        """`bad` says which of the first row's pixels are masked."""
        scale = 10 ** (0.4 * (31.4 - zeropoint))
        assert (exposure.info.band, exposure.info.flux_scale) == (
            band,
            pytest.approx(scale, rel=1e-3),
        )
        [(_, weights)] = exposure.cut(np.arange(1), np.array([[0, 0, 10, 1]]))
        assert (weights[0, : len(bad)] == 0).tolist() == list(bad)
        assert weights[0, -1] ** -0.5 == pytest.approx(self.sigma * scale, rel=0.05)


@pytest.fixture
def archive(tmp_path):
    return Archive(tmp_path)
