"""Mid-exposure, from each way in which a header gives it."""

import pytest
from astropy.time import Time

START, MIDDLE, END = (Time(f"2023-02-25T12:{minute}:00") for minute in ("00", "05", "10"))


def read(scene, cards, **cells):
    survey = scene.read(image=scene.write("a.fits", scene.image, **cards), **cells)
    return survey.exposures[0].info.mjd, survey.warnings


@pytest.mark.parametrize(
    "cards",
    [
        {"DATE-AVG": MIDDLE.isot, "MJD-OBS": START.mjd},
        {"EXPMID": MIDDLE.mjd},
        {"MJD-BEG": START.mjd, "MJD-END": END.mjd, "XPOSURE": 100},
        {"DATE-BEG": START.isot, "DATE-END": END.isot},
        {"EXPSTART": START.mjd, "EXPEND": END.mjd, "EXPTIME": 500},
        {"MJD-BEG": START.mjd, "XPOSURE": 600},
        {"MJD-BEG": START.mjd, "XPOSURE": 10, "TIMEUNIT": "min"},
        {"MJD-END": END.mjd, "EXPTIME": 600},
        {"OBSMJD": START.mjd, "EXPTIME": 600},
        {"MJD-OBS": START.mjd, "MJD-END": 0.0, "DATE-END": "2023-02-25", "EXPTIME": 600},
        {"MJD-OBS": (MIDDLE.mjd, "at mid-exposure"), "EXPTIME": 600},
        {"MJD-OBS": 60000, "DATE-OBS": START.isot, "EXPTIME": 600},
        {"MJD-OBS": 60001, "DATE-OBS": "2023-02-25", "TIME-OBS": "12:00:00", "EXPTIME": 600},
        {"DATE-OBS": "2023-02-25", "UT": "12:05:00"},
        {"DATE-AVG": MIDDLE.tai.isot, "TIMESYS": "TAI"},
        {"MJD-AVG": MIDDLE.tt.mjd, "TIMESYS": "TT"},
        {"MJD-AVG": MIDDLE.tcb.mjd, "TIMESYS": "TCB"},
        {"DATE-OBS": "2023-02-25T12:05:18", "TIMESYS": "GPS"},
    ],
    ids=" ".join,
)
def test_keywords(scene, cards):
    assert read(scene, cards) == (pytest.approx(MIDDLE.mjd, abs=1e-8), ())


def test_the_exposure_time_column(scene):
    mjd, _ = read(scene, {"MJD-OBS": START.mjd, "EXPTIME": 1}, exposure_time=600)
    assert mjd == pytest.approx(MIDDLE.mjd, abs=1e-8)
    assert scene.exposure(exposure_time=600).info.columns == {"exposure_time": 600}


def test_an_unknown_time_scale(scene):
    _, (warning,) = read(scene, {"MJD-AVG": MIDDLE.mjd, "TIMESYS": "LOCAL"})
    assert "TIMESYS = 'LOCAL'" in warning


@pytest.mark.parametrize("late", [0.0, 0.001])
@pytest.mark.parametrize("form", ["start", "clock", "middle", "both"])
def test_the_finer_of_two_times_that_agree(scene, form, late):
    """A day's thousandths may be rounded or cut short."""
    start = Time("2023-02-25T03:04:25.678")
    middle = start.mjd + 30 / 86400
    coarse, coarse_middle = (round(day // 0.001 / 1000 + late, 3) for day in (start.mjd, middle))
    cards = {
        "start": {"MJD-OBS": coarse, "DATE-OBS": start.isot},
        "clock": {"MJD-OBS": coarse, "DATE-OBS": start.isot[:10], "TIME-OBS": start.isot[11:]},
        "middle": {"MJD-AVG": coarse_middle, "DATE-AVG": "2023-02-25T03:04:55.678"},
        "both": {"MJD-AVG": coarse_middle, "DATE-OBS": start.isot},
    }[form]
    assert read(scene, cards | {"EXPTIME": 60}) == (pytest.approx(middle, abs=1e-8), ())


@pytest.mark.parametrize("date", ["2023-02-25T03:04", "2023-02-25T08:04:25.678"])
def test_a_date_that_is_coarser_or_disagrees_does_not_replace_the_mjd(scene, date):
    assert read(scene, {"MJD-OBS": 60000.12807, "DATE-OBS": date})[0] == 60000.12807
