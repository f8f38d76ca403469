"""Writes a run's images as FITS files."""

import re
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from urllib.parse import quote

import numpy as np
from astropy.io import fits

from epochfit.arrays import Array
from epochfit.imaging.coadds import Coadd, Overlap
from epochfit.imaging.field import coadd_bands, field_grid, overlaps, trace
from epochfit.imaging.grids import Grid, Tracing
from epochfit.imaging.models import Canvas, blank_canvases, paint
from epochfit.notices import warn
from epochfit.pipeline.checking import ConfigSource
from epochfit.pipeline.revisit import Revisit
from epochfit.results.runs import Run, open_run
from epochfit.store.writing import atomic_write, output_errors, remove_leftovers, write_hdus
from epochfit_registry import InputError

CREATOR = "epochfit images"  # marks the files that may be replaced
SAFE = "+'*"  # in a band's name, as part of a file's
FITS_BLOCK = 2880  # bytes
MAX_SIDE = 8192  # of a coadd, which then needs about 2 GB of memory
POOR_WCS = 0.1  # pixels: worse than this is worth a warning
NANOJANSKY = 31.4  # as an AB magnitude


def images(
    run: Run | str | PathLike[str],
    out: str | PathLike[str],
    *,
    config: ConfigSource | None = None,
    progress: bool = True,
) -> list[Path]:
    """Write each exposure's model and residual, and each band's coadd, in the folder `out`.

    Exposure row N gets `N-model.fits` and `N-residual.fits`, on its own pixels and in its own
    units, and band B gets `coadd-B.fits`. Every source is drawn as its best model. Only files
    that this function wrote are replaced. `config` is as for `plots.RunImages`.
    """
    revisit = Revisit(open_run(run) if isinstance(run, str | PathLike) else run, config)
    job, folder = revisit.job, Path(out)
    tracings = trace(job)
    pairs = {e: [folder / f"{e}-{kind}.fits" for kind in ("model", "residual")] for e in tracings}
    coadds = {band: folder / f"coadd-{quote(band, safe=SAFE)}.fits" for band in job.bands}
    written = [path for pair in pairs.values() for path in pair]
    boxes = {e: np.array([0, 0, *t.exposure.shape[::-1]]) for e, t in tracings.items()}
    with output_errors(folder):
        _check_free([*written, *coadds.values()])
        folder.mkdir(parents=True, exist_ok=True)
        remove_leftovers([*written, *coadds.values()])
        whole, middle = field_grid(job, tracings)
        grid = whole.cropped(middle, MAX_SIDE)
        reaching = overlaps(grid, tracings)
        warn(_omissions(tracings, reaching, grid, whole))
        with blank_canvases(boxes, str(folder)) as canvases:
            paint(revisit, canvases, np.ones(len(job.survey.sources), bool), progress=progress)
            for e, paths in pairs.items():
                _write_exposure(tracings[e], canvases[e], paths)
            for band, coadd in coadd_bands(grid, reaching, canvases):
                _write_coadd(coadd, band, coadds[band])
                written.append(coadds[band])
    return written


def _omissions(
    tracings: Mapping[int, Tracing], reaching: Mapping[int, Overlap], grid: Grid, whole: Grid
) -> Iterator[str]:
    """What the coadds lack of the field, and what the written WCSs lack of the exposures'."""
    if grid.shape != whole.shape:
        (all_y, all_x), (ny, nx) = whole.shape, grid.shape
        yield f"the exposures span {all_x} × {all_y} pixels; the coadds hold {nx} × {ny} of them."
    for row, tracing in tracings.items():
        name = tracing.exposure.info.name
        if row not in reaching:
            yield (
                f"{name}: in no coadd, as it lies too far from the middle of the sources. Its "
                "model and residual are written. For its coadd, fit that pointing in its own run."
            )
        if (error := tracing.header_error) > POOR_WCS:
            yield (
                f"{name}: the WCS written for it is wrong by up to {error:.1f} pixels; use the "
                "exposure's own."
            )


def _check_free(paths: Sequence[Path]) -> None:
    for path in filter(Path.exists, paths):
        with path.open("rb") as file:
            if f"CREATOR = '{CREATOR}'".encode() not in file.read(FITS_BLOCK):
                raise InputError(
                    f"{path} exists, and `{CREATOR}` did not write it. Choose another folder."
                )


def _write_exposure(tracing: Tracing, canvas: Canvas, paths: Sequence[Path]) -> None:
    info, (data, scale) = tracing.exposure.info, tracing.exposure.whole()
    header = fits.Header({"EXPOSURE": _ascii(info.name), "FILTER": _ascii(info.band)})
    header["MAGZP"] = NANOJANSKY - 2.5 * np.log10(info.flux_scale), "AB magnitude of one unit"
    if np.isfinite(info.mjd):
        header["MJD-AVG"] = info.mjd
    header.update(tracing.header())
    model = canvas.read() / scale
    for path, values in zip(paths, (model, data - model), strict=True):
        _write(path, values, header)


def _write_coadd(coadd: Coadd, band: str, path: Path) -> None:
    header = fits.Header({"BUNIT": "nJy", "FILTER": _ascii(band)})
    header["MAGZP"] = NANOJANSKY, "AB magnitude of one unit"
    header["NCOMBINE"] = coadd.count, "exposures"
    header["APERFAC"] = round(coadd.aperture_factor, 3), "multiply an aperture's error by this"
    header.update(coadd.grid.header())
    data, model = coadd.data, coadd.model
    planes = {"SIGMA": coadd.sigma, "MODEL": model, "RESIDUAL": data - model}
    more = [fits.ImageHDU(values, header, name) for name, values in planes.items()]
    if (psf := coadd.psf(pixel := coadd.deepest())) is not None:
        more.insert(1, fits.ImageHDU(psf, name="PSF"))
        for axis, value in zip("XY", pixel.tolist(), strict=True):
            more[1].header[f"PSF_{axis}"] = value + 1, "the coadd's pixel at which it holds, from 1"
    _write(path, data, header, more)


def _write(
    path: Path, values: Array, header: fits.Header, more: Sequence[fits.ImageHDU] = ()
) -> None:
    with np.errstate(over="ignore"):
        primary = fits.PrimaryHDU(np.asarray(values, np.float32), fits.Header({"CREATOR": CREATOR}))
    primary.header.extend(header)
    with atomic_write(path) as temporary:
        write_hdus(fits.HDUList([primary, *more]), temporary)


def _ascii(text: str) -> str:
    return re.sub(r"[^ -~]", "?", text)
