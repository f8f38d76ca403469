import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from epochfit import InputError
from epochfit.plots import plot_corner, plot_images, plot_light_curve, plot_track
from stored_runs import describe, source, write_run


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_the_plots_leave_pyplot_alone():
    code = "import sys, epochfit.report; assert 'matplotlib.pyplot' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_cosmic_ray_appears_where_it_lies_on_the_sky(field, images, ax):
    found, band = images.source(field.ids[2]), field.bands[0]
    plot_images(ax, found, bands=[band], max_exposures=1)
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.texts[:2]] == [
        f"{band}\nmean of 2",
        f"{band} · #{field.ray_exposure}\nset aside",
    ]
    mosaic = ax.images[0].get_array()
    step = len(mosaic) // 3
    mean, spoilt = ((mosaic[:step, i * step : (i + 1) * step, :3] == (103, 0, 31)) for i in (0, 1))
    assert not mean.all(axis=2).any()
    ray = (np.argwhere(spoilt.all(axis=2)).mean(axis=0)[::-1] + 0.5) / step
    cross, _, bar = ax.lines
    arcsec = float(ax.texts[-1].get_text().rstrip("″")) / np.ptp(bar.get_xdata())
    # West is to the right. The ray is in the nearest pixel, of 0.2″.
    assert (ray - cross.get_xydata()[0] + [0, 1]) * arcsec == pytest.approx(
        field.ray_offset, abs=0.17
    )


def test_of_hundreds_of_exposures_the_worst_are_shown(images, ax):
    found, copies = images.source("companion"), np.zeros(200, int)
    names = ("data", "model", "sigma", "origin", "jacobian", "bands", "used")
    many = replace(found, exposures=np.arange(200), **{n: getattr(found, n)[copies] for n in names})
    many.data[123] += 3
    plot_images(ax, many, max_exposures=3)
    titles = [text.get_text() for text in ax.texts if "\n" in text.get_text()]
    assert len(titles) == 4 and "mean of 200" in titles[0] and "#123\n" in titles[3]


def test_contours_hold_their_share_of_a_weighted_degenerate_normal(tmp_path):
    rng = np.random.default_rng(0)
    mixing, unit = np.array([[1.0, 0.0], [0.995, 0.1]]), rng.standard_normal((2, 3000))
    dx, dy = mixing @ (1.5 * unit)
    weights = np.exp(-0.5 * (1.5**2 - 1) * (unit**2).sum(axis=0))[:, None]
    coefficients = np.tile([[5.0], [np.nan]], (3000, 1, 1, 1))
    star = source(describe(bands=("g", "r")), 1, coefficients, weights=weights, dx=dx, dy=dy)
    axes = plot_corner(Figure(), write_run(tmp_path, [star]), 1, truths={"dx": 0.25})
    assert axes.shape == (3, 3)  # flux_r is undefined, and flux_g has no spread
    assert axes[1, 0].lines[0].get_xdata()[0] == 0.25
    fresh = (mixing @ rng.standard_normal((2, 4000))).T
    for path, share in zip(axes[1, 0].collections[0].get_paths(), (0.95, 0.68), strict=True):
        assert path.contains_points(fresh).mean() == pytest.approx(share, abs=0.03)


def test_the_light_curve_is_the_true_one(field, ax):
    plot_light_curve(ax, field.run, "variable")
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().texts] == list(field.bands)
    for i, bars in enumerate(ax.containers):
        assert bars[0].get_xdata().tolist() == field.times[i::2].tolist()
        low, high = np.array(bars[2][0].get_segments())[..., 1].T
        assert np.abs((bars[0].get_ydata() - field.fluxes[i::2]) / (high - low) * 2).max() < 4


def test_a_steady_source_shows_its_flux_ratios(field, ax):
    plot_light_curve(ax, field.run, field.ids[2])
    ratios = np.concatenate([bars[0].get_ydata() for bars in ax.containers])
    assert ratios == pytest.approx(np.ones(5), abs=0.08)


def test_the_track_is_the_true_one_with_east_to_the_left(field, ax):
    plot_track(ax, field.run, "mover")
    years = (field.times - field.times.mean()) / 365.25
    expected = 1000 * np.outer(years, field.speed) * [-1, 1]
    # The exposures' positions are each good to 20 mas.
    assert np.asarray(ax.collections[0].get_offsets()) == pytest.approx(expected, abs=30)
    assert ax.xaxis_inverted()


def test_a_band_is_never_read_as_mathtext(images, tmp_path):
    band = "$\\oops{$"  # a reader plugin may name its bands anything
    draws = np.random.default_rng(0).normal(100, 5, (20, 1, 1, 1))
    variable = describe(bands=(band,), per_exposure=True)
    star = source(variable, 1, draws, exposures=[0], bands=[band], mjd=[None])
    run, found = write_run(tmp_path, [star]), images.source("companion")
    corner, curve, mosaic = (figure := Figure()).subfigures(3)
    plot_corner(corner, run, 1, quantities=[f"flux_{band}"])
    plot_light_curve(curve.add_subplot(), run, 1)
    plot_images(mosaic.add_subplot(), replace(found, bands=np.full(len(found.bands), band)))
    figure.draw_without_rendering()
    assert corner.axes[0].get_xlabel() == f"flux_{band}\nnJy"
    assert curve.axes[0].get_legend().texts[0].get_text() == band
    assert curve.axes[0].get_xlabel() == "exposure"


def test_mistakes_are_explained(field, images, ax):
    run = field.run
    mistakes = {
        "does not move": lambda: plot_track(ax, run, "galaxy"),
        "no light curves": lambda: plot_light_curve(ax, run, "galaxy", label="galaxy"),
        "no band 'z'": lambda: plot_images(ax, images.source("galaxy"), bands=["z"]),
        "no quantity 'dz'": lambda: plot_corner(ax.figure, run, "galaxy", truths={"dz": 0}),
        "Did you mean 'galaxy'": lambda: plot_corner(ax.figure, run, "galaxy", label="galxy"),
        "was not fitted": lambda: plot_corner(ax.figure, run, "nowhere"),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(InputError, match=message):
            mistake()
