import gzip
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

from epochfit.plugin import InputError
from epochfit_plugins.readers.fits import blocks, fits_files, planes
from epochfit_plugins.readers.tables import Tables


def test_arrays_are_cut_in_single_precision_and_left_unchanged(scene):
    before = scene.image.copy()
    survey = scene.read()
    scene.assert_clean(survey.exposures[0])
    assert survey.warnings == ()
    assert survey.exposures[0].cut(np.arange(4), scene.boxes)[0][0].dtype == np.float32
    assert survey.exposures[0].cut(np.arange(0), np.zeros((0, 4), int)) == []
    np.testing.assert_array_equal(scene.image, before)


@pytest.mark.parametrize("dtype", ["<f4", ">f4", ">f8", "i2", "u2", "i4", "u4", "i8"])
@pytest.mark.parametrize("form", ["array", "plain", "gzip", "rows", "squares"])
def test_storage(scene, dtype, form):
    image = data = scene.image.astype(dtype)
    if form in ("plain", "gzip"):
        image = scene.write("é a.fits" + ".gz" * (form == "gzip"), data)
    elif form != "array":
        tiles = {"rows": None, "squares": (16, 16)}[form]
        packed = fits.CompImageHDU(
            data, scene.header, compression_type="GZIP_2", quantize_level=0, tile_shape=tiles
        )
        image = scene.save("a.fits.fz", fits.PrimaryHDU(), packed)
    scene.assert_clean(pickle.loads(pickle.dumps(scene.exposure(image=image))))


def test_gzip_larger_than_the_cache(scene, monkeypatch):
    monkeypatch.setattr(planes, "GZIP_BLOCK_BYTES", 7000)
    monkeypatch.setattr(blocks, "CACHE_BYTES", 20000)
    scene.assert_clean(scene.exposure(image=scene.write("a.fits.gz", scene.image)))
    assert sum(block.nbytes for block in blocks._CACHE._blocks.values()) <= 20000


def test_a_file_that_is_written_again_is_not_served_from_the_cache(scene):
    for _ in range(2):
        scene.image += 1
        scene.assert_clean(scene.exposure(image=scene.write("a.fits.gz", scene.image)))


def test_quantised_tiles_match_astropy(scene):
    data = scene.image.astype("f4")
    data[20, 20] = np.nan
    packed = fits.CompImageHDU(data, scene.header, quantize_method=1, dither_seed=3)
    name = scene.save("a.fz", fits.PrimaryHDU(), packed)
    scene.image = np.nan_to_num(fits.getdata(name)).astype(float)
    scene.assert_clean(scene.exposure(image=name), bad=[(20, 20)])


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_scaled_integers_with_a_blank(scene, kind):
    raw = ((scene.image - 2000) * 2).astype("i2")
    raw[20, 21] = -32768
    hdu = kind(raw, scene.header)
    name = scene.save("a.fits", fits.PrimaryHDU(), hdu)
    with fits.open(name, "update", disable_image_compression=True) as hdus:
        hdus[1].header.update(BSCALE=0.5, BZERO=2000.0, BLANK=-32768)
    scene.assert_clean(scene.exposure(image=name), bad=[(20, 21)])


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_extra_axes_of_length_one(scene, kind):
    header = scene.tangent(CTYPE3="FREQ", CRVAL3=1e9, CTYPE4="STOKES", WCSAXES=4)
    hdu = kind(scene.image.astype("i4")[None, None], header)
    scene.assert_clean(scene.exposure(image=scene.save("a.fits", fits.PrimaryHDU(), hdu)))


def test_hdus_by_name_number_and_version_with_keywords_in_the_primary(scene):
    primary = fits.PrimaryHDU(header=scene.tangent(FILTER="i DECam", MAGZERO=28.9))
    name = scene.save(
        "a.fits",
        primary,
        fits.ImageHDU(scene.image, name="SCI"),
        fits.ImageHDU(np.full((100, 120), 1.0), name="ERR", ver=1),
        fits.ImageHDU(np.full((100, 120), 4.0), name="ERR", ver=2),
        fits.ImageHDU(scene.psf),
    )
    cells = {"image": name, "psf": name + "[4]", "band": None, "zeropoint": None}
    exposure = scene.exposure(sigma=name + "[err, 2]", **cells)
    scene.assert_clean(exposure)
    assert exposure.info.band == "i"
    for selector, message in [("[ERR]", "2, 3"), ("[EROR]", "mean 'ERR'"), ("", "also the image")]:
        with pytest.raises(InputError, match=message):
            scene.read(sigma=name + selector, **cells)


