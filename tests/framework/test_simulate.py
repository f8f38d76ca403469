"""The simulated survey holds what its truth table says, as GalSim draws it."""

import galsim
import numpy as np
import pytest
from pyarrow import csv

from epochfit import simulate
from epochfit_registry import InputError

ERRORS = ("NOISE", "SKY_ERR", "ZEROPOINT_ERR", "ASTROM_ERR", "PSF_SIZE_ERR", "PSF_SHAPE_ERR")


def galsim_profile(source):
    if source["kind"] == "star":
        return galsim.DeltaFunction()
    disc, bulge = (galsim.Sersic(n, half_light_radius=1) for n in (1, 4))
    parts = []
    for whole, share in ((disc, 1 - source["bulge_fraction"]), (bulge, source["bulge_fraction"])):
        cut = galsim.Sersic(whole.n, scale_radius=whole.scale_radius, trunc=8)
        parts.append(cut.dilate(source["radius"] / cut.half_light_radius) * share)
    return galsim.Add(parts).shear(g1=source["g1"], g2=source["g2"])


def test_images_match_galsim_on_rotated_and_mirrored_grids(tmp_path, monkeypatch):
    for name in ERRORS:
        monkeypatch.setattr(simulate, name, 0.0)
    truth = simulate.simulate_survey(tmp_path, n_stars=1, n_galaxies=2, n_exposures=3)
    parities = set()
    for row in csv.read_csv(tmp_path / "exposures.csv").to_pylist():
        path = str(tmp_path / row["image"].removesuffix("[SCI]"))
        image = galsim.fits.read(path, hdu=1, read_header=True)
        unit = 10 ** (0.4 * (31.4 - image.header["MAGZERO"]))
        expected, boxes = image * 0, []
        for source in truth.to_pylist():
            world = galsim.CelestialCoord(*(source[k] * galsim.degrees for k in ("ra", "dec")))
            position = image.wcs.toImage(world)
            local = image.wcs.local(position)
            parities.add(np.sign(np.linalg.det(local.getMatrix())))
            star = galsim.Image(galsim.fits.read(path, hdu=2).array, wcs=local)
            model = galsim.Convolve(galsim_profile(source), galsim.InterpolatedImage(star))
            model *= source[f"flux_{image.header['FILTER']}"]
            expected += model.drawImage(
                bounds=image.bounds, wcs=local, center=position, method="no_pixel"
            ).array
            boxes.append(galsim.BoundsI(position.round()).withBorder(15))
        for box in boxes:
            found, wanted = (image[box].array - row["sky"]) * unit, expected[box].array
            assert np.abs(found - wanted).max() < 5e-3 * wanted.max()
            assert found.sum() == pytest.approx(wanted.sum(), rel=2e-3)
    assert parities == {-1, 1}


def test_a_seed_gives_the_same_files(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        simulate.simulate_survey(tmp_path / name, n_stars=1, n_galaxies=0, n_exposures=2, seed=seed)
    a, b, c = ((tmp_path / name / "exposure-001.fits").read_bytes() for name in "abc")
    assert a == b != c


@pytest.mark.parametrize("sizes", [{"n_stars": 0, "n_galaxies": 0}, {"n_exposures": 1}])
def test_an_impossible_survey_is_refused(tmp_path, sizes):
    with pytest.raises(InputError, match="simulated survey needs"):
        simulate.simulate_survey(tmp_path, **sizes)


def test_it_replaces_a_simulation_but_no_other_data(tmp_path):
    sizes = {"n_galaxies": 0, "n_exposures": 2}
    (tmp_path / "sources.csv").write_text("mine")
    with pytest.raises(InputError, match=r"sources\.csv: already exists"):
        simulate.simulate_survey(tmp_path, n_stars=1, **sizes)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    for stars in (1, 2):
        simulate.simulate_survey(tmp_path / "new", n_stars=stars, **sizes)
    assert len(csv.read_csv(tmp_path / "new" / "sources.csv")) == 2
