"""Small folders of bare frames in all conditions, each made from a seed."""

from dataclasses import dataclass, replace

import galsim
import numpy as np
from astropy.io import fits
from scipy.spatial import KDTree

from bare_frames import Shot, expose, stars_at
from epochfit.plugin import to_plane
from galsim_survey import ZEROPOINT
from ordinary_sky import BANDS, CENTRE, SCALE, SKY, Population

REACH, MARGIN = 128, 10  # pixels: sources lie in a square of 256, and no dither exceeds the margin
SPOILS = ("cloud", "trail", "defocus", "field", "far WCS", "near WCS", "turned WCS", "zero point")
FAINTEST, BRIGHTEST = 12.0, 400.0  # S/N on one clear frame
LEAST_STARS = 4  # With no stars, bare frames have no PSF, and are refused.


@dataclass
class Folder:
    """What a seed stands for. An odd seed's folder has one more frame, which is spoilt."""

    seed: int
    seeing: float
    """The FWHM in pixels."""
    sky: Population
    shots: list
    spoil: str = ""
    spoilt: int = -1
    """The spoilt frame's number."""

    @classmethod
    def of(cls, seed):
        rng = np.random.default_rng([seed, 0])
        seeing, count = np.exp(rng.uniform(np.log([1.5, 5]), np.log([10, 300])))
        frames = int(rng.integers(1, 9))
        bands = "gr" if frames > 3 and rng.random() < 0.5 else "r"
        shots = [_shot(rng, bands[i % len(bands)], seeing) for i in range(frames)]
        folder = cls(seed, float(seeing), _sky(rng, round(count), seeing), shots)
        if seed % 2:
            folder.spoil, folder.spoilt = SPOILS[seed // 2 % 8], int(rng.integers(frames + 1))
            shots.insert(folder.spoilt, _spoilt(rng, _shot(rng, "r", seeing), folder.spoil))
        return folder

    def write(self, path):
        rng = np.random.default_rng([self.seed, 1])
        half = int(REACH + MARGIN + 2 * self.seeing)
        path.mkdir(parents=True)
        for i, shot in enumerate(self.shots):
            sky = self.sky
            if i == self.spoilt and self.spoil == "field":
                sky = _sky(rng, round(len(sky.flux) * rng.uniform(0.8, 1.25)), self.seeing)
            header = shot.header(half, 60000.0 + i)
            fits.writeto(path / f"{i:02d}.fits", expose(sky, shot, half, rng), header)
        return path

    @property
    def isolated(self):
        """The numbers of the sources with no other within two FWHM."""
        distances = KDTree(self.sky.offsets).query(self.sky.offsets, [2])[0][:, 0]
        return np.flatnonzero(distances > 2 * self.seeing * SCALE)

    def judge(self, catalog):
        """The figures of a run, with each unflagged, isolated source's largest pull in any band."""
        rows = {name: catalog[name].to_numpy(zero_copy_only=False) for name in catalog.column_names}
        fwhm, places, isolated = self.seeing * SCALE, self.sky.offsets, self.isolated
        positions = np.c_[rows["best_ra"], rows["best_dec"]]
        found = np.nan_to_num(to_plane(np.array(CENTRE), positions), nan=1e6)
        distances, nearest = KDTree(found).query(places[isolated])
        good = (distances < fwhm) & ~rows["best_flag"].astype(bool)[nearest]
        pulls = [
            (rows[f"best_flux_{band}"][nearest] - self.sky.flux[isolated, i])
            / rows[f"best_flux_{band}_err"][nearest]
            for i, band in enumerate(BANDS)
            if f"best_flux_{band}" in rows
        ]
        ghosts = (KDTree(places).query(found)[0] > fwhm) & ~rows["best_flag"].astype(bool)
        failed = [values for name, values in rows.items() if name.endswith("_flag_failed")]
        return {
            "raised": int(np.any(failed, axis=0).sum()),
            "isolated": len(isolated),
            "missed": int(np.sum(distances >= fwhm)),
            "unflagged": int(good.sum()),
            "pulls": np.fmax.reduce(np.abs(pulls))[good].round(2).tolist(),
            "ghosts": int(ghosts.sum()),
        }


def _sky(rng, count, seeing):
    """Two in three are stars, and the rest discs. All stay on every frame, however it turns."""
    reach = REACH * SCALE
    radii = np.where(rng.random(count) < 1 / 3, rng.uniform(0.4, 1.2, count) * seeing, 0.0)
    radii[:LEAST_STARS] = 0
    snr = FAINTEST * (BRIGHTEST / FAINTEST) ** rng.random(count) ** 2
    snr[:LEAST_STARS] = rng.uniform(40, BRIGHTEST, LEAST_STARS)
    # A source's noise is that of about 3 FWHM² pixels.
    flux = snr * np.sqrt(3 * SKY * (seeing**2 + 0.5 + 2.5 * radii**2))
    sky = stars_at(rng.uniform(-reach, reach, (count, 2)), ZEROPOINT - 2.5 * np.log10(flux))
    sky.flux *= np.exp(rng.normal(0, 0.2, sky.flux.shape))
    sky.is_star = radii == 0
    for i in np.flatnonzero(radii):
        disc = galsim.Exponential(half_light_radius=radii[i] * SCALE)
        sky.profiles[i] = disc.shear(q=rng.uniform(0.4, 1), beta=rng.uniform(0, 4) * galsim.radians)
    return sky


def _shot(rng, band, seeing):
    """Its zero point is right, since the errors of a run leave out each band's overall scale."""
    return Shot(
        band=band,
        fwhm=seeing * SCALE * rng.uniform(0.9, 1.1),
        shear=tuple(rng.normal(0, 0.02, 2)),
        angle=np.pi / 2 * rng.integers(4) + rng.normal(0, 0.01),
        dither=tuple(rng.uniform(-0.7, 0.7, 2) * MARGIN),
        throughput=rng.uniform(0.8, 1.2),
        wcs_error=tuple(rng.normal(0, 0.03 * seeing * SCALE, 2)),
    )


def _spoilt(rng, shot, spoil):
    clear, turn = np.exp(rng.uniform(np.log(0.01), np.log(0.6))), rng.uniform(0, 2 * np.pi)
    side = 2 * REACH * SCALE * np.array([np.cos(turn), np.sin(turn)])
    changes = {
        "cloud": {"throughput": clear, "zeropoint_error": -2.5 * np.log10(clear)},
        "trail": {"trail": shot.fwhm * rng.uniform(2, 8)},
        "defocus": {"fwhm": shot.fwhm * rng.uniform(2, 4)},
        "field": {},
        "far WCS": {"wcs_error": tuple(side * rng.uniform(1.5, 20))},
        "near WCS": {"wcs_error": tuple(side * rng.uniform(0.02, 0.8))},
        "turned WCS": {"wcs_turn": rng.uniform(0.02, np.pi)},
        "zero point": {"zeropoint_error": rng.choice([-1, 1]) * rng.uniform(0.3, 3)},
    }
    return replace(shot, **changes[spoil])
