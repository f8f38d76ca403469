"""Draws stored samples of any model, with no exposure: as images, or as Fourier transforms.

Each draw's light is centred on its own position, and has not been through any PSF.
"""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.format import Description
from epochfit.interfaces.model import ELLIPSE, FourierModel, Model, PointModel
from epochfit.interfaces.psf import Psf, PsfResidual, PsfStack
from epochfit.interfaces.reader import ExposureInfo
from epochfit.interfaces.stack import Stack
from epochfit.interfaces.stamp import Stamp
from epochfit.render.fourier import transform_shapelets
from epochfit.shapelets import ellipse_transform
from epochfit_registry import Plugin, Registry

# A model that has no transform is drawn on this many pixels a side, through a Gaussian of this σ
# in pixels. That is then divided out, which is safe up to this many radians a pixel.
SIDE, BLUR, FINEST = 96, 1.6, 2.0
# Its pixels are the finest that leave less than this share of the light in the outer tenth.
RIM_LIGHT = 0.002
# They are sought from this many arcsec, in up to this many steps of a factor of 1.5 each way.
FIRST_SCALE, MAX_STEPS = 0.2, 15
ROWS = 64  # drawn at once


def model_of(description: Description) -> Model:
    """The model, from its stored settings. Raises `InputError` if its plugin is gone."""
    return _built(json.dumps(description.plugins.get("model")), description.classes)


@lru_cache(maxsize=32)
def _built(selection: str, classes: tuple[type[Plugin], ...]) -> Model:
    return Registry.installed(classes).build(Model, json.loads(selection), "its model")


def is_extended(description: Description) -> bool:
    """Whether a model has a size and a shape. Raises `InputError` if it cannot be drawn."""
    if description.parts:
        return sum(map(is_extended, description.parts)) > 0
    if _on_stored_basis(description):
        return True
    if "model" not in description.plugins:
        return False
    model = model_of(description)
    return not (isinstance(model, PointModel) or model.moves)


def _on_stored_basis(description: Description) -> bool:
    names = [parameter.name for parameter in description.parameters[2:5]]
    return description.basis is not None and names == [parameter.name for parameter in ELLIPSE]


def transforms(description: Description, values: Array, coefficients: Array, modes: Array) -> Array:
    """(row, ..., mode), for `values` (row, parameter) and `coefficients` (row, ..., n)."""
    values = np.pad(values[:, 2:], [(0, 0), (2, 0)])
    found = np.empty((*coefficients.shape[:-1], modes.shape[1]), np.complex64)
    transform = _transformer(description, values, modes) if len(values) else np.asarray
    for rows in (slice(first, first + ROWS) for first in range(0, len(values), ROWS)):
        functions = np.ascontiguousarray(transform(values[rows]), np.complex64)
        mix = coefficients[rows].reshape(len(functions), -1, functions.shape[1]).astype(np.float32)
        found[rows] = (
            (mix @ functions.view(np.float32)).view(np.complex64).reshape(found[rows].shape)
        )
    return found


def _transformer(description: Description, values: Array, modes: Array) -> Callable[[Array], Array]:
    """What gives the functions' transforms (row, function, mode) at some of the `values`."""
    if description.basis and _on_stored_basis(description):
        scales, orders, terms = description.basis.packed
        basis = scales[None], orders, terms[None], modes
        return lambda own: transform_shapelets(
            np.zeros((len(own), 2)), ellipse_transform(*own[:, 2:5].T), *basis
        )
    model = model_of(description)
    if isinstance(model, FourierModel):
        return lambda own: model.fourier(own, *modes)
    return _Pictured(model, _fitting_stamp(model, description, values), modes).fourier