def test_another_chips_weight_is_not_taken_by_default(scene):
    chips = [fits.ImageHDU(scene.image, scene.header, name=name) for name in ("N1", "N2")]
    image, sigma = (scene.save(name, fits.PrimaryHDU(), *chips) for name in ("a.fits", "b.fits"))
    with pytest.raises(InputError, match="Name the HDU"):
        scene.read(image=image + "[N2]", sigma=sigma)


@pytest.mark.parametrize(("kind", "value"), [("weight", 1 / 16), ("variance", 16), ("sigma", 4)])
def test_noise_maps_and_bad_pixels(scene, kind, value):
    scene.assert_clean(scene.exposure(**{"sigma": None, kind: value}))
    noise, image = np.full((100, 120), value, float), scene.image.copy()
    mask = np.zeros((100, 120), "i2")
    noise[20, 20:25] = 0, -value, np.nan, np.inf, np.nan
    image[20, 25:28] = np.nan, np.inf, -np.inf
    mask[20, [24, 28]] = 1, -1
    cells = {"sigma": None, kind: scene.write("n.fits", noise), "image": image, "mask": mask}
    scene.assert_clean(scene.exposure(**cells), bad=[(20, x) for x in range(20, 29)])


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "u8", "f4"])
def test_mask_bits(scene, dtype):
    mask = np.zeros((100, 120), dtype)
    mask[20, 20:24] = 1, 2, 4, 6
    exposure = scene.exposure(mask=scene.write("m.fits", mask), mask_bits=2**40 + 5)
    scene.assert_clean(exposure, bad=[(20, 20), (20, 22), (20, 23)])


@pytest.mark.parametrize("unit", [1e-22, 1e10, 1e22])
def test_extreme_units(scene, unit):
    image = scene.write("a.fits", ((scene.image - scene.sky) * unit).astype("f4"))
    cells = {"image": image, "sigma": np.full((100, 120), 4 * unit, "f4"), "sky": 0}
    scene.assert_clean(scene.exposure(zeropoint=28.9 + 2.5 * np.log10(unit), **cells))
    # In nJy too the weights are then beyond single precision.
    [(_, weights)] = scene.exposure(**cells).cut(np.arange(1), scene.boxes[:1])
    np.testing.assert_allclose(weights, (40 * unit) ** -2, rtol=1e-5)


@pytest.mark.parametrize(
    ("unit", "njy"),
    [
        ("nJy", 1),
        ("JY/PIXEL", 1e9),
        ("mJy", 1e6),
        ("microJy", 1e3),
        ("10.0*nanoJansky", 10),
        ("nanomaggies", 3630.78),
        ("MJy/sr", 1e15 * np.radians(0.2 / 3600) ** 2),
        ("MJY/SR", 1e15 * np.radians(0.2 / 3600) ** 2),
        ("uJy / arcsec2", 40),
    ],
)
def test_physical_units(scene, unit, njy):
    factor = scene.scale / njy
    image = scene.write("a.fits", (scene.image - scene.sky) * factor, BUNIT=unit)
    exposure = scene.exposure(image=image, sigma=4 * factor, sky=0, zeropoint=None)
    scene.assert_clean(exposure)
    assert any("BUNIT" in note for note in exposure.info.notes)


def test_surface_brightness_follows_the_pixel_area(scene):
    sip = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
    image = scene.write("a.fits", np.ones((100, 120)), BUNIT="nJy/arcsec2", A_2_0=5e-4, **sip)
    exposure = scene.exposure(image=image, sky=0, zeropoint=None)
    for x in (9, 109):
        [(values, _)] = exposure.cut(np.arange(1), np.array([[x - 1, 40, 3, 3]]))
        assert values[1, 1] == pytest.approx(0.04 * (1 + 1e-3 * (x - 59)), rel=1e-5)


@pytest.mark.parametrize("cards", [{"MAGZPT": 25.0}, {"BUNIT": "Jy/beam"}, {"BUNIT": "MJY"}])
def test_no_usable_zero_point(scene, cards):
    with pytest.raises(InputError, match="Add a zeropoint column"):
        scene.read(image=scene.write("a.fits", scene.image, **cards), zeropoint=None)


