"""Everything that a plugin may import."""

from epochfit import limits
from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit.interfaces.calibration import Calibration, Mode
from epochfit.interfaces.composite import CompositeModel
from epochfit.interfaces.detector import DetectionImage, Detector
from epochfit.interfaces.estimators import (
    BlankSky,
    NoiseEstimate,
    NoiseEstimator,
    PsfEstimate,
    PsfEstimator,
    PsfStars,
    SkyEstimate,
    SkyEstimator,
    StarStamp,
)
from epochfit.interfaces.fits_file import FitsFile, Hdu, open_unpacked
from epochfit.interfaces.format import Description
from epochfit.interfaces.instrument import Instrument, Instruments, Observation
from epochfit.interfaces.laplace import laplace
from epochfit.interfaces.model import ELLIPSE, FourierModel, Model, PointModel, ShapeletModel
from epochfit.interfaces.operator import Column, Operator
from epochfit.interfaces.parameter import POSITION, Parameter
from epochfit.interfaces.prior import Layout, Prior, StandIn
from epochfit.interfaces.reader import (
    Exposure,
    ExposureInfo,
    Frame,
    Frames,
    PsfImage,
    Reader,
    Sources,
    Survey,
    WholeExposure,
)
from epochfit.interfaces.sampler import Draws, Peak, Sampled, Sampler, Target
from epochfit.interfaces.samples import Samples, Summary
from epochfit.interfaces.stack import Stack
from epochfit.interfaces.stamp import Stamp
from epochfit.interfaces.surface import Surface
from epochfit.interfaces.trails import TrailModel
from epochfit.interfaces.weights import effective_size, normalized, pareto_k, resample
from epochfit.interfaces.whitening import Whitening
from epochfit.interfaces.wrappers import Grouping, Hypothesis, Sharing
from epochfit.render.jit import kernel
from epochfit.sky import from_plane, local_axes, to_plane
from epochfit.text import decode_text
from epochfit_registry import (
    InputError,
    Plugin,
    Selection,
    Settings,
    SettingsPath,
    hookimpl,
    suggest,
)

__all__ = [
    "ELLIPSE",
    "POSITION",
    "Array",
    "BlankSky",
    "Calibration",
    "Column",
    "CompositeModel",
    "Description",
    "DetectionImage",
    "Detector",
    "Draws",
    "Exposure",
    "ExposureInfo",
    "FitsFile",
    "Flag",
    "FourierModel",
    "Frame",
    "Frames",
    "Grouping",
    "Hdu",
    "Hypothesis",
    "InputError",
    "Instrument",
    "Instruments",
    "Layout",
    "Mode",
    "Model",
    "NoiseEstimate",
    "NoiseEstimator",
    "Observation",
    "Operator",
    "Parameter",
    "Peak",
    "Plugin",
    "PointModel",
    "Prior",
    "PsfEstimate",
    "PsfEstimator",
    "PsfImage",
    "PsfStars",
    "Reader",
    "Sampled",
    "Sampler",
    "Samples",
    "Selection",
    "Settings",
    "SettingsPath",
    "ShapeletModel",
    "Sharing",
    "SkyEstimate",
    "SkyEstimator",
    "Sources",
    "Stack",
    "Stamp",
    "StandIn",
    "StarStamp",
    "Summary",
    "Surface",
    "Survey",
    "Target",
    "TrailModel",
    "Whitening",
    "WholeExposure",
    "decode_text",
    "effective_size",
    "from_plane",
    "hookimpl",
    "kernel",
    "laplace",
    "limits",
    "local_axes",
    "normalized",
    "open_unpacked",
    "pareto_k",
    "resample",
    "suggest",
    "to_plane",
]
