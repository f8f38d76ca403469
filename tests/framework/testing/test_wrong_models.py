"""Models with the slips that authors make, and what any kind of plugin can get wrong."""

import threading
from dataclasses import replace
from functools import cached_property

import numpy as np
import pytest

from epochfit.plugin import POSITION, FourierModel, Model, Parameter, PointModel, Stamp
from epochfit.testing import check

SIZE = Parameter("size", bounds=(0.2, 1.0))


class Blob(Model):
    """A sound model: an elliptical Gaussian. Each slip overrides one step."""

    name = "blob"

    @property
    def parameters(self):
        return (*POSITION, SIZE)

    def offsets(self, stamp):
        return stamp.offsets()

    def profile(self, square, size):
        return np.exp(-0.5 * square / size**2) / (2 * np.pi * size**2)

    def matrix(self, stamp, values):
        dx, dy, size = values.T[:, :, None, None, None]
        west, north = self.offsets(stamp)
        square = 1.5 * (west - dx) ** 2 + (north - dy) ** 2 / 1.5
        return stamp.convolve(self.profile(square, size))


class FourierBlob(Blob, FourierModel):
    def fourier(self, values, kx, ky):
        dx, dy, size = values.T[:, :, None, None]
        return np.exp(-0.5 * size**2 * (kx**2 / 1.5 + 1.5 * ky**2) - 1j * (kx * dx + ky * dy))


def variant(base=Blob, **members):
    return type("Variant", (base,), {"__module__": __name__, **members})


def after(change, base=Blob):
    """A model whose images pass through `change(images, stamp, values)`."""
    return variant(base, matrix=lambda self, s, v: change(base.matrix(self, s, v), s, v))


def with_parameters(*parameters):
    return variant(
        parameters=property(lambda self: parameters),
        matrix=lambda self, stamp, values: Blob.matrix(self, stamp, values[:, :3]),
    )


def in_pixels(self, stamp):
    return 0.2 * np.tensordot(stamp.stack.to_pixels[0], stamp.offsets(), 1)


def unconvolved(self, stamp, values):
    west, north = stamp.stack.offsets()[0]
    dx, dy, size = values.T[:, :, None, None, None]
    area = abs(np.linalg.det(stamp.stack.jacobian[0]))
    return area * self.profile((west - dx) ** 2 + (north - dy) ** 2, size)


def uncalibrated(self, stamp, values):
    psfs = replace(stamp.stack.psfs, geometry=np.zeros((1, 6)))
    return Blob.matrix(self, Stamp(replace(stamp.stack, psfs=psfs)), values)


def unshifted(self, stamp):
    shift = stamp.stack.jacobian[0] @ stamp.stack.psfs.geometry[0, 1:3]
    return stamp.offsets() + shift[:, None, None]


def in_place(self, stamp, values):
    values[:, 2] *= 1.1
    return Blob.matrix(self, stamp, values)


def top_hat(self, square, size):
    inside = square < size**2
    return inside / (0.04 * inside.sum(axis=(2, 3), keepdims=True).clip(1))


def cusp(self, square, size):
    return np.exp(-np.sqrt(square) / size) / (2 * np.pi * size * np.sqrt(square))


class Drifting(PointModel):
    name = "drifting"

    def centres(self, stack, values):
        return values[None, :, :2] + 1e-2 * (stack.mjd - stack.epoch)[:, None, None]


class Locked(Blob):
    @cached_property
    def lock(self):
        return threading.Lock()

    def offsets(self, stamp):
        with self.lock:
            return stamp.offsets()


class WithArray(Blob):
    table: np.ndarray = np.ones(2)


class WithPrior(Blob):
    prior: float = 1.0


class Demanding(Blob):
    width: float


WRONG = {
    "not (draw, coefficient, ny, nx)": after(lambda images, *_: images[:, 0]),
    "must be real": after(lambda images, *_: images + 0j),
    "flux 1, but its image sums to 0.04": after(lambda images, *_: 0.04 * images),
    "with the other draws": after(lambda images, *_: images / images.sum()),
    "set `moves = True`": after(lambda images, s, _: images * s.stack.mjd[0] / 60030),
    "dx must move the light west": variant(
        offsets=lambda self, stamp: stamp.offsets() * [[[-1]], [[1]]]
    ),
    "rotated, mirrored or coarser grid": variant(offsets=in_pixels),
    "through the stamp's own PSF": variant(matrix=unconvolved),
    "once the calibrations have": variant(matrix=uncalibrated),
    "Take positions from stamp.offsets()": variant(offsets=unshifted),
    "changes `values`": variant(matrix=in_place),
    "not smooth in 'dx'": variant(profile=top_hat),
    "`matrix` is not finite at dx": variant(profile=cusp),
    "'idle' has no effect": with_parameters(*POSITION, SIZE, Parameter("idle")),
    "must begin with POSITION": with_parameters(SIZE, *POSITION),
    "['weight'] would name two columns": with_parameters(*POSITION, replace(SIZE, name="weight")),
    "one must carry flux": variant(flux=property(lambda self: np.zeros(1))),
    "`start` gave shape (3,)": variant(start=lambda self, stack: np.ones(3)),
    "'size' outside its bounds": variant(start=lambda self, stack: np.zeros((1, 3))),
    "opposite sign": variant(
        FourierBlob, fourier=lambda self, *a: FourierBlob.fourier(self, *a).conj()
    ),
    "fast path: a fit draws it from `fourier`": variant(
        FourierBlob, fourier=lambda self, v, kx, ky: FourierBlob.fourier(self, v, 1.1 * kx, ky)
    ),
    "its image changes with time": Drifting,
    "cannot be sent to workers": Locked,
    "stores them as JSON": WithArray,
    "no setting can be named 'prior'": WithPrior,
    "check Demanding(width=...)": Demanding,
    "needs a name": variant(PointModel),
    "must define matrix": variant(Model, name="bare"),
    "plugin interface 99": variant(interface_version=99),
    "must derive from one of": dict,
}


@pytest.mark.parametrize(
    "model", [Blob, FourierBlob, variant(FourierBlob, matrix=FourierModel.matrix)]
)
def test_the_sound_models_pass(model):
    check(model)


def test_a_model_larger_than_the_first_stamp_passes():
    check(with_parameters(*POSITION, replace(SIZE, bounds=(2.0, 5.0))))


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_model_is_told_why(faults, message):
    assert message in faults(WRONG[message])


def test_every_fault_is_listed_and_no_other(faults):
    model = variant(WithPrior, matrix=uncalibrated, start=lambda self, stack: [])
    topics = [line.split(":")[0] for line in faults(model).splitlines()[1:]]
    assert topics == ["- start", "- calibrations", "- settings"]


def test_an_exception_is_traced_to_the_plugins_line(faults):
    message = faults(variant(profile=lambda self, square, size: 1 / 0))
    assert "ZeroDivisionError" in message
    assert __file__ in message


NOTEBOOK = """
from epochfit.plugin import Column, Operator, PointModel

class Dot(PointModel):
    name = "dot"

    def wander(self, days):
        return REACH

class Count(Operator):
    name = "count"

    def measure(self, samples):
        yield Column("one", [1.0] * len(samples), description="one")

REACH = 0.0
"""


def test_a_checked_class_still_sees_its_notebooks_variables():
    exec(NOTEBOOK, cells := {"__name__": "__main__"})
    check(cells["Dot"])
    check(cells["Count"], model=cells["Dot"])
    cells["REACH"] = 2.0
    assert cells["Dot"]().wander(1.0) == 2.0
