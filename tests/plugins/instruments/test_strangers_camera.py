import pytest
from astropy.table import Table

from epochfit.plugin import InputError, Instrument, Observation
from epochfit.scene.job import prepare
from epochfit.testing import check
from epochfit_plugins.readers import read_table


class Owl(Instrument):
    """A camera whose files look like HST's, but mean otherwise."""

    name = "owl"

    def recognizes(self, file):
        return file.text("CAMERA") == "OWL"

    def observations(self, file):
        for image in file.images("LIGHT"):
            yield Observation(
                image=image,
                variance=file.after(image, "ERR"),
                mask=file.after(image, "QUALITY"),
                mask_bits=0b10,
                zeropoint=image.number("ZP1S"),
                per_second=True,
                unit="count",
                band=image.text("WHEEL"),
                mjd=image.number("CLOCK"),
            )


@pytest.fixture
def owl(archive):
    planes = archive.image("LIGHT"), archive.plane(4.0, "ERR"), archive.flags([1, 2], "QUALITY")
    cards = {"ZP1S": 25.0, "EXPTIME": 100, "WHEEL": "V", "CLOCK": 60000.5, "FLATCORR": "COMPLETE"}
    return archive.write("owl.fits", *planes, CAMERA="OWL", **cards)


def survey(archive, *rows):
    sources = {"id": [1], "ra": [150.0], "dec": [2.0]}
    rows = [{"psf": archive.psf, **row} for row in rows]
    return prepare({"exposures": rows, "sources": sources}, plugins=[Owl]).survey


def test_it_fills_the_table_which_overrides_it(archive, owl):
    (exposure,) = survey(archive, {"image": str(owl)}).exposures
    archive.expect(exposure, "V", 30, [0, 1])
    assert exposure.info.mjd == 60000.5
    cells = {"sigma": 2.0, "mask_bits": 1, "band": "g", "zeropoint": 28}
    archive.expect(survey(archive, {"image": str(owl), **cells}).exposures[0], "g", 28, [1, 0])
    with pytest.raises(InputError, match="needs a column weight"):
        survey(archive, {"image": str(owl), "instrument": "generic"})
    with pytest.raises(InputError, match="Did you mean 'owl'"):
        survey(archive, {"image": str(owl), "instrument": "owls"})


def test_a_refused_file_is_still_read_from_a_full_table(archive):
    path = archive.write("a_rate.fits", archive.image("SCI", BUNIT="DN/s"), TELESCOP="JWST")
    row = {"image": str(path), "sigma": 2.0, "band": "F444W"}
    assert any("count rate" in w for w in survey(archive, row | {"zeropoint": 27}).warnings)
    with pytest.raises(InputError, match="count rate"):
        survey(archive, row)


def test_two_cameras_that_share_a_band_are_pointed_out(archive):
    paths = [
        archive.write(f"{name}.fits", archive.image(INSTRUME=name, FILTER="r", MAGZERO=30.0))
        for name in ("DECam", "MegaPrime")
    ]
    rows = [{"image": str(path), "sigma": 2.0} for path in paths]
    assert any("different cameras (DECam, MegaPrime)" in w for w in survey(archive, *rows).warnings)
    named = survey(archive, *(row | {"band": "r"} for row in rows))
    assert not any("different cameras" in warning for warning in named.warnings)


@pytest.mark.parametrize(
    ("wrong", "fault"),
    [
        ({"mjd": 2460000.5}, "`mjd` is 2460000.5"),
        ({"band": "Johnson V"}, "one word"),
        ({"sigma": "ERR"}, "at most one"),
        ({"mask": "QUALITY"}, "must be an Hdu"),
    ],
)
def test_the_check_finds_its_slips(owl, wrong, fault):
    class Slip(Owl):
        def observations(self, file):
            return [Observation(**vars(each) | wrong) for each in super().observations(file)]

    check(Owl, files=[owl])
    with pytest.raises(AssertionError, match=fault):
        check(Slip, files=[owl])


def test_the_check_refuses_one_that_claims_every_file():
    class Greedy(Owl):
        def recognizes(self, file):
            return bool(file.images("SCI"))

    with pytest.raises(AssertionError, match="another camera"):
        check(Greedy)


@pytest.mark.parametrize("form", ["tabledata", "binary2"])
def test_a_votable(tmp_path, form):
    table = Table({"source_id": [2**62 + 1], "RA": [150.25]}, units={"RA": "deg"})
    table.write(tmp_path / "a.vot", format="votable", tabledata_format=form)
    found = read_table(tmp_path / "a.vot")
    assert found.to_pylist() == [{"source_id": 2**62 + 1, "ra": 150.25}]
    assert found.schema.field("ra").metadata == {b"unit": b"deg"}


def test_a_votable_that_points_elsewhere_is_not_followed(tmp_path):
    data = '<DATA><BINARY><STREAM href="rows.bin"/></BINARY></DATA>'
    (tmp_path / "a.xml").write_text(
        f"<VOTABLE><RESOURCE><TABLE>{data}</TABLE></RESOURCE></VOTABLE>"
    )
    with pytest.raises(InputError, match="kept elsewhere"):
        read_table(tmp_path / "a.xml")
