"""Everything that a plugin may import. The built-in plugins use nothing else."""

from epochfit import limits
from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit.interfaces.operator import Column, Operator
from epochfit.interfaces.parameter import POSITION, Parameter
from epochfit.interfaces.prior import Layout, Prior, StandIn
from epochfit.interfaces.reader import Exposure, ExposureInfo, PsfImage, Reader, Sources, Survey
from epochfit.sky import from_plane, local_axes, to_plane
from epochfit.store.format import Description
from epochfit.store.samples import Samples, Summary
from epochfit_registry import InputError, Settings, SettingsPath, hookimpl, suggest

__all__ = [
    "POSITION",
    "Array",
    "Column",
    "Description",
    "Exposure",
    "ExposureInfo",
    "Flag",
    "InputError",
    "Layout",
    "Operator",
    "Parameter",
    "Prior",
    "PsfImage",
    "Reader",
    "Samples",
    "Settings",
    "SettingsPath",
    "Sources",
    "StandIn",
    "Summary",
    "Survey",
    "from_plane",
    "hookimpl",
    "limits",
    "local_axes",
    "suggest",
    "to_plane",
]
