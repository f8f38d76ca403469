"""The built-in estimators against the truth, and the contracts against faulty ones."""

import galsim
import numpy as np
import pytest
from scipy import ndimage

from epochfit.config import load_config
from epochfit.estimation.filters import cell_means, smoothed
from epochfit.plugin import (
    BlankSky,
    InputError,
    NoiseEstimate,
    PsfEstimate,
    PsfImage,
    PsfStars,
    SkyEstimate,
    StarStamp,
    Surface,
)
from epochfit.testing import check
from epochfit_plugins.estimators import piff
from epochfit_plugins.estimators.noise import NoiseMesh
from epochfit_plugins.estimators.peaks import Peaks
from epochfit_plugins.estimators.psf import MoffatShapelets
from epochfit_plugins.estimators.sky import SkyMesh
from resampling import resample, true_correlation

SHAPE = (400, 600)


def test_the_compiled_filters_are_scipys_and_numpys():
    image = np.random.default_rng(0).normal(size=(30, 44))
    image[3, 4] = np.nan
    expected = ndimage.gaussian_filter(np.nan_to_num(image), 1.5, mode="constant", radius=5)
    assert smoothed(image, 1.5) == pytest.approx(expected * 1.5 * np.sqrt(4 * np.pi), abs=2e-3)
    means, counts = cell_means(image, np.isfinite(image), 20)
    assert counts.tolist() == [[399, 400, 80], [200, 200, 40]]
    assert means[[0, 1], [0, 2]] == pytest.approx(
        [np.nanmean(image[:20, :20]), image[20:, 40:].mean()]
    )


@pytest.mark.parametrize("kernel", ["lanczos", "bilinear", "drizzle"])
def test_the_noise_of_a_resampled_image(kernel):
    values = resample(kernel, np.random.default_rng(1).normal(size=(300, 300)))
    found = NoiseMesh().estimate(BlankSky(values, np.ones(values.shape, bool), 1.0, 3.5))
    correlation, variance = true_correlation(kernel)
    assert found.variance.level == pytest.approx(variance, rel=0.05)
    assert found.correlation == pytest.approx(correlation.sum(), rel=0.1)


def true_psf(pixel):
    """It widens along x, and is sheared along y."""
    x, y = 2 * np.divide(pixel, SHAPE[::-1]) - 1
    return galsim.Moffat(beta=4, fwhm=3.2 * (1 + 0.05 * x)).shear(g1=0.03, g2=0.04 * y)


def psf_stars(count=30):
    rng, stamps = np.random.default_rng(2), []
    for pixel in rng.uniform(15, np.subtract(SHAPE[::-1], 15), (count, 2)):
        centre = np.rint(pixel).astype(int)
        light = true_psf(pixel).drawImage(nx=27, ny=27, scale=1, offset=pixel - centre).array
        values, offsets = rng.normal(5e3 * light, 1), (pixel - centre)[None]
        stamps.append(StarStamp(centre, values, np.ones((27, 27)), offsets, 0.0))
    return PsfStars(stamps, SHAPE, np.array([np.log(1.5), 0.03, 0]))


def moments(samples, oversampling=1):
    image = galsim.Image(np.array(samples, float))
    found = image.FindAdaptiveMom()
    shape, offset = found.observed_shape, found.moments_centroid - image.true_center
    return [np.log(found.moments_sigma / oversampling), shape.g1, shape.g2, offset.x, offset.y]


@pytest.mark.parametrize("name", ["moffat_shapelets", "piff"])
def test_a_psf_that_varies_is_found(name):
    if name == "piff":
        pytest.importorskip("piff")
    kind = piff.Piff if name == "piff" else MoffatShapelets
    found = kind(order=1).estimate(psf_stars())
    assert found.order == 1 and found.used.sum() >= 27
    for pixel in np.array([[80.3, 60.0], [520.0, 340.6]]):
        psf, truth = found.at(pixel), true_psf(pixel).drawImage(nx=27, ny=27, scale=1).array
        measured, expected = moments(psf.samples, psf.oversampling), moments(truth)
        # Half of the `psf` calibration's default error in size.
        assert measured[:3] == pytest.approx(expected[:3], abs=0.005)
        assert measured[3:] == pytest.approx([0, 0], abs=0.02)


def test_without_piff_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(piff, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"prepare\.psf: Piff is not installed.*epochfit\[piff\]"):
        load_config({"exposures": "exposures.csv", "prepare": {"psf": "piff"}})


class Overconfident(SkyMesh):
    def estimate(self, image):
        return SkyEstimate(Surface(np.full((1, 1), image.values[image.blank].mean()), 1), 0.0)


class GivesSigma(NoiseMesh):
    def estimate(self, image):
        return NoiseEstimate(Surface(np.full((1, 1), image.values[image.blank].std()), 1))


class Transposed(MoffatShapelets):
    def estimate(self, stars):
        found = super().estimate(stars)
        psf = found.at(np.zeros(2))
        return PsfEstimate(lambda _: PsfImage(psf.samples.T, psf.oversampling), 0, found.used)


class RowsFirst(Peaks):
    def detect(self, image):
        return super().detect(image)[:, ::-1]


@pytest.mark.parametrize(
    ("plugin", "fault"),
    [
        (Overconfident, "its stated error is 0"),
        (GivesSigma, "variance 25 is measured as"),
        (Transposed, "differs from the stars"),
        (RowsFirst, "where there are none"),
    ],
)
def test_the_contracts_find_faults(plugin, fault):
    with pytest.raises(AssertionError, match=fault):
        check(plugin)