@pytest.mark.parametrize(
    ("cards", "mjd"),
    [
        ({"MJD-AVG": 60000.5, "MJD-OBS": 1.0, "EXPTIME": 864}, 60000.5),
        ({"MJD-OBS": 60000.5, "EXPTIME": 864}, 60000.505),
        ({"DATE-OBS": "2023-02-25T12:00:00.0", "EXPTIME": 864}, 60000.505),
        ({"DATE-OBS": "2023-02-25", "TIME-OBS": "06:00:00"}, 60000.25),
        ({}, np.nan),
    ],
)
def test_time_from_the_header(scene, cards, mjd):
    exposure = scene.exposure(image=scene.write("a.fits", scene.image, **cards))
    assert exposure.info.mjd == pytest.approx(mjd, abs=1e-8, nan_ok=True)


def test_a_time_that_the_header_contradicts(scene):
    # This is what a spreadsheet makes of that date.
    image = scene.write("a.fits", scene.image, **{"MJD-OBS": 60000.5})
    assert "header has 60000.50" in scene.read(image=image, mjd=44982.5).warnings[-1]


def test_saturation(scene):
    bright = list(np.argwhere(scene.image >= 1900))
    assert bright
    scene.assert_clean(scene.exposure(saturation=1900), bad=bright)
    scene.assert_clean(
        scene.exposure(image=scene.write("a.fits", scene.image, SATURATE=1900)), bright
    )
    # Below the sky, the keyword must be from before the image was rescaled.
    scene.assert_clean(scene.exposure(image=scene.write("a.fits", scene.image, SATURATE=900)))


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: raw[:20000],
        lambda raw: raw[:1000],
        lambda raw: b"",
        lambda raw: b"<html>" * 1000,
        lambda raw: raw.replace(b"END ", b"    ", 1),
        lambda raw: raw.replace(b"                 120", b"       1200000000000", 1),
        lambda raw: raw.replace(b"                 120", b"                -120", 1),
        lambda raw: gzip.compress(raw)[:-900],
        lambda raw: gzip.compress(raw.replace(b"                 120", b"       1200000000000", 1)),
    ],
)
def test_damaged_files_are_refused_by_name(scene, damage):
    path = Path(scene.write("broken.fits", scene.image))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=r"broken\.fits"):
        scene.read(image=str(path))


def test_a_url_is_refused(scene):
    with pytest.raises(InputError, match="only local files"):
        scene.read(image="file://" + scene.write("a.fits", scene.image))


def test_every_problem_is_reported_at_once(scene):
    rows = [
        scene.row(image="absent.fits", psf="absent.psf"),
        scene.row(mask=np.zeros((3, 4)), sky_err=-1, band="../g"),
        scene.row(weight=1.0, psf=np.ones((2000, 3))),
    ]
    with pytest.raises(InputError) as caught:
        scene.read(sources={"id": [1, 1], "ra": [0, 1], "dec": [0, 91]}, exposures=rows)
    expected = ["absent.fits", "absent.psf", "4 × 3", "sky_err", "../g", "exactly one", "limit"]
    for text in [*expected, "duplicate", "±90"]:
        assert text in str(caught.value)


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs Linux's /proc")
def test_no_file_stays_open_or_mapped(scene):
    packed = fits.CompImageHDU(np.full((100, 120), 4, "i4"))
    sigma = scene.save("b.fz", fits.PrimaryHDU(), packed)
    exposure = scene.exposure(image=scene.write("a.fits", scene.image), sigma=sigma)
    stamps = exposure.cut(np.arange(4), scene.boxes)
    handles = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
    assert stamps
    assert str(scene.folder) not in Path("/proc/self/maps").read_text() + "".join(handles)


