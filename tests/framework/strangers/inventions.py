"""Sound plugins of several kinds, written with nothing but `epochfit.plugin`."""

import numpy as np

from epochfit.plugin import (
    Calibration,
    FourierModel,
    Mode,
    Model,
    Prior,
    Sampled,
    Sampler,
    StandIn,
    normalized,
)


class Dot(Model):
    name = "dot"

    def matrix(self, stamp, values):
        return stamp.draw_points(values)[:, None]


class Square(FourierModel):
    """Has edges that no pixel grid could sample."""

    name = "square"

    def fourier(self, values, kx, ky):
        phase = np.exp(-1j * values @ np.array([kx, ky]))
        return (np.sinc(1.4 * kx / (2 * np.pi)) * np.sinc(0.5 * ky / (2 * np.pi)) * phase)[:, None]


class PlainSquare(Model):
    name = "plain_square"

    def matrix(self, stamp, values):
        return stamp.draw_fourier(lambda *k: Square().fourier(values, *k)[:, 0])[:, None]


class Stripes(Calibration):
    name = "stripes"

    def modes(self, stack):
        yield Mode("stripes", 5.0, pixels=(-1.0) ** np.arange(stack.shape[1]))


class Known(Prior):
    """The flux is known beforehand, about as well as the pixels give it."""

    name = "known"

    def log_density(self, layout, values, coefficients):
        return -0.5 * (((coefficients - 520) / 10) ** 2 + np.log(200 * np.pi)).sum(axis=(1, 2))

    def stand_in(self, layout, values, flux):
        return StandIn(520.0, 10.0)


class Widened(Sampler):
    """Importance sampling from each peak's normal, widened."""

    name = "widened"

    def sample(self, target, peaks, rng, guide=None):
        which, size = rng.integers(len(peaks), size=600), len(peaks[0].point)
        means = np.array([peak.point for peak in peaks])
        roots = 1.6 * np.linalg.cholesky([peak.covariance for peak in peaks])
        points = means[which] + (roots[which] @ rng.standard_normal((600, size, 1)))[..., 0]
        square = np.square(np.linalg.solve(roots, (points - means[:, None]).mT)).sum(axis=1)
        each = -0.5 * (square + size * np.log(2 * np.pi)) - np.linalg.slogdet(roots)[1][:, None]
        draws = target.evaluate(points, rng)
        weights, total = normalized(draws.log_posterior - np.logaddexp.reduce(each))
        return Sampled(draws, weights, total + np.log(len(peaks) / 600), np.std(weights) * 600**0.5)
