import base64
import pickle

import galsim
import galsim.des
import numpy as np
import pytest
from astropy.io import fits

from epochfit.plugin import InputError
from epochfit_plugins.readers.tables import Tables

ROWS = np.arange(3)


def test_a_constant_psf_is_one_object_with_its_values_unchanged(scene):
    samples = galsim.Gaussian(sigma=4).drawImage(nx=40, ny=36, scale=1).array * 7 - 1e-4
    survey = scene.read(psf=scene.write("psf.fits", samples), psf_oversampling=3)
    exposure = pickle.loads(pickle.dumps(survey.exposures[0]))
    psfs = exposure.psfs(ROWS, scene.pixels) + exposure.psfs(ROWS, scene.pixels)
    assert all(psf is psfs[0] for psf in psfs)
    assert psfs[0].oversampling == 3
    np.testing.assert_array_equal(psfs[0].samples, samples)
    assert survey.warnings == ()


def test_warnings_of_a_psf_off_centre_or_not_finite(scene):
    assert "off centre by (-0.50, -0.50)" in scene.read(psf=np.pad(scene.psf, (0, 1))).warnings[0]
    survey = scene.read(psf=scene.psf * np.nan)
    assert "not finite" in survey.warnings[0]
    assert np.isnan(survey.exposures[0].psfs(ROWS, scene.pixels)[0].samples).all()


@pytest.mark.parametrize(("fwhm", "warned"), [(1.5, True), (2.3, False)])
def test_an_undersampled_psf_is_warned_of(scene, fwhm, warned):
    psf = galsim.Gaussian(fwhm=fwhm).drawImage(nx=15, ny=15, scale=1, method="no_pixel").array
    assert any("two samples wide" in text for text in scene.read(psf=psf).warnings) == warned


def psfex(scene, basis, *, as_columns=False, **changes):
    keys = {"POLNAXIS": 2, "POLNAME1": "X_IMAGE", "POLNAME2": "Y_IMAGE", "POLNGRP": 1}
    keys |= {"POLGRP1": 1, "POLGRP2": 1, "POLZERO1": 50.0, "POLZERO2": 40.0, "POLSCAL1": 110.0}
    keys |= {"POLSCAL2": 90.0, "PSF_SAMP": 0.5, "PSFNAXIS": 3, **changes}
    keys |= {f"PSFAXIS{3 - i}": n for i, n in enumerate(basis.shape)}
    row = {"PSF_MASK": basis.astype("f4"), **(keys if as_columns else {})}
    data = np.array(
        [tuple(row.values())], [(k, np.asarray(v).dtype, np.shape(v)) for k, v in row.items()]
    )
    table = fits.BinTableHDU(data, None if as_columns else fits.Header(keys), name="PSF_DATA")
    return scene.save(f"{as_columns}.psf", fits.PrimaryHDU(), table)


def assert_matches_galsim(exposure, name, pixels):
    model = galsim.des.DES_PSFEx(str(name))
    for (x, y), psf in zip(pixels, exposure.psfs(ROWS, pixels), strict=True):
        expected = model.getPSFArray(galsim.PositionD(x + 1, y + 1))
        np.testing.assert_allclose(psf.samples, expected, atol=1e-6 * expected.max())
        assert psf.oversampling == 1 / model.sample_scale


@pytest.mark.parametrize("degree", [0, 1, 2, 4])
@pytest.mark.parametrize("as_columns", [False, True])
def test_psfex_of_any_degree_matches_galsim(scene, degree, as_columns):
    basis = np.random.default_rng(0).uniform(size=((degree + 1) * (degree + 2) // 2, 11, 11))
    exposure = scene.exposure(psf=psfex(scene, basis, as_columns=as_columns, POLDEG1=degree))
    assert_matches_galsim(exposure, psfex(scene, basis, POLDEG1=degree), scene.pixels)


def test_real_psfex_matches_galsim(scene, shared_data):
    name = shared_data / "psfex" / "DECam_00154912_12_psfcat.psf"
    pixels = np.array([[1194.64, 1275.63], [5, 4000], [2000, 10]])
    assert_matches_galsim(scene.exposure(psf=str(name)), name, pixels)


def test_psfex_of_even_size_is_centred_on_the_sample_past_the_middle(scene):
    survey = scene.read(psf=psfex(scene, scene.psf[None, :24, :24], POLNAXIS=0, POLNGRP=0))
    samples = survey.exposures[0].psfs(ROWS, scene.pixels)[0].samples
    assert samples.shape == (25, 25)
    assert samples.argmax() == samples.size // 2


def test_psfex_with_a_group_for_each_axis(scene):
    basis = np.arange(1.0, 7)[:, None, None] * np.ones((3, 3))
    name = psfex(scene, basis, POLNGRP=2, POLGRP2=2, POLDEG1=2, POLDEG2=1)
    [psf] = scene.exposure(psf=name).psfs(ROWS[:1], np.array([[49 + 55.0, 39 + 18.0]]))
    x, y = 0.5, 0.2
    assert psf.samples[0, 0] == pytest.approx(1 + 2 * x + 3 * x**2 + y * (4 + 5 * x + 6 * x**2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"POLNAME2": "MAG_AUTO"}, "MAG_AUTO"),
        ({"POLDEG1": 2}, "3 images"),
        ({"PSF_SAMP": 0}, "step"),
    ],
)
def test_unusable_psfex(scene, changes, message):
    with pytest.raises(InputError, match=message):
        scene.read(psf=psfex(scene, np.ones((3, 5, 5)), **{"POLDEG1": 1, **changes}))


