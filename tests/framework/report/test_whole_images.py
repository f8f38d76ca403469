"""`epochfit images`, against GalSim's noiseless frames and astropy's WCS."""

import warnings

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

import epochfit
from epochfit import InputError
from galsim_survey import ERRORS, Visit, listed, observe, random_visits, to_sky

STARS = {"star": {"plugin": "point", "sampler": "optimizer"}}


def fitted(folder, exposures, sources):
    config = {"exposures": exposures, "sources": sources, "models": STARS}
    run = epochfit.run(config, folder / "out", progress=False)
    epochfit.images(run, folder / "images", config=config)
    return folder / "images"


def test_models_are_galsims_and_residuals_are_the_rest(field, tmp_path):
    paths = epochfit.images(field.run.folder, tmp_path, config=field.config)
    names = [f"{n}-{kind}.fits" for n in range(6) for kind in ("model", "residual")]
    assert [path.name for path in paths] == [*names, "coadd-g.fits", "coadd-_r.fits"]
    assert sorted(tmp_path.iterdir()) == sorted(paths)
    for n, (row, truth) in enumerate(zip(field.config["exposures"], field.truth, strict=True)):
        model, residual = (fits.getdata(path) for path in paths[2 * n : 2 * n + 2])
        assert model + residual == pytest.approx(row["image"], abs=1e-4)
        # Five sources have about 20 free parameters on one exposure.
        assert np.sum((model - truth) ** 2) < 50 < 0.01 * np.sum(truth**2)


