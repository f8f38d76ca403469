"""The thesis's comparison of nine bases, elliptical and circular, on ten KiDS galaxies.

The optimizer finds each ellipse. As in the thesis, the χ² is then that of plain least squares with
45 free numbers: 40 functions on that ellipse, or all 45 on the circle of the same centre and area.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from astropy.io import fits
from PIL import Image
from scipy import fft

from epochfit.plugin import Flag
from epochfit.shapelets import BASIS_NAMES
from epochfit_plugins.models.shapelet import Shapelet
from studies.mosaics import fit, shapelet, workspace

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data" / "kids-galaxies"
NAMES = BASIS_NAMES[3:]
SCALE = 0.2  # arcsec a pixel
PERIOD = 512  # pixels: half as much again as the longest image
SHOWN = ("G265911", "G266662", "G267489")


class Cutout:
    def __init__(self, name):
        self.image, sigma, mask, psf = (
            fits.getdata(DATA / "files" / f"{name}{part}").astype(float)
            for part in ("fitim.fits", "sigma.fits", "mask.fits.gz", "psfim.fits")
        )
        self.used = (mask == 0) & (sigma > 0)
        self.sigma = np.where(self.used, sigma, np.inf)
        self.middle = (np.array(psf.shape[::-1]) - 1) / 2
        self.transfer = fft.rfft2(psf / psf.sum(), (PERIOD, PERIOD)).astype(np.complex64)

    def residual(self, model, x, y, eta1, eta2, log_radius):
        """The least-squares residual, in deviations, of the model at a pixel position."""
        kx, ky = np.meshgrid(*(2 * np.pi * f(PERIOD, SCALE) for f in (fft.rfftfreq, fft.fftfreq)))
        values = np.array([[*SCALE * ([x, y] - self.middle), eta1, eta2, log_radius]])
        spectra = model.fourier(values, kx.ravel(), ky.ravel())[0].reshape(-1, *kx.shape)
        ny, nx = self.image.shape
        design = (fft.irfft2(spectra * self.transfer)[:, :ny, :nx] / self.sigma).reshape(
            -1, ny * nx
        )
        data = (self.image / self.sigma).ravel()
        return (data - np.linalg.solve(design @ design.T, design @ data) @ design).reshape(ny, nx)


def fit_galaxy(name, folder):
    """The cut-out, the residuals by (kind, basis), and each basis's severe flags."""
    survey = {table: str(DATA / name / f"{table}.csv") for table in ("exposures", "sources")}
    survey |= {"calibrations": [], "fit": {"likelihood": "exposures"}}
    sampler = {"plugin": "optimizer", "draws": 20}
    run = fit(survey, {basis: shapelet(basis, sampler=sampler) for basis in NAMES}, folder / name)
    row, cutout, residuals = run.catalog.to_pylist()[0], Cutout(name), {}
    for basis in NAMES:
        x, y, eta1, eta2, size = (
            row[f"{basis}_{p}"] for p in ("x", "y", "eta1", "eta2", "log_radius")
        )
        elliptical, circular = (Shapelet(basis=basis, circularize=c) for c in (True, False))
        residuals["elliptical", basis] = cutout.residual(elliptical, x, y, eta1, eta2, size)
        residuals["circular", basis] = cutout.residual(circular, x, y, 0.0, 0.0, size)
    severe = [flag for flag in Flag if flag.severe]
    flags = [
        (basis, f.name.lower()) for basis in NAMES for f in severe if row[f"{basis}_{f.column}"]
    ]
    return cutout, residuals, flags


def plot(results, path):
    fits_shown = [(kind, b) for b in ("__8__", "4_4_4") for kind in ("circular", "elliptical")]
    figure, axes = plt.subplots(len(results), 4, figsize=(7, 5), layout="constrained")
    for row, (name, (cutout, residuals, _)) in zip(axes, results.items(), strict=True):
        y, x = np.array(cutout.image.shape) // 2
        middle = np.s_[max(y - 60, 0) : y + 60, max(x - 60, 0) : x + 60]
        row[0].set_ylabel(name)
        for panel, key in zip(row, fits_shown, strict=True):
            shown = panel.imshow(
                residuals[key][middle], cmap="RdBu_r", vmin=-8, vmax=8, origin="lower"
            )
    for panel, title in zip(axes[0], map(" ".join, fits_shown), strict=True):
        panel.set_title(title, fontsize=9)
    plt.setp(axes, xticks=[], yticks=[])
    figure.colorbar(shown, ax=axes, shrink=0.6, label="residual / σ")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=80)
    Image.open(path).convert("RGB").quantize(48).save(path, optimize=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("galaxies", nargs="*", default=sorted(p.name for p in DATA.glob("G*")))
    parser.add_argument("--plot", type=Path, help="where to write the residual images")
    options = parser.parse_args()
    with workspace() as folder:
        results = {name: fit_galaxy(name, folder) for name in options.galaxies}
    for kind in ("elliptical", "circular"):
        print(f"\n| {kind.title()} | " + " | ".join(f"`{basis}`" for basis in NAMES) + " |")
        print("|---" * (len(NAMES) + 1) + "|")
        table = {
            name: [np.mean(residuals[kind, basis][cutout.used] ** 2) for basis in NAMES]
            for name, (cutout, residuals, _) in results.items()
        }
        for name, cells in (table | {"mean": np.mean(list(table.values()), axis=0)}).items():
            print(f"| {name} | " + " | ".join(f"{cell:.3f}" for cell in cells) + " |")
    print("\nSevere flags:", {name: flags for name, (_, _, flags) in results.items() if flags})
    if options.plot:
        plot({name: results[name] for name in SHOWN if name in results}, options.plot)


if __name__ == "__main__":
    main()
