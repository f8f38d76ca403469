"""PSFs from Piff, whose files hold pickles and Python expressions that it would run."""

import ast
import base64
import io
import math
import pickle
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from epochfit.plugin import Array, InputError, PsfImage
from epochfit_plugins.readers.fits.fits_files import Hdu
from epochfit_plugins.readers.problems import unreadable
from epochfit_plugins.readers.psf.psfs import check_side

MIN_RADIUS = 24  # pixels, as in Piff's own stamps
RADIUS_IN_SIGMAS = 10
MIN_SIGMA = 1.1  # samples; a narrower PSF is drawn more finely, so that it is not aliased

# Classes that only hold data. GalSim's UVFunction, RaDecFunction and Bandpass evaluate text.
_CLASSES = {
    "galsim.wcs": "PixelScale ShearWCS JacobianWCS OffsetWCS OffsetShearWCS AffineTransform",
    "galsim.fitswcs": "GSFitsWCS",
    "galsim.fits": "FitsHeader",
    "galsim.position": "PositionD PositionI",
    "galsim.shear": "Shear",
    "coord.celestial": "CelestialCoord",
    "coord.angle": "Angle",
    "coord.angleunit": "AngleUnit",
    "astropy.io.fits.header": "Header",
    "astropy.io.fits.card": "Card Undefined",
    "numpy": "ndarray dtype",
    "numpy.core.multiarray": "_reconstruct scalar",
    "numpy._core.multiarray": "_reconstruct scalar",
    "collections": "defaultdict",
    "builtins": "list complex",
    "_codecs": "encode",
}
# Profiles, interpolants and Gaussian-process kernels, as Piff writes them.
_CALLS = (
    "Gaussian Moffat Kolmogorov VonKarman Airy Exponential Sersic Shear GSParams "
    "Lanczos Quintic Cubic Linear Nearest SincInterpolant "
    "RBF AnisotropicRBF AnisotropicVonKarman WhiteKernel ConstantKernel Matern array float64"
)
_SYNTAX = (
    *(ast.Expression, ast.Constant, ast.Name, ast.Load, ast.keyword),
    *(ast.Dict, ast.List, ast.Tuple, ast.UnaryOp, ast.unaryop, ast.operator),
)


def is_piff(hdus: list[Hdu]) -> bool:
    """Whether a file's HDUs are those that Piff writes."""
    return {"PSF", "PSF_WCS"} <= {hdu.name for hdu in hdus if hdu.is_table}


@dataclass(frozen=True)
class Piff:
    """A Piff model, which is loaded where it is used and drawn by Piff."""

    path: Path
    chip: int | None
    trusted: bool
    radius: int = MIN_RADIUS
    oversampling: int = 1

    @classmethod
    def of(cls, path: Path, chip: int | None, trusted: bool, middle: Array) -> "Piff":
        """With a stamp to suit the PSF at the image's `middle` (x, y)."""
        chips = sorted(int(number) for number in cls(path, chip, trusted)._model().wcs)
        if chip is None and len(chips) == 1:
            chip = chips[0]
        if chip not in chips:
            raise InputError(f"{path} models the chips {chips}. Pick one in a psf_chip column.")
        first = cls(path, chip, trusted)
        with unreadable(path, "a Piff model of position alone"):
            samples = first._draw(*middle)
        if not (samples.sum() > 0 and np.isfinite(samples).all()):
            return first
        sigma = math.sqrt(samples.sum() / (2 * math.pi * samples.max()))
        radius = max(MIN_RADIUS, math.ceil(RADIUS_IN_SIGMAS * sigma))
        oversampling = math.ceil(MIN_SIGMA / sigma)
        check_side((2 * radius * oversampling + 1,) * 2)
        return replace(first, radius=radius, oversampling=oversampling)

    def at(self, pixels: Array) -> list[PsfImage]:
        import galsim

        images = []
        for x, y in pixels.tolist():
            try:
                samples = self._draw(x, y)
            except (galsim.GalSimError, ArithmeticError):
                # The model is unphysical here, which costs only this source its exposure.
                samples = np.full((3, 3), np.nan)
            images.append(PsfImage(samples, self.oversampling))
        return images

    def _model(self) -> Any:
        return _load(self.path, self.path.stat().st_mtime_ns, self.trusted)

    def _draw(self, x: float, y: float) -> Array:
        import galsim

        model = self._model()
        profile, method = model.get_profile(x + 1, y + 1, chipnum=self.chip)
        local = model.wcs[self.chip].local(galsim.PositionD(x + 1, y + 1))
        profile = local.toImage(profile)
        if method != "no_pixel":
            profile = galsim.Convolve(profile, galsim.Pixel(1.0))
        side, step = 2 * self.radius * self.oversampling + 1, 1 / self.oversampling
        return profile.drawImage(nx=side, ny=side, scale=step, method="no_pixel").array

    def __str__(self) -> str:
        return f"Piff, chip {self.chip}, drawn at {self.oversampling} samples a pixel"


