"""Each step's result for each frame, kept as plain arrays so that a preparation can resume."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from epochfit.calibrate.detection import Detections
from epochfit.calibrate.extraction import Extraction
from epochfit.calibrate.frame_detections import FrameDetections
from epochfit.calibrate.frame_files import PixelCells
from epochfit.calibrate.measurement import Measurement
from epochfit.calibrate.pixels import Levels, Unusable
from epochfit.interfaces.surface import Surface
from epochfit.scene.best_fits import BestFits
from epochfit.scene.completing import Completed
from epochfit.store.writing import atomic_write

FORMAT = "2"  # Checkpoints of another format are discarded, and their steps are run again.
_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        BestFits,
        Completed,
        FrameDetections,
        Detections,
        Extraction,
        Levels,
        Measurement,
        PixelCells,
        Surface,
        Unusable,
    )
}


def save(result: Any, path: Path) -> None:
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **_flattened(result, "result"))


def load(path: Path) -> Any:
    with np.load(path, allow_pickle=False) as arrays:
        return _rebuilt(dict(arrays), "result")


def _flattened(value: Any, key: str) -> dict[str, Any]:
    if type(value).__name__ not in _KINDS:
        return {} if value is None else {key: value}
    arrays = {f"{key}:kind": type(value).__name__}
    for field in dataclasses.fields(value):
        arrays |= _flattened(getattr(value, field.name), f"{key}.{field.name}")
    return arrays


def _rebuilt(arrays: dict[str, Any], key: str) -> Any:
    if f"{key}:kind" in arrays:
        kind = _KINDS[str(arrays[f"{key}:kind"])]
        return kind(*(_rebuilt(arrays, f"{key}.{f.name}") for f in dataclasses.fields(kind)))
    value = arrays.get(key)
    return value.item() if value is not None and value.ndim == 0 else value