def write_piff(scene, kind="Moffat", wcs=None, fwhm=0.8, chips=(0,)):
    """Fit a model that varies over the image, and let Piff write it."""
    piff = pytest.importorskip("piff")
    wcs = wcs or galsim.GSFitsWCS(header=dict(scene.header))
    pointing = wcs.center if wcs.isCelestial() else None
    stars = []
    for x, y in [(20, 20), (100, 20), (20, 80), (100, 80)]:
        target = piff.Star.makeTarget(x=x, y=y, wcs=wcs, pointing=pointing, stamp_size=19)
        profile = galsim.Moffat(beta=3, fwhm=fwhm * (1 + x / 1000)).shear(g1=0.1, g2=y / 1000)
        profile.drawImage(target.image, center=(x, y), method="no_pixel")
        target.weight.fill(1e8)
        stars.append(target)
    model = piff.PixelGrid(0.3, 9) if kind == "grid" else piff.Moffat(beta=3, include_pixel=False)
    interp = piff.BasisPolynomial(1) if kind == "grid" else piff.Polynomial(order=1)
    psf = piff.SimplePSF(model, interp, max_iter=2)
    psf.set_context(dict.fromkeys(chips, wcs), pointing, None)
    psf.fit(stars)
    name = str(scene.folder / "model.piff")
    psf.write(name)
    return name, piff.read(name)


@pytest.mark.parametrize(
    ("kind", "fwhm", "fine"), [("Moffat", 0.8, 1), ("grid", 0.8, 1), ("Moffat", 0.4, 2)]
)
def test_piff_matches_its_own_drawing(scene, kind, fwhm, fine):
    name, model = write_piff(scene, kind, fwhm=fwhm)
    exposure = pickle.loads(pickle.dumps(scene.exposure(psf=name)))
    for (x, y), psf in zip(scene.pixels, exposure.psfs(ROWS, scene.pixels), strict=True):
        assert psf.oversampling == fine
        samples = psf.samples[::fine, ::fine] * fine**2
        expected = model.draw(x + 1, y + 1, stamp_size=len(samples), center=True).array
        np.testing.assert_allclose(samples, expected, atol=3e-4 * expected.max())


def test_piff_of_several_chips_needs_one_picked(scene):
    name, _ = write_piff(scene, chips=(0, 7))
    with pytest.raises(InputError, match="psf_chip"):
        scene.read(psf=name)
    assert "PSF: Piff, chip 7" in scene.exposure(psf=name, psf_chip=7).info.notes[-1]


def test_piff_with_an_unknown_class_needs_trust(scene):
    name, _ = write_piff(scene, wcs=galsim.UVFunction("0.2 * x", "0.2 * y", "5 * u", "5 * v"))
    with pytest.raises(InputError, match=r"UVFunction.*trust_piff"):
        scene.read(psf=name)
    sources = {"id": [1], "ra": [150], "dec": [2]}
    assert Tables(exposures=[scene.row(psf=name)], sources=sources, trust_piff=True).read()


@pytest.mark.parametrize("route", ["pickle", "dict", "nested", "header"])
def test_piff_runs_no_code(scene, route):
    name, _ = write_piff(scene)
    marker = scene.folder / "ran"
    code = f"open({str(marker)!r}, 'w')"
    with fits.open(name, memmap=False) as hdus:
        if route == "header":
            hdus["psf_stars"].header["PARAMS_LENS"] = code
        else:
            payload = f"cbuiltins\nopen\n(V{marker}\nVw\ntR.".encode()
            hdu, cells = {
                "pickle": (
                    "psf_wcs",
                    {"chipnums": 0, "wcs_nchunks": 1, "wcs_str_0000": base64.b64encode(payload)},
                ),
                "dict": ("psf_model", {"type": "Moffat", "beta": f"{{1: {code}}}"}),
                "nested": ("psf_model", {"type": "GSObject", "gsobj": repr({1: code})}),
            }[route]
            data = np.rec.fromrecords([tuple(cells.values())], names=list(cells))
            hdus[hdu] = fits.BinTableHDU(data, name=hdu)
        hdus.writeto(scene.folder / "other.piff", output_verify="ignore")
    with pytest.raises(InputError, match="could run code"):
        scene.read(psf=str(scene.folder / "other.piff"))
    assert not marker.exists()
