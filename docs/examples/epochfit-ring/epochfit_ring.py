"""A ring model for epochfit, and an operator that measures it."""

import numpy as np
from pydantic import Field
from scipy.special import i0e, j0

from epochfit.plugin import POSITION, Column, FourierModel, Model, Operator, Parameter

RADIUS = Parameter("circle_radius", unit="arcsec", description="the ring's radius", bounds=(0, 3))


class Ring(Model):
    """A circle of light, blurred by a Gaussian."""

    name = "ring"
    interface_version = 1

    width: float = Field(0.2, gt=0)
    """Arcsec: the σ of the blur. Keep it above half a pixel."""

    @property
    def parameters(self):
        return (*POSITION, RADIUS)

    def matrix(self, stamp, values):
        west, north = stamp.offsets()
        dx, dy, radius = values.T[:, :, None, None, None]  # each is (draw, 1, 1, 1)
        r, variance = np.hypot(west - dx, north - dy), self.width**2
        light = np.exp(-0.5 * (r - radius) ** 2 / variance) * i0e(r * radius / variance)
        return stamp.convolve(light / (2 * np.pi * variance))


class FastRing(Ring, FourierModel):
    """The same ring, with the transform that lets epochfit coadd the exposures."""

    name = "fast_ring"

    def fourier(self, values, kx, ky):
        dx, dy, radius = values.T[:, :, None, None]  # each is (draw, 1, 1)
        k = np.hypot(kx, ky)
        return j0(k * radius) * np.exp(-0.5 * (k * self.width) ** 2 - 1j * (kx * dx + ky * dy))


class RingGlow(Operator):
    """A ring's flux for each arcsec of its circumference."""

    name = "ring_glow"
    interface_version = 1

    def measure(self, samples):
        if RADIUS.name not in [parameter.name for parameter in samples.description.parameters]:
            return
        length = 2 * np.pi * samples.parameter(RADIUS.name)[:, None]
        for band in samples.description.bands:
            mean, std, _ = samples.summarize(samples.band_flux(band) / length)
            yield Column(f"glow_{band}", mean, "nJy / arcsec", f"flux a unit length in {band}")
            yield Column(f"glow_{band}_err", std, "nJy / arcsec", "its standard deviation")
