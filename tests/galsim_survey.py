"""Surveys drawn by GalSim, which shares no code with the fitting kernel."""

from dataclasses import dataclass, field
from functools import cache

import galsim
import numpy as np
from astropy.wcs import WCS

from epochfit.shapelets import named_basis

ZEROPOINT = 31.4  # one count is 1 nJy
ERRORS = ("sky_err", "zeropoint_err", "astrom_err", "psf_size_err", "psf_shape_err")


@dataclass
class Visit:
    """One exposure's conditions."""

    fwhm: float = 0.8
    angle: float = 0.0
    mirrored: bool = False
    band: str = "r"
    scale: float = 0.2
    noise: float = 1.0
    psf_shear: tuple = (0.0, 0.0)
    beta: float = 3.0
    dither: tuple = (0.0, 0.0)
    columns: dict = field(default_factory=dict)

    @property
    def jacobian(self):
        """d(west, north) / d(x, y), in arcsec."""
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        return self.scale * np.array([[cos, -sin], [sin, cos]]) * [-1 if self.mirrored else 1, 1]

    @property
    def local_wcs(self):
        return galsim.JacobianWCS(*self.jacobian.ravel())

    @property
    def psf(self):
        """The PSF with the pixel's response."""
        optics = galsim.Moffat(self.beta, fwhm=self.fwhm).shear(
            g1=self.psf_shear[0], g2=self.psf_shear[1]
        )
        return galsim.Convolve(optics, self.local_wcs.toWorld(galsim.Pixel(1.0)))

    def draw(self, profile, size, offset=(0, 0)):
        return profile.drawImage(
            nx=size, ny=size, wcs=self.local_wcs, offset=offset, method="no_pixel", dtype=float
        ).array


def random_visits(rng, count, bands="r", **columns):
    """Rotated and mirrored exposures with elliptical Moffat PSFs of 0.6″ to 1.0″."""
    return [
        Visit(
            fwhm=rng.uniform(0.6, 1.0),
            angle=rng.uniform(0, 2 * np.pi),
            mirrored=bool(rng.integers(2)),
            band=bands[i % len(bands)],
            psf_shear=tuple(rng.normal(0, 0.02, 2)),
            dither=tuple(rng.uniform(-0.5, 0.5, 2)),
            columns=columns,
        )
        for i in range(count)
    ]


@cache
def basis_profile(name):
    """The Gaussians of `exp` or `dev` as a GalSim profile, of unit flux and radius."""
    scales, _, terms = named_basis(name).packed
    return galsim.Add(
        [galsim.Gaussian(sigma=s, flux=f) for s, f in zip(scales, terms[:, 0, 0], strict=True)]
    )


def flux_for(signal_to_noise, profile, visits):
    """The flux that gives a profile this total matched-filter S/N, from a few of the visits."""
    some = visits[:4]
    power = [np.sum(v.draw(galsim.Convolve(profile, v.psf), 41) ** 2) / v.noise**2 for v in some]
    return signal_to_noise / np.sqrt(np.mean(power) * len(visits))


def grid(count, spacing):
    """Offsets (count, 2) on a square grid, the nearest to its middle first."""
    side = int(np.sqrt(count) * 1.2) + 2
    cells = np.reshape(np.meshgrid(*[np.arange(side) - side // 2] * 2), (2, -1)).T
    return spacing * cells[np.argsort(np.hypot(*cells.T), kind="stable")[:count]].astype(float)


def to_sky(offsets, centre):
    """(ra, dec) in degrees of offsets west and north, by GalSim's gnomonic projection."""
    origin = galsim.CelestialCoord(*(angle * galsim.degrees for angle in centre))
    ra, dec = origin.deproject_rad(*np.radians(np.transpose(offsets) / 3600.0), "gnomonic")
    return np.column_stack([np.degrees(ra) % 360, np.degrees(dec)])


def observe(profiles, offsets, visits, rng, centre=(150.0, 2.0), stamp=48, miscalibrate=False):
    """The exposure table of a field, as arrays.

    A profile, with its flux in nJy, may be a function of the visit's index. With `miscalibrate`,
    each visit's stated errors are drawn afresh for every source, so that sources are independent.
    """
    half = int(np.hypot(*np.transpose(offsets)).max() / min(v.scale for v in visits)) + stamp
    rows = []
    for index, visit in enumerate(visits):
        image = np.zeros((2 * half + 1,) * 2, np.float32)
        if rng is not None:
            image += visit.noise * rng.standard_normal(image.shape, np.float32)
        origin, to_pixels, psf = (
            half + np.array(visit.dither),
            np.linalg.inv(visit.jacobian),
            visit.psf,
        )
        for profile, offset in zip(profiles, offsets, strict=True):
            profile = profile(index) if callable(profile) else profile
            sky, gain, shift, seen = 0.0, 1.0, np.zeros(2), psf
            if miscalibrate:
                sky, zeropoint, astrometry, size, shape = (visit.columns[name] for name in ERRORS)
                sky, gain = rng.normal(0, sky), 10 ** (0.4 * rng.normal(0, zeropoint))
                shift, (g1, g2) = rng.normal(0, astrometry, 2), rng.normal(0, shape, 2)
                seen = psf.dilate(np.exp(rng.normal(0, size))).shear(g1=g1, g2=g2)
            pixel = origin + to_pixels @ (offset + shift)
            x0, y0 = corner = np.round(pixel - (stamp - 1) / 2).astype(int)
            light = visit.draw(
                galsim.Convolve(profile, seen), stamp, pixel - corner - (stamp - 1) / 2
            )
            image[y0 : y0 + stamp, x0 : x0 + stamp] += gain * light + sky
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], centre
        wcs.wcs.crpix, wcs.wcs.cd = origin + 1, visit.jacobian * [[-1], [1]] / 3600
        rows.append(
            {
                "image": image,
                "sigma": visit.noise,
                "psf": visit.draw(psf, 49),
                "wcs": wcs,
                "band": visit.band,
                "zeropoint": ZEROPOINT,
                "sky": 0.0,
                **visit.columns,
            }
        )
    return rows


def listed(offsets, centre=(150.0, 2.0), **columns):
    """The source table of some offsets."""
    ra, dec = to_sky(offsets, centre).T
    return {"id": np.arange(len(ra)), "ra": ra, "dec": dec, **columns}


def column(table, name):
    """A catalogue column as floats, with NaN for null."""
    return np.array(table[name].to_pylist(), dtype=float)


def pulls(table, name, truth):
    return (column(table, name) - truth) / column(table, f"{name}_err")
