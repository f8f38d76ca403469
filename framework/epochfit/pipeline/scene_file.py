"""The scene that a run keeps, so that it is fitted once."""

import shutil
from pathlib import Path

import numpy as np

from epochfit.scene.best_fits import BestFits
from epochfit.store.writing import atomic_write
from epochfit_registry import InputError

SCENE = "scene.npz"
# Each tile is kept here as it is fitted, until they all are.
TILES = ".tiles"


def write_scene(scene: BestFits, path: Path) -> None:
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **vars(scene))


def read_scene(path: Path) -> BestFits:
    try:
        with path.open("rb") as file, np.load(file) as saved:
            return BestFits(**saved)
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged; restore it, or remove it. ({error})") from None


def tile_path(folder: Path, number: int) -> Path:
    return folder / TILES / f"{number}.npz"


def join_tiles(folder: Path, count: int) -> BestFits:
    """Make the scene of a run's `folder` from its tiles, which are then removed."""
    scene = BestFits.joined([read_scene(tile_path(folder, number)) for number in range(count)])
    write_scene(scene, folder / SCENE)
    shutil.rmtree(folder / TILES, ignore_errors=True)
    return scene
