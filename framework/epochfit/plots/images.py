"""Data, model and residual, as one mosaic: hundreds of separate axes would be slow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.path import Path

from epochfit.arguments import whole_number
from epochfit.arrays import Array
from epochfit.inference.images import SourceImages
from epochfit.plots.style import INK, PLAIN, WARNING
from epochfit_registry import InputError, suggest

TILE = 160  # points across a panel, or two for each pixel of a larger stamp
GAP = 0.04  # between panels, as a share of one
RESIDUAL_LIMIT = 5  # deviations
SMALL: dict[str, Any] = PLAIN | {"fontsize": "small"}
BLANK = "#c9ced6"
# Open at the middle, so as not to hide the source's core.
CROSS = Path(
    [(-1, 0), (-0.5, 0), (1, 0), (0.5, 0), (0, -1), (0, -0.5), (0, 1), (0, 0.5)],
    [Path.MOVETO, Path.LINETO] * 4,
)


@dataclass(frozen=True, eq=False)
class _Column:
    title: str
    maps: Array
    """(3, side, side): the data and model per arcsec², and their inverse variance; 0 if unused."""
    color: str = INK


def plot_images(
    ax: Axes, images: SourceImages, *, bands: Sequence[str] | None = None, max_exposures: int = 7
) -> None:
    """Draw rows of data, model and residual: for each band its weighted mean, then its exposures.

    North is up and east is left. A band's panels share one arcsinh scale of surface brightness,
    and residuals run from −5σ (blue) to +5σ (red). Of a band with more than `max_exposures`,
    it shows any that were set aside and then those that fit worst; the mean is of all that were
    used.
    """
    known = list(dict.fromkeys(images.bands.tolist()))
    bands = known if bands is None else [bands] if isinstance(bands, str) else list(bands)
    for band in set(bands) - set(known):
        raise InputError(f"these images have no band '{band}'. {suggest(band, known)}")
    if not bands:
        raise InputError("plot_images needs a band.")
    max_exposures = whole_number("max_exposures", max_exposures, 0)
    corner, width = _field(images)
    side = max(TILE, min(2 * max(images.data.shape[1:]), 3 * TILE))
    steps = (np.arange(side) + 0.5) / side * width
    points = np.array(np.meshgrid(corner[0] + steps, corner[1] + steps))
    columns, panels = [], []
    for band in bands:
        own = _band_columns(images, band, points, max_exposures)
        columns += own
        panels += _colored(own)
    gap = round(GAP * side)
    mosaic = np.pad(panels, [(0, 0), (0, 0), (0, gap), (0, gap), (0, 0)])
    mosaic = mosaic[:, ::-1].transpose(1, 2, 0, 3, 4).reshape(3 * (side + gap), -1, 4)
    # One unit of the axes is the step from panel to panel.
    ax.imshow(mosaic, origin="lower", extent=(0, len(columns), 0, 3))
    ax.set_axis_off()
    size = side / (side + gap)
    _annotate(ax, columns, size)
    _mark(ax, (np.vstack([np.zeros(2), images.others]) - corner) / width * size, width, size)


def _field(images: SourceImages) -> tuple[Array, float]:
    """The lower corner and the width, in arcsec, of the square that holds every fitted pixel."""
    ends = []
    for data, origin, jacobian in zip(images.data, images.origin, images.jacobian, strict=True):
        offsets = (np.argwhere(np.isfinite(data))[:, ::-1] - origin) @ jacobian.T
        half = np.abs(jacobian).sum(axis=1) / 2
        ends += [offsets.min(axis=0) - half, offsets.max(axis=0) + half]
    low, high = np.min(ends, axis=0), np.max(ends, axis=0)
    width = float((high - low).max())
    return (low + high - width) / 2, width


def _on_sky(images: SourceImages, which: int, points: Array) -> Array:
    """One exposure's maps at `points` (2, side, side). Nearest pixels keep the noise as it is."""
    jacobian, (ny, nx) = images.jacobian[which], images.data.shape[1:]
    pixels = np.tensordot(np.linalg.inv(jacobian), points, 1) + images.origin[which, :, None, None]
    x, y = np.rint(pixels).astype(int)
    area = abs(np.linalg.det(jacobian))
    data, model, sigma = (a[which] / area for a in (images.data, images.model, images.sigma))
    maps = np.pad(np.nan_to_num([data, model, sigma**-2]), [(0, 0), (1, 1), (1, 1)])
    return maps[:, y.clip(-1, ny) + 1, x.clip(-1, nx) + 1]