class _Pictured:
    """The transform of a model that can only draw images."""

    def __init__(self, model: Model, stamp: Stamp, modes: Array) -> None:
        self._model, self._stamp = model, stamp
        k = stamp.stack.jacobian[0].T @ modes
        self._seen = np.hypot(*k) < FINEST
        k, x = k[:, self._seen], np.arange(SIDE) - (SIDE - 1) / 2
        along_x, along_y = np.exp(-1j * x[:, None] * k[:, None] + 0.5 * (BLUR * k[:, None]) ** 2)
        waves = (along_y[:, None] * along_x).reshape(SIDE**2, -1).astype(np.complex64)
        self._waves = waves.view(np.float32)

    def fourier(self, values: Array) -> Array:
        images = np.asarray(self._model.matrix(self._stamp, values), np.float32)
        seen = (images.reshape(-1, SIDE**2) @ self._waves).view(np.complex64)
        found = np.zeros((*images.shape[:2], len(self._seen)), np.complex64)
        found[..., self._seen] = seen.reshape(*images.shape[:2], -1)
        return found


def _fitting_stamp(model: Model, description: Description, values: Array) -> Stamp:
    """The finest that holds the light of the draws with the most extreme parameters; or else the
    one that loses least of it."""
    extremes, rim = values[np.unique([values.argmin(axis=0), values.argmax(axis=0)])], SIDE // 20

    @cache
    def loss(step: int) -> float:
        light = np.abs(model.matrix(stamp(step), extremes))
        inner, total = light[..., rim:-rim, rim:-rim].sum(axis=(2, 3)), light.sum(axis=(2, 3))
        # Coarse pixels may miss the light altogether, and fine ones may all lie inside a ring.
        missed = 0.9 - total / np.maximum(np.abs(model.flux), 1e-300)
        outer = 1 - inner / (total + 1e-300)
        return max(outer.max(), (missed * (model.flux != 0)).max(), RIM_LIGHT)

    def stamp(step: int) -> Stamp:
        return blank_stamp(SIDE, FIRST_SCALE * 1.5**step, BLUR, description.bands[0])

    steps = sorted(range(-MAX_STEPS, MAX_STEPS + 1), key=abs)
    best = next((step for step in steps if loss(step) == RIM_LIGHT), None)
    best = min(steps, key=loss) if best is None else best
    while best > -MAX_STEPS and loss(best - 1) == RIM_LIGHT:
        best -= 1
    return stamp(best)


def images(
    description: Description,
    values: Array,
    coefficients: Array,
    side: int,
    scale: float,
    blur: float,
) -> Array:
    """(row, ..., side, side), through a Gaussian of σ `blur` pixels."""
    values = np.pad(values[:, 2:], [(0, 0), (2, 0)])
    stamp, found = blank_stamp(side, scale, blur, description.bands[0]), []
    for rows in (slice(first, first + ROWS) for first in range(0, len(values), ROWS)):
        if description.basis and _on_stored_basis(description):
            ellipses = values[rows, :2], ellipse_transform(*values[rows, 2:5].T)
            functions = stamp.draw_basis(description.basis, *ellipses)
        else:
            functions = model_of(description).matrix(stamp, values[rows])
        found.append(np.einsum("r...c,rcyx->r...yx", coefficients[rows], functions, optimize=True))
    return np.concatenate([np.zeros((0, *coefficients.shape[1:-1], side, side)), *found])


def blank_stamp(side: int, scale: float, blur: float, band: str) -> Stamp:
    """A square of `scale` arcsec a pixel, north up, whose PSF is a Gaussian of σ `blur` pixels."""
    stack, info = _blank_stack(side, blur), ExposureInfo("a drawing", band, 0.0)
    return Stamp(replace(stack, jacobian=scale * np.eye(2)[None], infos=np.array([info], object)))


@cache
def _blank_stack(side: int, blur: float) -> Stack:
    nothing = PsfResidual(np.zeros((1, 1)), 1.0)
    psf = Psf(np.zeros(2), blur * np.eye(2), np.ones(1), np.eye(1, 6), nothing)
    pixels, origin = np.zeros((1, side, side)), np.full((1, 2), (side - 1) / 2)
    frame = origin, np.eye(2)[None], PsfStack.of([psf], (0,)), np.zeros(1, int)
    return Stack(pixels, pixels + 1, pixels == 0, *frame, np.empty(1, object), np.zeros(2), 0.0)