@pytest.mark.parametrize("budget", [0, 2**29])
def test_fingerprint_follows_contents_and_not_place_or_date(scene, monkeypatch, budget):
    monkeypatch.setattr(fits_files, "_HASHED_WHOLE", budget)
    first, copy = scene.folder / "first", scene.folder / "copy"
    first.mkdir()
    image = np.tile(scene.image, (4, 3))
    scene.write("first/a.fits", image), scene.write("first/psf.fits", scene.psf)
    (first / "e.csv").write_text("image,sigma,psf,band,zeropoint,sky\na.fits,4,psf.fits,r,30,0\n")
    (first / "s.csv").write_text("id,ra,dec\n1,150,2\n")

    def fingerprint(folder):
        return Tables(exposures=folder / "e.csv", sources=folder / "s.csv").read().fingerprint

    shutil.copytree(first, copy, copy_function=shutil.copyfile)
    seen = {fingerprint(first), fingerprint(copy)}
    assert len(seen) == 1
    image[200:210] += 1
    scene.write("copy/a.fits", image)
    seen.add(fingerprint(copy))
    (copy / "s.csv").write_text("id,ra,dec\n1,150,2.0000001\n")
    seen.add(fingerprint(copy))
    (copy / "e.csv").write_text((copy / "e.csv").read_text().replace("30", "31"))
    assert len(seen | {fingerprint(copy)}) == 4


def test_fingerprint_of_arrays(scene):
    changes = [{}, {}, {"image": scene.image + 1}, {"wcs": scene.tangent(ra=150.0001)}]
    assert len({scene.read(**cells).fingerprint for cells in changes}) == 3


def test_a_ccddata_keeps_its_mask_and_counts_in_the_fingerprint(scene):
    mask = np.zeros(scene.image.shape, bool)
    mask[20, 20] = True
    images = [(scene.image, None), (scene.image, None), (scene.image + 1, None)]
    images += [(scene.image, mask)]
    surveys = [scene.read(image=CCDData(data, unit="adu", mask=bad)) for data, bad in images]
    assert len({survey.fingerprint for survey in surveys}) == 3
    scene.assert_clean(surveys[-1].exposures[0], bad=[(20, 20)])


def test_fingerprint_of_a_header_in_memory_beside_a_pixel_scale(scene):
    def fingerprint(zeropoint):
        cells = {"wcs": fits.Header({"MAGZP": zeropoint}), "zeropoint": None, "pixel_scale": 0.2}
        return scene.read({"id": [1], "x": [30], "y": [25]}, **cells).fingerprint

    assert fingerprint(29) == fingerprint(29) != fingerprint(30)


def test_fingerprint_follows_every_header_of_a_file_that_is_only_sampled(scene, monkeypatch):
    monkeypatch.setattr(fits_files, "_HASHED_WHOLE", 0)
    monkeypatch.setattr(fits_files, "_HASHED_PIECES", 2)

    def fingerprint(zeropoint):
        chip = fits.ImageHDU(scene.image, scene.tangent(MAGZP=zeropoint))
        name = scene.save("a.fits", fits.PrimaryHDU(np.zeros((200, 200))), chip)
        return scene.read(image=f"{name}[1]", zeropoint=None).fingerprint

    assert fingerprint(29) == fingerprint(29) != fingerprint(30)


def test_unsigned_masks_compressed_with_plio(scene):
    fitsio = pytest.importorskip("fitsio")
    mask = np.zeros(scene.image.shape, "u2")
    mask[20, 20:23] = 1, 2**15, 2**15 + 2
    fitsio.write(name := str(scene.folder / "m.fits.fz"), mask, compress="PLIO")
    scene.assert_clean(scene.exposure(mask=name), bad=[(20, 20), (20, 21), (20, 22)])
    scene.assert_clean(scene.exposure(mask=name, mask_bits=2**15), bad=[(20, 21), (20, 22)])


@pytest.mark.parametrize(
    ("in_file", "released"), [(True, "30985b580433af9c"), (False, "22ca0c2413a79f72")]
)
def test_ordinary_input_keeps_the_fingerprint_that_stored_runs_hold(scene, in_file, released):
    y, x = np.mgrid[-20:21, -20:21]
    image, psf = (x * 7 + y * 13) % 5, 10**6 // (4 + x * x + y * y) ** 2
    header = scene.tangent(FILTER="r DECam", MAGZERO=30.0, EXPTIME=90.0, **{"MJD-OBS": 60000.25})
    header.update(CRPIX1=21.0, CRPIX2=21.0)
    row = {"image": image, "wcs": header, "sigma": 1.5, "psf": psf, "sky": 2}
    if in_file:
        scene.write("a.fits", image, header), scene.write("psf.fits", psf, fits.Header())
        (scene.folder / "e.csv").write_text("image,sigma,psf\na.fits,1.5,psf.fits\n")
    exposures = scene.folder / "e.csv" if in_file else [row]
    survey = scene.read({"id": [1], "ra": [150.0], "dec": [2.0]}, exposures)
    assert survey.fingerprint[:16] == released
