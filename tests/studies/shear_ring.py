"""A noise-free ring test with an elliptical PSF. From tests/: `python -m studies.shear_ring`.

Each galaxy is turned to several angles and given opposite shears. The mean of an ellipticity that
shears as it should is then the shear itself. Errors come from the scatter between galaxies.
Exits with status 1 if `fourier_shear` on the rich basis misses a target.
"""

import argparse
import sys
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import galsim
import numpy as np
from scipy.stats import sem

import epochfit
from studies.irregular import knotted_disc, twisted_bulge_and_disc
from studies.mosaics import Camera, fit, shapelet, workspace

HST = Path(__file__).resolve().parents[3] / "shared" / "data" / "hst-galaxies"
SHEAR = 0.04 + 0.03j
# Over four angles, the mean of an exact ellipticity e errs only by shear³ e⁴.
ANGLES = 4
MAX_M, MAX_C = 0.005, 3e-4


class EllipticalCamera(Camera):
    @property
    def psf(self):
        return super().psf.shear(g1=0.03, g2=0.04)


CAMERA = EllipticalCamera(fwhm=0.7, scale=0.2, cell=65)


def hst_galaxies():
    """Each keeps HST's PSF, as a part of its shape, so that its noise is not amplified."""
    cosmos = galsim.RealGalaxyCatalog("test_catalog.fits", dir=str(HST))  # its second is synthetic
    aegis = galsim.RealGalaxyCatalog("AEGIS_F814w_catalog.fits", dir=str(HST))
    large = galsim.fits.read(str(next(HST.glob("*_masknoise.fits")))).array[171:372, 171:372]
    images = [cosmos.getGalImage(0).array, large, *(aegis.getGalImage(i).array for i in range(5))]
    return [galsim.InterpolatedImage(galsim.Image(i.copy(), scale=0.03), flux=1) for i in images]


def families(count):
    random = np.random.default_rng(0)
    radii = partial(random.uniform, 0.35, 0.8)
    if HST.is_dir():
        yield "HST galaxies", hst_galaxies()
    yield "knotted discs", [knotted_disc(random, radii()) for _ in range(2 * count)]
    yield "twisted bulges", [twisted_bulge_and_disc(random, radii()) for _ in range(count)]


def fit_ring(galaxies, basis, signal_to_noise, home):
    """The S/N only sets the weights: no noise is added."""
    if (home / "catalog.parquet").exists():
        return epochfit.open_run(home)
    images = []
    for galaxy in galaxies:
        flux = signal_to_noise / np.linalg.norm(CAMERA.draw(galaxy))
        for sign, step in product((1, -1), range(ANGLES)):
            turned = galaxy.rotate(np.pi * step / ANGLES * galsim.radians)
            images.append(flux * CAMERA.draw(turned.shear(galsim.Shear(sign * SHEAR))))
    survey = CAMERA.observe(images, np.random.default_rng(0), noise=0.0)
    survey["exposures"][0]["sigma"] = 1.0
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that there is no noise
        return fit(survey, {"rich": shapelet(basis), "simple": shapelet("bulge_disc")}, home)


def biases(table, prefix):
    """([m, c1, c2], galaxy)."""
    g1, g2 = (table[f"{prefix}{i}"].to_numpy().reshape(-1, 2, ANGLES) for i in (1, 2))
    plus, minus = (g1 + 1j * g2).mean(axis=2).T
    c = (plus + minus) / 2
    return np.array([((plus - minus) / (2 * SHEAR)).real - 1, c.real, c.imag])


def report(name, table, prefix):
    """Print m and c, and return whether they meet the targets."""
    each = biases(table, prefix)
    (m, c1, c2), (dm, dc1, dc2) = each.mean(axis=1), sem(each, axis=1)
    print(
        f"  {name:<24} m {m:+.4f} ± {dm:.4f} (worst {np.abs(each[0]).max():.4f}), "
        f"c1 {c1:+.5f} ± {dc1:.5f}, c2 {c2:+.5f} ± {dc2:.5f}"
    )
    return abs(m) < MAX_M and max(abs(c1), abs(c2)) < MAX_C


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--basis", default="4_4_4")
    parser.add_argument("--count", type=int, default=5, help="twisted bulges; twice as many discs")
    parser.add_argument("--snr", type=float, default=1000, help="the S/N that the weights claim")
    parser.add_argument("--keep", type=Path, help="a folder for the runs of these options")
    options, met = parser.parse_args(), True
    with workspace() as folder:
        for name, galaxies in families(options.count):
            run = fit_ring(galaxies, options.basis, options.snr, (options.keep or folder) / name)
            print(f"{len(galaxies)} {name}")
            shapes = run.select("rich").measure("fourier_shear")
            met &= report(f"{options.basis}, fourier_shear", shapes, "rich_shear_g")
            report("bulge_disc, moments", run.catalog, "simple_g")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
