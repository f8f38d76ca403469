"""Real frames, prepared: PSFs against Piff's, and light curves against photutils' apertures.

python -m studies.prepared_real psf FOLDER [FRAMES]
python -m studies.prepared_real curves FOLDER [STARS]
"""

import sys
import warnings
from pathlib import Path

import galsim
import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy.spatial import KDTree

import epochfit
from bare_frames import read_csv
from epochfit.calibrate.extraction import extract
from epochfit.calibrate.measurement import measure
from epochfit.calibrate.pixels import cut_stamps, read_pixels
from epochfit.calibrate.registration import register
from epochfit.calibrate.selection import Selection, select
from epochfit.config import load_config
from epochfit.estimation.drawing import draw_points
from epochfit.estimation.polynomials import monomials, to_unit
from epochfit.pipeline.inputs import Request
from epochfit_plugins.estimators.noise import NoiseMesh
from epochfit_plugins.estimators.sky import SkyMesh

DATA = Path(__file__).resolve().parents[3] / "shared/data"
EVENT, EVENT_FRAME = (288.0, 215.0), "AKB13475I0100.fits"
HALF = 10


def shape_of(image):
    found = galsim.Image(np.ascontiguousarray(image, float)).FindAdaptiveMom(
        guess_sig=1.3, strict=False
    )
    shape, good = found.observed_shape, found.moments_status == 0
    return [np.log(found.moments_sigma), shape.g1, shape.g2] if good else [np.nan] * 3


def piff_images(folder, values, noise, fitted, held_out):
    """Piff's usual pixel grid of the second order, drawn at the stars that it did not see."""
    import piff

    image, catalog = folder / "piff-image.fits", folder / "piff-stars.fits"
    fits.writeto(image, np.nan_to_num(values), overwrite=True)
    Table({"x": fitted[:, 0] + 1, "y": fitted[:, 1] + 1}).write(catalog, overwrite=True)
    given = {"image_file_name": str(image), "cat_file_name": str(catalog), "noise": noise**2}
    config = {
        "input": given | {"stamp_size": 2 * HALF + 1, "sky": 0},
        "select": {"max_snr": 100},
        "psf": {
            "model": {"type": "PixelGrid", "scale": 1.0, "size": 17},
            "interp": {"type": "BasisPolynomial", "order": 2},
            "outliers": {"type": "Chisq", "nsigma": 5.5, "max_remove": 0.03},
            "max_iter": 8,
        },
        "verbose": 0,
    }
    psf = piff.process(config)
    return [psf.draw(x + 1, y + 1, stamp_size=2 * HALF + 1).array for x, y in held_out]


def psf(folder, count=2, data=DATA):
    """A third of each frame's stars are held out of both fits."""
    rows = [{"image": str(path)} for path in sorted((data / "vista-frames").glob("*.fits"))]
    config = Request.of({"exposures": rows[:count]}).load(())
    found, estimators = config.reader.frames(), config.estimators
    frames = dict(enumerate(found.frames))
    extractions = {
        n: extract(frame, estimators.sky, estimators.noise) for n, frame in frames.items()
    }
    registration = register(frames, extractions)
    selections, residuals = select(frames, extractions, registration, registration.snr < 0), []
    for n, frame in frames.items():
        chosen, first = selections[n], extractions[n]
        tested, fitted = chosen.stars[1::3], np.delete(chosen.stars, np.s_[1::3])
        selection = Selection(fitted, chosen.locus, chosen.shared, chosen.denied)
        ours = measure(frame, first, selection, np.zeros((0, 2)), False, estimators.psf)
        pixels = first.detections.pixels[tested[first.detections.snr[tested] > 30]]
        values, centres = read_pixels(frame, first.levels)[0], np.rint(pixels).astype(int)
        degree = round((np.sqrt(8 * len(ours.psf) + 1) - 3) / 2)
        samples = np.tensordot(monomials(to_unit(pixels, frame.shape), degree), ours.psf, 1)
        drawn = [
            draw_points(own, ours.oversampling, HALF, offset[None])[0, 0]
            for own, offset in zip(samples, pixels - centres, strict=True)
        ]
        theirs = piff_images(folder, values, first.noise, first.detections.pixels[fitted], pixels)
        stars, *models = (
            np.array([*map(shape_of, images)])
            for images in (cut_stamps(values, centres, HALF, 0), drawn, theirs)
        )
        residuals.append(stars - np.array(models))
    residuals = np.concatenate(residuals, axis=1)
    residuals = residuals[:, np.isfinite(residuals).all(axis=(0, 2))]
    print(f"{residuals.shape[1]} held-out stars of S/N over 30, on {count} frames")
    for name, own in zip(("epochfit", "Piff"), residuals, strict=True):
        for what, part in (("ln size", own[:, 0]), ("shear", own[:, 1:])):
            rms, typical = np.sqrt(np.mean(part**2)), 1.4826 * np.median(np.abs(part))
            print(f"{name:9}{what:8} mean {part.mean():+.4f}, rms {rms:.4f}, robust {typical:.4f}")


