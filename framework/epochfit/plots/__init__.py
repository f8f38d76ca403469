"""The report's plots. Each draws on the axes or figure that it is given, and never uses pyplot."""

from epochfit.inference.images import SourceImages
from epochfit.pipeline.revisit import RunImages
from epochfit.plots.corner import plot_corner
from epochfit.plots.images import plot_images
from epochfit.plots.light_curve import plot_light_curve
from epochfit.plots.track import plot_track

__all__ = [
    "RunImages",
    "SourceImages",
    "plot_corner",
    "plot_images",
    "plot_light_curve",
    "plot_track",
]
