"""Two filters never share a band, and one filter keeps one name."""

import pytest

DECAM_G = "g DECam SDSS c0001 4720.0 1520.0"


def read(scene, *headers, **cells):
    images = [scene.write(f"{n}.fits", scene.expose(), **cards) for n, cards in enumerate(headers)]
    survey = scene.read(exposures=[scene.row(image=i, **{"band": None, **cells}) for i in images])
    return [exposure.info.band for exposure in survey.exposures], survey.warnings


@pytest.mark.parametrize(
    ("cards", "band"),
    [
        ({"FILTER": DECAM_G}, "g"),
        ({"FILTER": DECAM_G, "BAND": "g"}, "g"),
        ({"FILTER": "HSC-I", "FILTER01": "HSC-i"}, "HSC-I"),
        ({"FILTER": "r.MP9601"}, "r.MP9601"),
        ({"FILTER": "Halpha 6563"}, "Halpha"),
        ({"FILTER": "[OIII]"}, "OIII"),
        ({"FILTER": "[S II] 6724"}, "S_II"),
        ({"FILTER": "L/Clear"}, "L_Clear"),
        ({"FILTER": "6563/30"}, "6563_30"),
        ({"BAND": 1}, "1"),
        ({"FILTER": "clear"}, "clear"),
        ({"FILTER": "F444W", "PUPIL": "CLEAR"}, "F444W"),
        ({"FILTER": "Sloan g"}, "Sloan_g"),
        ({"FILTER": "CLEAR", "PUPIL": "F090W"}, "F090W"),
        ({"FILTER": "F480M", "PUPIL": "CLEARP"}, "F480M"),
        ({"FILTER": "F444W", "PUPIL": "F470N"}, "F444W-F470N"),
        ({"FILTER1": "CLEAR1L", "FILTER2": "F814W"}, "F814W"),
        ({"FILTER1": 33, "FILTNAM1": "F606W"}, "F606W"),
        ({"HIERARCH ESO INS FILT1 NAME": "Ks"}, "Ks"),
    ],
)
def test_one_filter(scene, cards, band):
    assert read(scene, cards, cards) == ([band, band], ())


@pytest.mark.parametrize(
    ("filters", "bands"),
    [
        (["Sloan g", "Sloan r"], ["Sloan_g", "Sloan_r"]),
        (["g", DECAM_G, "g DECam"], ["g", "g", "g"]),
    ],
)
def test_filters_that_need_no_word(scene, filters, bands):
    assert read(scene, *({"FILTER": name} for name in filters)) == (bands, ())


@pytest.mark.parametrize(
    ("headers", "bands"),
    [
        ([{"FILTER": "Astrodon B"}, {"FILTER": "Astrodon V"}], ["Astrodon_B", "Astrodon_V"]),
        ([{"FILTER": "H"}, {"FILTER": "H alpha"}], ["H", "H_alpha"]),
        ([{"FILTER": "R Cousins"}, {"FILTER": "R Harris"}], ["R_Cousins", "R_Harris"]),
        ([{"BAND": "NIR", "FILTER": name} for name in "JH"], ["NIR_J", "NIR_H"]),
        ([{"FILTER": "K", "FILTER2": name} for name in ("open", "Brg")], ["K", "K_Brg"]),
        (
            [{"FILTER": name} for name in ("N a 1", "N a 2", "N b 1", "N_b")],
            ["N_a", "N_a_2", "N_b_2", "N_b"],
        ),
    ],
)
def test_filters_of_one_name_are_kept_apart(scene, headers, bands):
    found, (warning,) = read(scene, *headers, headers[0])
    assert found == [*bands, bands[0]]
    assert "different filters are all called" in warning
    assert "band column" in warning


def test_a_pupil_column(scene):
    rows = [scene.row(band="CLEAR", pupil=pupil) for pupil in ("F090W", "F200W")]
    assert scene.read(exposures=rows).bands == ("CLEAR_F090W", "CLEAR_F200W")


def test_a_band_column_that_joins_two_filters(scene):
    bands, (warning,) = read(scene, {"FILTER": "g"}, {"FILTER": "i"}, band="r")
    assert bands == ["r", "r"]
    assert "headers name different filters (g, i)" in warning
    assert not read(scene, {"FILTER": "r"}, {"FILTER": "SDSS r"}, band="r")[1]
