"""MEDS files, which hold each source's cut-outs from every exposure."""

from epochfit_plugins.readers.meds.reader import Meds

__all__ = ["Meds"]