@lru_cache(maxsize=64)
def _load(path: Path, modified: int, trusted: bool) -> Any:
    try:
        import piff
    except ImportError:
        raise InputError(f"{path}: a Piff file needs `pip install epochfit[piff]`.") from None
    with unreadable(path, "a Piff file"), warnings.catch_warnings(action="ignore"):
        if not trusted and (danger := next(_dangers(path), None)):
            raise InputError(
                f"{path}: holds {danger[:100]}, which could run code. If you trust the file, "
                'set reader = { plugin = "tables", trust_piff = true }.'
            )
        model = piff.read(str(path))
    model.stars = []  # They are most of its memory, and drawing does not need them.
    return model


def _dangers(path: Path) -> Iterator[str]:
    """Whatever is not known to be harmless, seen through the library that Piff reads with."""
    import fitsio

    with fitsio.FITS(str(path)) as hdus:
        for hdu in hdus:
            if hdu.get_exttype() == "IMAGE_HDU":
                continue
            data = hdu.read()
            texts = [hdu.read_header().get("PARAMS_LENS")]
            for name in data.dtype.names:
                if name.endswith("_str_0000"):
                    yield from _unknown_classes(data, name.removesuffix("0000"))
                elif data.dtype[name].base.kind in "SUO" and "_str_" not in name:
                    texts += data[name].ravel().tolist()
            yield from (f"the expression {text!r}" for text in texts if not _harmless(text))


def _unknown_classes(data: Any, prefix: str) -> Iterator[str]:
    """Unpickle each row, which Piff has split over numbered columns."""
    names = list(takewhile(data.dtype.names.__contains__, (f"{prefix}{i:04d}" for i in count())))
    for row in data:
        encoded = b"".join(np.bytes_(row[name]) for name in names)
        try:
            _KnownOnly(io.BytesIO(base64.b64decode(encoded)), encoding="latin1").load()
        except LookupError as error:
            yield f"a pickle of {error.args[0]}"


class _KnownOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name not in _CLASSES.get(module, "").split():
            raise LookupError(f"{module}.{name}")
        return super().find_class(module, name)


def _harmless(text: Any) -> bool:
    """Whether evaluating `text` could do no more than build known objects from constants."""
    if not isinstance(text, str | bytes):
        return True
    try:
        tree = ast.parse(text.strip(), mode="eval")
    except SyntaxError:
        return True
    return all(map(_harmless_node, ast.walk(tree)))


def _harmless_node(node: ast.AST) -> bool:
    match node:
        case ast.Constant(value=value):
            # Piff hands the strings in a dict on, to be evaluated in their turn.
            return _harmless(value)
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(value=ast.Name(), attr=name)):
            return name in _CALLS.split()
        case ast.Attribute(attr=name):
            return not name.startswith("_")
        case ast.BinOp(op=ast.Pow(), left=ast.Constant(), right=ast.Constant(value=power)):
            return power == 2
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div()):
            # Arithmetic on strings could spell out what the check above looks for.
            return not any(isinstance(getattr(n, "value", 0), str | bytes) for n in ast.walk(node))
    return isinstance(node, _SYNTAX)