def _band_columns(images: SourceImages, band: str, points: Array, limit: int) -> list[_Column]:
    own = np.flatnonzero(images.bands == band)
    chi2 = np.nanmean(images.residual[own] ** 2, axis=(1, 2))
    shown = np.lexsort((-chi2, images.used[own]))[:limit]
    columns, total = [], np.zeros((3, *points.shape[1:]))
    for i, which in enumerate(own.tolist()):
        maps, used = _on_sky(images, which, points), images.used[which]
        if used:
            total += [maps[0] * maps[2], maps[1] * maps[2], maps[2]]
        if i in shown:
            verdict = f"χ²/n {chi2[i]:.2f}" if used else "set aside"
            title = f"{band} · #{images.exposures[which]}\n{verdict}"
            columns.append(_Column(title, maps, INK if used else WARNING))
    count = images.used[own].sum()
    if count > 1 or len(columns) < len(own):
        total[:2] /= np.where(total[2] > 0, total[2], 1)
        columns.insert(0, _Column(f"{band}\nmean of {count}", total))
    return columns


def _colored(columns: Sequence[_Column]) -> list[Array]:
    """For each of a band's columns, (3, side, side, RGBA)."""
    data, model, weight = np.array([column.maps for column in columns]).swapaxes(0, 1)
    noise = np.median(weight[weight > 0]) ** -0.5
    # The model sets the top, so that a cosmic ray cannot darken everything else.
    low, high = np.arcsinh([-1, max(model.max() / (2 * noise), 2)])
    scales = (
        ("magma", (np.arcsinh(data / (2 * noise)) - low) / (high - low)),
        ("magma", (np.arcsinh(model / (2 * noise)) - low) / (high - low)),
        ("RdBu_r", 0.5 + (data - model) * np.sqrt(weight) / (2 * RESIDUAL_LIMIT)),
    )
    rows = [
        colormaps[name].with_extremes(bad=BLANK)(np.where(weight > 0, level, np.nan), bytes=True)
        for name, level in scales
    ]
    return list(np.stack(rows, axis=1))


def _annotate(ax: Axes, columns: Sequence[_Column], size: float) -> None:
    for i, column in enumerate(columns):
        ax.text(i + size / 2, 3, column.title, ha="center", va="bottom", c=column.color, **SMALL)
    for i, name in enumerate([f"residual, ±{RESIDUAL_LIMIT}σ", "model", "data"]):
        ax.text(-GAP, i + size / 2, name, rotation=90, ha="right", va="center", c=INK, **SMALL)


def _mark(ax: Axes, places: Array, width: float, size: float) -> None:
    """On the first model: a cross at the source and rings at the others. Below, a scale bar."""
    others = places[1:][((places[1:] > 0) & (places[1:] < size)).all(axis=1)]
    style: dict[str, Any] = {
        "color": "#22d3ee",
        "markeredgewidth": 0.9,
        "scalex": False,
        "scaley": False,
    }
    ax.plot(places[0, 0], 1 + places[0, 1], marker=CROSS, markersize=14, **style)
    ax.plot(others[:, 0], 1 + others[:, 1], "o", markersize=4, fillstyle="none", **style)
    power = 10 ** np.floor(np.log10(width / 2))
    length = max(step * power for step in (1, 2, 5) if step * power <= width / 2 * (1 + 1e-9))
    end = length / width * size
    ax.plot([0, end], [-0.07] * 2, color=INK, clip_on=False, scalex=False, scaley=False)
    ax.text(end + GAP, -0.08, f"{length:g}″", va="center", c=INK, **SMALL)
