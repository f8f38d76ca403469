"""Stars and galaxies from GalSim on several exposures, for the studies of stored samples."""

import galsim
import numpy as np

from studies.mosaics import Camera, at_signal_to_noise

CAMERA = Camera(fwhm=0.8, scale=0.25, cell=41)


def draw_objects(count, random, *, stars=0.4, snr=(7, 300)):
    """Noise-free images (object, ny, nx), with S/N in noise of 1 log-uniform over `snr`."""
    images = []
    for _ in range(count):
        profile = galsim.DeltaFunction()
        if random.random() >= stars:
            radius, bulge = np.exp(random.normal(np.log(0.5), 0.35)), random.random() ** 2
            profile = galsim.Exponential(half_light_radius=radius, flux=1 - bulge)
            profile += galsim.DeVaucouleurs(half_light_radius=1, trunc=8, flux=bulge).dilate(radius)
            profile = profile.shear(eta1=random.normal(0, 0.4), eta2=random.normal(0, 0.4))
        image = CAMERA.draw(profile.shift(*random.normal(0, 0.1, 2)))
        images.append(at_signal_to_noise(image, np.exp(random.uniform(*np.log(snr)))))
    return np.array(images)


def observe(objects, exposures, random, *, extra=None):
    """A configuration, less its models, whose exposures together have a noise of 1.

    `extra` (exposure, object, ny, nx) is added, in units of one exposure's noise.
    """
    noise = np.sqrt(exposures)
    each = [
        CAMERA.observe(objects + (0 if extra is None else noise * extra[i]), random, noise=noise)
        for i in range(exposures)
    ]
    return each[0] | {"exposures": [survey["exposures"][0] for survey in each]}
