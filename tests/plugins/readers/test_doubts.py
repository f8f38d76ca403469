"""Input that can be read, but probably does not say what the user means."""

import numpy as np
import pytest

SERIAL = 44982.5  # 2023-02-25T12:00 to a spreadsheet, which is MJD 60000.5


def sources(scene, **columns):
    return {"id": [1, 2, 3], "ra": scene.positions[:, 0], "dec": scene.positions[:, 1], **columns}


def test_an_epoch_decades_from_the_exposures(scene):
    (warning,) = scene.read(sources(scene, epoch=[None, SERIAL, SERIAL]), mjd=60000.5).warnings
    assert "row 2: the epoch is in 1982, 41 years from the nearest exposure, and 1 more" in warning
    assert not scene.read(sources(scene, ref_epoch=[2000, 2016, None]), mjd=60000.5).warnings
    assert not scene.read(sources(scene, epoch=[SERIAL] * 3)).warnings  # no exposure has a time


@pytest.mark.parametrize(("mjd", "year"), [(SERIAL, 1982), ("2023.15", 1864)])
def test_an_mjd_that_may_be_a_serial_date_or_a_year(scene, mjd, year):
    (warning,) = scene.read(mjd=mjd).warnings
    assert f"row 1: the mjd {mjd} is in {year}" in warning


def test_an_old_date_that_is_written_out_is_believed(scene):
    survey = scene.read(mjd="1982-01-13T12:00")
    assert (survey.exposures[0].info.mjd, survey.warnings) == (SERIAL, ())


def test_a_header_date_with_no_time_of_day(scene):
    image = scene.write("a.fits", scene.image, **{"DATE-OBS": "2023-02-25"})
    (warning,) = scene.read(image=image).warnings
    assert "no time of day" in warning
    assert not scene.read(image=image, mjd=60000.9).warnings


@pytest.mark.parametrize(("written", "mjd"), [(2460001.0, 60000.5), (0.0, np.nan), (-999, np.nan)])
def test_a_jd_or_a_placeholder_in_mjd_obs(scene, written, mjd):
    image = scene.write("a.fits", scene.image, **{"MJD-OBS": written})
    np.testing.assert_equal(scene.exposure(image=image).info.mjd, mjd)


def test_dithered_images_that_are_taken_to_share_a_grid(scene):
    def warnings(crpix):
        images = (
            scene.write("a.fits", scene.image),
            scene.write("b.fits", scene.expose(), CRPIX1=crpix),
        )
        exposures = [scene.row(image=image, pixel_scale=0.2) for image in images]
        return scene.read(sources(scene, x=[30, 90, 3], y=[25, 70, 96]), exposures).warnings

    assert not warnings(scene.header["CRPIX1"])
    (warning,) = warnings(scene.header["CRPIX1"] + 7)
    assert "row 2: the WCS differs from that at exposures, row 1" in warning