def test_the_coadd_has_the_flux_noise_and_psf_that_it_states(tmp_path):
    rng, offsets, flux = np.random.default_rng(0), np.array([[6.0, -4.0], [-7.0, 9.0]]), 5e4
    visits = random_visits(rng, 3)
    visits[1].scale, visits[2].noise = 0.25, 2.0
    visits[0].psf_shear = visits[1].psf_shear = (0.1, 0.15)
    centre = (359.999, 80.0)
    rows = observe([galsim.DeltaFunction(flux=flux)] * 2, offsets, visits, rng, centre)
    rows[1] |= {"image": rows[1]["image"] * 10, "sigma": 10.0, "zeropoint": 33.9}
    with fits.open(fitted(tmp_path, rows, listed(offsets, centre)) / "coadd-r.fits") as hdus:
        data, sigma, psf, residual = (hdus[k].data for k in (0, "SIGMA", "PSF", "RESIDUAL"))
        header, wcs = hdus[0].header, WCS(hdus[0].header)
        assert header["CD1_1"] < 0 < header["CD2_2"] and header["CD1_2"] == 0
        for x, y in wcs.all_world2pix(to_sky(offsets, centre), 0):
            i, j = round(x), round(y)
            stamp = data[j - 15 : j + 16, i - 15 : i + 16].astype(float)
            shifted = ndimage.shift(psf, (y - j, x - i), order=5)[9:-9, 9:-9]
            shifted = shifted[(rim := (len(shifted) - 31) // 2) : rim + 31, rim : rim + 31]
            assert stamp.sum() == pytest.approx(flux * shifted.sum(), rel=0.005)
            assert np.abs(stamp - flux * shifted).max() < 0.02 * stamp.max()
        pulls = residual / sigma
        assert np.nanstd(pulls) == pytest.approx(1, abs=0.02)
        smooth = ndimage.uniform_filter(np.nan_to_num(pulls), 12)[60:-60, 60:-60] * 12
        assert smooth.std() == pytest.approx(header["APERFAC"], rel=0.12)
        assert header["APERFAC"] > 1.05 and np.isnan(data[0, 0])


def test_a_frame_keeps_its_units_masked_pixels_and_distorted_sky(tmp_path):
    rng, visit = np.random.default_rng(0), Visit(angle=0.4, columns=dict.fromkeys(ERRORS, 0.05))
    (row,) = observe([galsim.DeltaFunction(flux=2e4)], np.zeros((1, 2)), [visit], rng)
    header = row["wcs"].to_header()
    header.update(CTYPE1="RA---TPV", CTYPE2="DEC--TPV", PV1_1=1, PV2_1=1, PV1_4=4.0, PV2_7=900.0)
    image, mask = 3 * row["image"] + 100, np.zeros(row["image"].shape, int)
    image[5, 7], mask[5, 7] = 9000, 1
    row |= {"image": image, "mask": mask, "sky": 100.0, "sigma": 3.0, "wcs": header}
    row |= {"zeropoint": 31.4 + 2.5 * np.log10(3), "dec_offset": 0.5, "flat_fielded": False}
    # It is listed where the offset puts it.
    folder = fitted(tmp_path, [row], listed(np.array([[0, 0.5]])))
    model, residual = (fits.getdata(folder / f"0-{kind}.fits") for kind in ("model", "residual"))
    assert model.sum() == pytest.approx(6e4, rel=0.02) and residual[5, 7] == pytest.approx(8900)
    assert residual[mask == 0].std() == pytest.approx(3, rel=0.03)
    written, pixels = WCS(fits.getheader(folder / "0-residual.fits")), rng.uniform(0, 96, (50, 2))
    expected = WCS(header).all_pix2world(pixels, 0) + np.array([0, 0.5 / 3600])
    assert written.all_pix2world(pixels, 0) == pytest.approx(expected, abs=0.002 / 3600)
    # DS9 goes back by the inverse polynomial.
    back = written.sip_foc2pix(written.sip_pix2foc(pixels, 0), 0)
    assert back == pytest.approx(pixels, abs=0.01)


def test_cut_outs_without_a_wcs_are_coadded_on_their_own_grid(tmp_path):
    rng = np.random.default_rng(0)
    (row,) = observe([galsim.DeltaFunction(flux=900)], np.array([[1.0, -2.0]]), [Visit()], rng)
    x, y = row.pop("wcs").wcs.crpix - 1 + [5, -10]
    row |= {"pixel_scale": 0.2, "image": row["image"][:100, :91]}
    folder = fitted(tmp_path, [row], {"id": [1], "x": [x], "y": [y]})
    assert fits.getdata(folder / "coadd-r.fits") == pytest.approx(row["image"], abs=1e-3)
    assert fits.getdata(folder / "coadd-r.fits", "SIGMA") == pytest.approx(1, abs=1e-3)
    assert fits.getdata(folder / "0-residual.fits").std() == pytest.approx(1, abs=0.03)


def test_only_its_own_files_are_replaced(field, tmp_path):
    fits.writeto(path := tmp_path / "coadd-g.fits", np.ones((2, 2)))
    with pytest.raises(InputError, match="did not write it"):
        epochfit.images(field.run, tmp_path, config=field.config)
    assert list(tmp_path.iterdir()) == [path] and fits.getdata(path).shape == (2, 2)
    path.unlink()
    first = epochfit.images(field.run, tmp_path, config=field.config)
    assert epochfit.images(field.run, tmp_path, config=field.config) == first


@pytest.mark.parametrize("far", [(150.0, 3.0), (30.0, -50.0)])
def test_a_pointing_that_no_coadd_holds_is_named(tmp_path, far, monkeypatch):
    monkeypatch.setattr("epochfit.imaging.files.MAX_SIDE", 200)
    rng, star, offsets = np.random.default_rng(0), galsim.DeltaFunction(flux=900), np.zeros((1, 2))
    centres = [(150.0, 2.0), (150.0, 2.001), far]
    rows = [observe([star], offsets, [Visit()], rng, centre)[0] for centre in centres]
    sources = {"id": [0, 1, 2], "ra": [c[0] for c in centres], "dec": [c[1] for c in centres]}
    with warnings.catch_warnings(record=True, action="always") as caught:
        folder = fitted(tmp_path, rows, sources)
    (message,) = (str(w.message) for w in caught if "in no coadd" in str(w.message))
    assert message.startswith("exposure 2: ") and "of this kind" not in message
    assert fits.getheader(folder / "coadd-r.fits")["NCOMBINE"] == 2
    assert fits.getdata(folder / "2-model.fits").sum() == pytest.approx(900, rel=0.1)
