"""Whole runs, in which another form of the same data must give the same catalogue."""

import numpy as np
from astropy.io import fits


def test_arrays_and_awkward_files_give_the_true_flux(scene):
    sources = {"id": [1, 2], "ra": scene.positions[:2, 0], "dec": scene.positions[:2, 1]}
    flux, error = scene.measure("arrays", exposures=[scene.row()], sources=sources)
    # The PSF's stamp holds this much of a star's light, and is scaled to unit sum.
    assert np.abs(flux - 2e5 * scene.psf.sum()).max() < 4 * error.min()

    packed = fits.CompImageHDU(scene.image.astype("u2"), scene.header, name="SCI")
    scene.save("é a.fz", fits.PrimaryHDU(header=fits.Header({"MAGZP": 28.9})), packed)
    scene.write("v.fits.gz", np.full((1, 100, 120), 16, ">i2"))
    scene.write("psf.fits", scene.psf * 300)
    table = scene.folder / "e.csv"
    table.write_text(
        "Image;Variance;PSF;Band;Sky\né a.fz[sci];v.fits.gz;psf.fits;r;1000,0", "utf-16"
    )
    twin, twin_error = scene.measure("files", exposures=table, sources=sources)
    np.testing.assert_allclose(twin, flux, atol=0.05 * error.min())
    np.testing.assert_allclose(twin_error, error, rtol=0.02)
