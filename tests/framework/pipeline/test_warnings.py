"""What the commands say of their input: each kind once, and nothing of `prepare`'s own output."""

import os
import warnings

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import epochfit
from bare_frames import Shot, stars_at, write_frames
from epochfit.notices import by_kind
from epochfit_plugins.readers.fits import fits_files

PSF = np.outer(*[np.exp(-(np.arange(-7, 8) ** 2) / 4.5)] * 2)


def said(function, *arguments, **settings):
    with warnings.catch_warnings(record=True, action="always") as caught:
        function(*arguments, **settings)
    return [str(warning.message) for warning in caught]


def survey(folder, noises, side=48):
    """One star, on exposures that have these `noises` and all claim a noise of 1."""
    rng, rows = np.random.default_rng(0), []
    cells = {"sigma": 1.0, "sky": 0.0, "psf": PSF, "pixel_scale": 0.2, "zeropoint": 31.4}
    for index, noise in enumerate(noises):
        image = rng.normal(0, noise, (side, side)).astype(np.float32)
        image[17:32, 17:32] += 20 * PSF
        fits.writeto(path := folder / f"night {index}.fits", image)
        rows.append(cells | {"image": str(path), "band": "r"})
    sources = {"id": [1], "x": [24], "y": [24]}
    return {"exposures": rows, "sources": sources, "models": {"star": "point"}}


def test_one_fault_of_many_exposures_is_one_warning_with_their_count(tmp_path):
    config = survey(tmp_path, np.linspace(1.6, 2.0, 120))
    (run,) = said(epochfit.run, config, tmp_path / "out", progress=False)
    (force,) = said(epochfit.force, None, config, tmp_path / "forced.parquet", progress=False)
    (check,) = (line for line in epochfit.check(config).splitlines() if line.startswith("warning"))
    assert run == force == check.removeprefix("warning: ")
    assert "night 0.fits): the sky's scatter is 1." in run
    assert "120 warnings of this kind" in run and "night 3.fits and 116 more" in run
    assert (tmp_path / "out" / "run.log").read_text().count("the sky's scatter is") == 120


def test_only_subjects_figures_and_files_may_differ_within_a_kind():
    kinds = [
        [
            "e.csv, line 2 (M 31/a.fits): p/a.psf is off centre by (+1.20, -0.5) pixels.",
            "exposure 7: b_psf.fits[1] is off centre by (-3, 2e-05) pixels.",
        ],
        ["e.csv, line 2 (M 31/a.fits): covers no source."],
        ["a b.fits: left out, as it has 1 star.", "c.fits.fz: left out, as it has 0 star."],
        ["d.fits: left out, as its stars match no other frame's."],
        ["No image was found to go with: a.fits."],
        ["Keep one row of any that are the same exposure: a.fits."],
        ["e.csv: the column 'date' is not read."],
        ["e.csv: the column 'time' is not read."],
    ]
    messages = [kind[0] for kind in kinds] + [message for kind in kinds for message in kind]
    assert by_kind(messages) == kinds


@pytest.fixture
def crowd(tmp_path):
    """Two frames whose faint stars add to the noise that the reader finds."""
    rng = np.random.default_rng(0)
    bright = stars_at([[-8, -7], [7, -8], [-6, 8], [8, 6], [0, 1]], [19.0] * 5)
    folder = write_frames(tmp_path / "frames", bright, [Shot(growth=0.0)] * 2, 70, rng)
    faint = ndimage.gaussian_filter(rng.poisson(0.05, (141, 141)) * 2000.0, 1.7)
    for path in folder.iterdir():
        with fits.open(path, "update") as hdus:
            hdus[0].data += faint
    return folder


def test_what_prepare_measured_is_not_doubted_and_what_was_given_is(crowd, tmp_path):
    own = epochfit.prepare(crowd, tmp_path / "own", progress=False)
    assert "warning:" not in epochfit.check(own)
    rows = [{"image": str(path), "sigma": 10.0} for path in sorted(crowd.iterdir())]
    given = epochfit.prepare({"exposures": rows}, tmp_path / "given", progress=False)
    assert "times what the sigma map says" in epochfit.check(given)


def test_frames_that_are_left_out_for_one_reason_are_one_warning(crowd, tmp_path):
    header = fits.getheader(crowd / "00.fits")
    for index in range(5):
        blank = np.random.default_rng(index).normal(400, 20, (141, 141))
        header["MJD-AVG"] = 60010.0 + index
        fits.writeto(crowd / f"cloud-{index}.fits", blank, header)
    messages = said(epochfit.prepare, crowd, tmp_path / "out", progress=False)
    (message,) = (message for message in messages if "left out" in message)
    assert "cloud-0.fits" in message and "5 warnings of this kind" in message


def test_an_edit_to_a_file_that_is_only_sampled_is_noticed_by_its_date(tmp_path, monkeypatch):
    monkeypatch.setattr(fits_files, "_HASHED_WHOLE", 0)
    monkeypatch.setattr(fits_files, "_HASHED_PIECES", 2)
    config, out = survey(tmp_path, [1.0, 1.0], side=300), tmp_path / "out"
    for _ in range(2):
        assert said(epochfit.run, config, out, progress=False) == []
    with fits.open(path := tmp_path / "night 1.fits", "update") as hdus:
        hdus[0].data[100, 100] += 1
    # Some file systems keep whole seconds.
    os.utime(path, (later := path.stat().st_mtime + 2, later))
    (resumed,) = said(epochfit.run, config, out, progress=False)
    (drawn,) = said(epochfit.images, out, tmp_path / "images", config=config, progress=False)
    assert resumed == drawn and resumed.startswith(f"{path}: modified since")
    assert "of this kind" not in resumed and resumed in (out / "run.log").read_text()
