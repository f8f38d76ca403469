"""Whether two runs read the same exposure, however each of them named it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from hashlib import blake2b
from itertools import product
from os.path import normpath
from pathlib import PurePath
from typing import Any

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.reader import Exposure, Survey
from epochfit_registry import InputError

PATCH = 12  # pixels a side: over 100 bits of noise, so that two patches never agree by chance
# Where the patches begin on an image's diagonal: inside a small cut-out, and past a masked border.
CORNERS = (2, 150)
# An exposure of cut-outs has no pixels there. It has a patch beside the first of this many sources
# that it covers, in order of id.
CANDIDATES = 64
# A patch's pattern is which steps between neighbouring pixels rise by over this share of the median
# step. It then does not turn on steps of exactly 0, which are common among integers.
RISE = 0.3
# Along a row, about 60% of these differ from the last in white noise, and 35% in a resampled image.
# Few do where a bright source sets the pattern, which another exposure would then share.
MIN_CHANGES = 0.3


def noise_digests(survey: Survey) -> list[list[str]]:
    """For each exposure, hashes of the pattern of its noise on a few patches.

    They do not depend on its name, time or zero point, nor on a smooth sky.
    """
    ids = survey.sources.ids.to_numpy(zero_copy_only=False)
    rows = np.argsort(ids, kind="stable")[:CANDIDATES]
    positions = survey.sources.positions[rows]
    return [list(_digests(exposure, rows, positions)) for exposure in survey.exposures]


def _digests(exposure: Exposure, rows: Array, positions: Array) -> Iterator[str]:
    pixels = exposure.locate(rows, positions)[0]
    covered = np.flatnonzero(np.isfinite(pixels[:, 0]))[:1]
    corners = [*((c, c) for c in CORNERS), *np.floor(pixels[covered] + 0.25).astype(int)]
    boxes = np.array([(x, y, PATCH, PATCH) for x, y in corners])
    row = rows[covered[0] if len(covered) else 0]
    for values, weights in exposure.cut(np.full(len(boxes), row), boxes):
        if np.mean(weights > 0) > 0.9:
            steps = np.diff(np.where(weights > 0, values, 0.0).astype(float))
            rises = steps > RISE * np.sqrt(np.median(steps**2))
            if np.mean(rises[:, 1:] != rises[:, :-1]) > MIN_CHANGES:
                yield blake2b(np.packbits(rises).tobytes(), digest_size=10).hexdigest()


def confirm_input(survey: Survey, manifest: Mapping[str, Any], folder: PurePath) -> list[str]:
    """Raise `InputError` unless a stored run was fitted to this survey. Returns any warning.

    A fingerprint that holds an earlier release's estimates cannot be computed again. The survey
    is then known by what the run recorded of its sources and of each exposure.
    """
    if survey.fingerprint == manifest["fingerprint"]:
        return []
    held_estimates = survey._former_fingerprint and not manifest.get("fingerprint_omits_estimates")
    if not (held_estimates and _is_as_recorded(survey, manifest)):
        raise InputError(f"the images or tables have changed since {folder} was fitted.")
    return [
        f"{folder} was fitted with an earlier release's estimate of the sky. Its exposures are "
        "those that it recorded, but an edit to their other cells would go unseen."
    ]


def _is_as_recorded(survey: Survey, manifest: Mapping[str, Any]) -> bool:
    stored = manifest["exposures"]
    if manifest["n_sources"] != len(survey.sources) or len(stored) != len(survey.exposures):
        return False
    for old, new, digests in zip(stored, survey.exposures, noise_digests(survey), strict=True):
        mjd = new.info.mjd if np.isfinite(new.info.mjd) else None
        if (old["name"], old["band"], old["mjd"]) != (new.info.name, new.info.band, mjd):
            return False
        if old.get("noise_digests") and not set(old["noise_digests"]) & set(digests):
            return False
    return True


def shared_exposure(first: Mapping[str, Any], second: Mapping[str, Any]) -> str | None:
    """From two runs' manifests, the name of an exposure of the first that the second has too."""
    ours, theirs = first["exposures"], second["exposures"]
    inputs = [set(run["fingerprint"].split("+")) - {"derived"} for run in (first, second)]
    if inputs[0] & inputs[1]:
        return str(ours[0]["name"])
    known = set().union(*_marks(theirs))
    for exposure, marks in zip(ours, _marks(ours), strict=True):
        if marks & known:
            return str(exposure["name"])
    return _shared_file(ours, theirs)


def _marks(exposures: Sequence[Mapping[str, Any]]) -> Iterator[set[Any]]:
    """What each exposure has and no other does: its noise, and its file's name with its time."""
    # A name may be only a row number, and a time that several exposures share only a placeholder.
    times = Counter(exposure["mjd"] for exposure in exposures)
    for exposure in exposures:
        name, mjd = PurePath(exposure["name"]).name, exposure["mjd"]
        timed = [(name, exposure["band"], mjd)] if mjd and times[mjd] == 1 else []
        yield {*exposure.get("noise_digests", ()), *timed}


def _shared_file(
    ours: Sequence[Mapping[str, Any]], theirs: Sequence[Mapping[str, Any]]
) -> str | None:
    """Where the noise is not recorded: an exposure whose path may be another's, spelt otherwise."""
    by_name: dict[str, tuple[list[Any], list[Any]]] = {}
    for side, exposures in enumerate((ours, theirs)):
        for exposure in exposures:
            # An array's name is its row in the table, and has no suffix.
            if (path := PurePath(exposure["name"])).suffix:
                by_name.setdefault(path.name, ([], []))[side].append(exposure)
    for sides in by_name.values():
        for pair in product(*sides):
            times = {exposure["mjd"] for exposure in pair} - {None}
            if len(times) < 2 and not all(exposure.get("noise_digests") for exposure in pair):
                paths = (reversed(PurePath(normpath(e["name"])).parts) for e in pair)
                if all(a == b or ".." in (a, b) for a, b in zip(*paths, strict=False)):
                    return str(pair[0]["name"])
    return None
