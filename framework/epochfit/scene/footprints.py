"""How far each source's light reaches, and so which pixels it needs.

Its *reach* is its isophotal radius. Its *body* holds nearly all of the light within that, and says
which pixels it needs: a bright source's faint halo tells next to nothing of it. Both come from the
scene, so every model of a source sees the same pixels.
"""

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.model import PointModel
from epochfit.scene.best_fits import BestFits
from epochfit.scene.job import Job
from epochfit.scene.profiles import POSITION
from epochfit.scene.tiles import largest_radius

# In units of the seeing: the least reach and radius. That radius holds 97% of the light of a Moffat
# PSF of β = 2.5, and nearly all that it can tell.
MIN_REACH, MIN_RADIUS = 1.8, 3.4
# The stamp's radius over the body's leaves a margin that shows the wings and the sky.
MARGIN = 1.4
MIN_PIXELS = 6
# A bright star's wings tell it from a tiny galaxy, out to this many times the least radius.
WINGS = 1.3
# In a crowd, the margin shows only other stars. The least radius is then this many seeings.
CROWDED_RADIUS = 2.0
# In good seeing a faint galaxy's flux would hang on light that no pixel sees. So an extended model
# gets at least this many arcsec or this many pixels, whichever is less.
EXTENDED_ARCSEC, EXTENDED_PIXELS = 3.0, 18
# A model with higher-order coefficients can hide any flux beyond its stamp. So its margin is this
# many reaches or this many times the seeing, whichever is less.
RICH_REACHES, RICH_SEEINGS = 1.8, 6.0
# Those least sizes also serve a band whose PSF is this much wider. A wider one enlarges them, or
# its stamp would miss its light, and its neighbours would go unnoticed.
WIDER = 1.5
# A fast mover may stray from its listed track by this many times the seeing.
TRACK_ERROR = 1.0


def footprints_of(job: Job, best: BestFits) -> Array:
    """(source, [reach, radius, body]) in arcsec, about each listed position; 0 for a source that is
    on no exposure."""
    columns = [exposure.info.columns for exposure in job.survey.exposures]
    crowded = np.median([own.get("confusion_err", 0.0) for own in columns] or 0.0) > 0
    half_open = max((own.get("exposure_time", 0.0) for own in columns), default=0.0) / 172_800
    seeing, scale = np.maximum(best.seeing[:, 0], best.seeing[:, 1] / WIDER), best.pixel_scale
    smallest = (CROWDED_RADIUS if crowded else MIN_RADIUS) * seeing
    offset = np.linalg.norm(best.values[:, POSITION], axis=1)
    reach = np.maximum(best.reach + offset, MIN_REACH * seeing)
    body = np.maximum(best.body + offset, np.minimum(MIN_REACH * seeing, smallest / MARGIN))
    winged = np.minimum(MARGIN * reach, WINGS * smallest)
    radius = np.max([MARGIN * body, winged, smallest, MIN_PIXELS * scale], axis=0)
    speeds = np.hypot(*job.drifts(best.rows).T)
    for i in np.flatnonzero(seeing).tolist():
        row = int(best.rows[i])
        models = [job.config.recipes[label].model for label in job.labels(row)]
        if not (crowded or all(isinstance(model, PointModel) for model in models)):
            radius[i] = max(radius[i], min(EXTENDED_ARCSEC, EXTENDED_PIXELS * scale[i]))
        if not all(model.flux.all() for model in models):
            margin = min(RICH_REACHES * reach[i], RICH_SEEINGS * seeing[i])
            radius[i] = max(radius[i], body[i] + margin)
        days = float(np.abs(job.time_span - job.epoch(row)).max(initial=0.0)) + half_open
        wander = max(model.wander(days) for model in models)
        if speeds[i] * days > radius[i]:
            # The stamps follow such a motion, and need only allow for its error and its trail.
            wander = min(wander, TRACK_ERROR * seeing[i]) + speeds[i] * half_open
        radius[i] = job.config.fit.stamp_radius or radius[i] + wander
    largest = largest_radius(job, best.n_exposures) * scale
    return np.column_stack([reach, np.minimum(radius, largest), body])
