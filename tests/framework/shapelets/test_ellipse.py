import galsim
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epochfit.shapelets import Ellipse

quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)
axes = st.tuples(st.floats(1e-3, 1e3), st.floats(0.01, 1.0), st.floats(-4, 4))


@quick
@given(axes)
def test_conventions_are_galsims(drawn):
    a, ratio, angle = drawn
    ellipse = Ellipse.from_axes(a=a, b=a * ratio, angle=angle)
    shear = galsim.Shear(q=ratio, beta=angle * galsim.radians)
    assert ellipse.g == pytest.approx(complex(shear.g1, shear.g2), abs=1e-9)
    assert ellipse.delta == pytest.approx(complex(shear.e1, shear.e2), abs=1e-9)
    assert ellipse.eta == pytest.approx(complex(shear.eta1, shear.eta2), abs=1e-9)
    moments = a * a * ratio * shear.getMatrix() @ shear.getMatrix().T
    np.testing.assert_allclose(ellipse.moments, moments, atol=1e-9 * a * a)
    assert (ellipse.a, ellipse.b) == pytest.approx((a, a * ratio))
    assert ellipse.trace_radius**2 == pytest.approx(np.trace(moments) / 2)
    assert np.hypot(*ellipse.transform[:, 0]) == pytest.approx(a)


@quick
@given(axes, st.sampled_from(["g", "delta", "eta"]), st.sampled_from(["radius", "trace_radius"]))
def test_every_parameterisation_leads_back(drawn, shape, size):
    a, ratio, angle = drawn
    ellipse = Ellipse.from_axes(a=a, b=a * ratio, angle=angle, center=(1.0, -2.0))
    (xx, xy), (_, yy) = ellipse.moments
    keywords = {name: getattr(ellipse, name) for name in (shape, size, "center")}
    for other in (
        Ellipse.from_ellipticity(**keywords),
        Ellipse.from_moments(xx=xx, yy=yy, xy=xy, center=ellipse.center),
        Ellipse.from_axes(
            a=ellipse.b, b=ellipse.a, angle=ellipse.angle + np.pi / 2, center=(1, -2)
        ),
    ):
        assert other.eta == pytest.approx(ellipse.eta, abs=1e-8)
        assert other.radius == pytest.approx(ellipse.radius)
        assert other.center == ellipse.center


@pytest.mark.parametrize(
    ("make", "keywords", "message"),
    [
        (Ellipse, {"radius": 0.0}, "positive radius"),
        (Ellipse, {"eta": np.nan}, "finite"),
        (Ellipse.from_axes, {"a": 1, "b": -1}, "positive"),
        (Ellipse.from_moments, {"xx": 1, "yy": 1, "xy": 2}, "positive definite"),
        (Ellipse.from_ellipticity, {"g": 1j, "radius": 1}, "smaller than 1"),
        (Ellipse.from_ellipticity, {"g": 0.1, "eta": 0.1, "radius": 1}, "one of"),
        (Ellipse.from_ellipticity, {"g": 0.1}, "one of"),
    ],
)
def test_impossible_ellipses_are_refused(make, keywords, message):
    with pytest.raises(ValueError, match=message):
        make(**keywords)