def aperture_curves(prepared, places, radii=(4, 6, 8)):
    """(radius, exposure, star): apertures less an annulus, each exposure scaled by the stars."""
    from photutils.aperture import ApertureStats, CircularAnnulus, CircularAperture

    exposures, curves = load_config(prepared / "config.toml").reader.read().exposures, []
    for exposure in exposures:
        pixels = np.nan_to_num(exposure.locate(np.zeros(len(places), int), places)[0], nan=-99)
        image = fits.getdata(exposure.info.name).astype(float)
        sky = ApertureStats(image, CircularAnnulus(pixels, 14, 22)).median
        apertures = [CircularAperture(pixels, radius) for radius in radii]
        curves.append([a.do_photometry(image)[0] - a.area * sky for a in apertures])
    curves = np.swapaxes(curves, 0, 1)
    relative = curves / np.nanmedian(curves, axis=1, keepdims=True)
    return relative / np.nanmedian(relative[..., 1:], axis=2, keepdims=True)


def curves(folder, count=10, data=DATA):
    """The event, and the most isolated of the stars that are about as bright."""
    paths = sorted((data / "saao-microlens").glob("*.fits"))
    paths.sort(key=lambda path: path.name != EVENT_FRAME)
    first = Request.of({"exposures": [{"image": str(paths[0])}]}).load(()).reader.frames().frames[0]
    detections = extract(first, SkyMesh(), NoiseMesh()).detections
    distances, others = KDTree(detections.pixels).query(detections.pixels, [2, 3, 4])
    crowding = (detections.snr[others] / (1 + (distances / 4) ** 2) ** 2).sum(
        axis=1
    ) / detections.snr
    usable = (
        detections.whole
        & (np.abs(detections.pixels - 256) < 200).all(axis=1)
        & (detections.snr > 20)
    )
    usable &= np.hypot(*(detections.pixels - EVENT).T) > 5
    chosen = np.flatnonzero(usable)[10:][np.argsort(crowding[usable][10:])[:count]]
    places = np.vstack([EVENT, detections.pixels[chosen]])
    config = {
        "exposures": [{"image": str(path)} for path in paths],
        "sources": {"id": np.arange(len(places)), "x": places[:, 0], "y": places[:, 1]},
        "models": {
            "varying": {"plugin": "point", "coefficients": "variable", "prior": "free_epochs"}
        },
    }
    run = epochfit.run(config, folder / "microlens")
    table = Table.read(run.folder / "light_curves.parquet")
    times = read_csv(run.folder / "prepared/exposures.csv")["mjd"]
    apertures = aperture_curves(run.folder / "prepared", places)
    print("star  points  scatter  rms error  ratio  the best aperture's scatter")
    for star in range(len(places)):
        own = table[table["id"] == star]
        flux, error = (
            np.array(own[name]) / np.median(own["flux"]) for name in ("flux", "flux_err")
        )
        rival = apertures[:, own["exposure"], star]
        if not star:
            print(
                f"event: {len(own)} of {len(times)} points; peak {flux.max():.2f} of the median,",
                end=" ",
            )
            print(f"at MJD {own['mjd'][flux.argmax()]:.3f}; aperture {rival[0].max():.2f}", end=" ")
            print(f"at {own['mjd'][rival[0].argmax()]:.3f}")
            continue
        ratio = np.std((flux - np.average(flux, weights=error**-2)) / error, ddof=1)
        figures = (flux.std(), np.sqrt(np.mean(error**2)), ratio, np.nanstd(rival, axis=1).min())
        print(f"{star:4} {len(own):7}", *(f"{figure:9.4f}" for figure in figures))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    Path(sys.argv[2]).mkdir(parents=True, exist_ok=True)
    {"psf": psf, "curves": curves}[sys.argv[1]](Path(sys.argv[2]), *map(int, sys.argv[3:]))
