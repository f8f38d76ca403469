"""Searches a group's residuals for a source that the list lacks, and judges it by the evidence."""

import traceback
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from epochfit.arrays import Array
from epochfit.core.member import Placement
from epochfit.fitting.batch import MACHINE_FAULTS, sketch_neighbours
from epochfit.fitting.group import Labels, first_search, light_of, measurable
from epochfit.fitting.scene import Setup
from epochfit.fitting.search import Search, present_in, with_label
from epochfit.interfaces.stack import Stack
from epochfit.interfaces.wrappers import Hypothesis
from epochfit.sky import from_plane
from epochfit.survey.cutting import Cutter
from epochfit.survey.job import Job
from epochfit.survey.neighbours import Cleared, clear
from epochfit.survey.plan import Batch

NEW = -1  # in place of a row of the source table


@dataclass(frozen=True)
class Criteria:
    """What a source must meet to be added."""

    residual_snr: float = 4.5
    """Of its peak in the residuals. The fit has taken up some of its light, so this is low."""
    model_error: float = 0.03
    """The share of the fitted light that may be left over on every exposure alike."""
    log_evidence: float = 9.0
    """Its gain. The prior of its position was centred by the data, which is worth about 4."""
    separation: float = 0.8
    """From every other source, in units of the seeing."""
    contrast: float = 0.5
    """Its light at its centre, over that of the others. Less is a galaxy's own structure."""
    most: int = 3
    """For each group."""


CRITERIA = Criteria()


@dataclass(frozen=True, eq=False)
class Searched:
    """What came of one batch's search."""

    found: Array
    """(n, 4): for each source to add, `NEW` and its position; and for each member of a group that
    gained one, its row and its new position. Last is how near to that, in arcsec, another source
    may be."""
    faults: Array
    """(fault,): the traceback of each group whose search raised an exception."""


def search_batch(job: Job, item: tuple[Batch, list[str]]) -> Searched:
    """The `item` holds the labels to try new sources as, the simplest first."""
    batch, kinds = item
    setup = Setup(job.config, job.bands, job.angular_scale)
    cutter, found, faults = Cutter(job, batch.groups + batch.halo), [], []
    sketches, starts = sketch_neighbours(job, setup, batch, cutter)
    for cutout in cutter.cut(batch.groups):
        if not (cutout.stack and (cleared := clear(cutout, sketches)).cutout.stack):
            continue
        rows = cutout.group.rows.tolist()
        labels = measurable(cleared.cutout, [*map(job.labels, rows)])
        try:
            search = first_search(setup, cleared, starts.get(cutout.group.number, {}))
            places = dict(_complete(search, cleared, labels, kinds)) if any(labels) else {}
        except MACHINE_FAULTS:
            raise
        except Exception:
            # The group's own fit tries no new member, so may never meet this fault.
            source = job.survey.sources.ids[rows[0]]
            faults.append(f"The search beside source {source} failed:\n{traceback.format_exc()}")
            continue
        centre, scale = (
            job.positions(np.array(rows[:1]), job.mean_time)[0],
            job.survey.sources.pixel_scale,
        )
        for member, offset in places.items():
            position = centre + offset / scale if scale else from_plane(centre, offset)
            row = rows[member] if member < len(rows) else NEW
            found.append([row, *position, _least_separation(cleared.stack)])
    return Searched(np.reshape(found, (-1, 4)), np.array(faults, str))


def _least_separation(stack: Stack) -> float:
    return CRITERIA.separation * float(np.quantile(stack.seeing, 0.25))


def _complete(
    search: Search, cleared: Cleared, labels: Labels, kinds: list[str]
) -> Iterator[tuple[int, Array]]:
    """Each time that a source is added, every member's number and fitted offset."""
    setup, label = search.scene.setup, kinds[0]
    lead, members, poses = search.sketch(labels)
    light = light_of(cleared.stack, members, poses)
    for _ in range(CRITERIA.most):
        stack = search.scene.stack
        candidate = _best_peak(cleared, stack, light)
        if candidate is None:
            return
        cleared = _with_member(cleared, candidate)
        search = first_search(setup, cleared, search.known)
        without, trials = (*lead, None), [(*lead, label)]
        # Two stars may have passed for one galaxy.
        others = [
            np.linalg.norm(cleared.cutout.placements[i].offset - candidate)
            for i, _ in present_in(lead)
        ]
        nearest = present_in(lead)[int(np.argmin(others))][0]
        if label in labels[nearest]:
            trials.append(with_label(trials[0], nearest, label))
        before = search.score(without)
        lead = max(trials, key=search.score)
        if search.score(lead) - before < CRITERIA.log_evidence:
            return
        # A galaxy that was left as a point would draw further points onto its light.
        lead = max(((*lead[:-1], kind) for kind in kinds), key=search.score)
        offsets, lights = _fitted(search, lead)
        light, labels = np.sum([*lights.values()], axis=0), [*labels, kinds]
        if not _stands_apart(cleared, stack, offsets, lights):
            return
        yield from offsets.items()


def _fitted(search: Search, hypothesis: Hypothesis) -> tuple[dict[int, Array], dict[int, Array]]:
    """Each present member's offset, and its light (exposure, ny, nx)."""
    fit, scene = search.fits(hypothesis)[0], search.scene
    poses, offsets, lights = fit.unknowns.poses(fit.peak.point, fit.coefficients), {}, {}
    for (i, _), member, pose in zip(
        present_in(hypothesis), fit.unknowns.members, poses, strict=True
    ):
        offsets[i] = scene.cutout.placements[i].offset + pose.values[:2]
        lights[i] = light_of(scene.stack, [member], [pose])
    return offsets, lights


def _stands_apart(
    cleared: Cleared, stack: Stack, offsets: dict[int, Array], lights: dict[int, Array]
) -> bool:
    """Whether the last member is a source of its own."""
    new = max(offsets)
    others = [offsets[i] for i in offsets if i != new] + [
        p.offset for p in cleared.cutout.neighbours
    ]
    apart = np.linalg.norm(np.array(others) - offsets[new], axis=1).min()
    own, rest = lights[new], sum(lights.values()) - lights[new] + cleared.light
    core = stack.weights * own * np.abs(own)
    return bool(
        apart > _least_separation(stack)
        and np.vdot(core, own) > CRITERIA.contrast * np.vdot(core, rest)
    )


def _best_peak(cleared: Cleared, stack: Stack, light: Array) -> Array | None:
    """The offset of the highest peak in the residuals that is this group's to find, if any."""
    cutout, seeing = cleared.cutout, float(np.quantile(stack.seeing, 0.25))
    centres, radii = (
        np.array([p.offset for p in cutout.placements]),
        cutout.group.footprints[:, 1:2],
    )
    step = max(seeing / 4, float(radii.max()) / 100)
    axes = map(np.arange, (centres - radii).min(axis=0), (centres + radii).max(axis=0), [step] * 2)
    grid = np.stack(np.meshgrid(*axes), axis=-1)
    residual, modelled, weight = _filtered(stack, stack.pixels - light, light + cleared.light, grid)
    crowd = np.median(stack.column("confusion_err", 0.0)) * np.sqrt(2 * np.pi) * stack.typical_width
    errors = np.hypot(CRITERIA.model_error * modelled, crowd * weight)
    snr = residual / np.sqrt(weight + errors**2 + 1e-300)
    every = np.array([p.offset for p in (*cutout.placements, *cutout.neighbours)])
    y, x = np.nonzero((snr == ndimage.maximum_filter(snr, 3)) & (snr > CRITERIA.residual_snr))
    distances = np.linalg.norm(grid[y, x, None] - every, axis=2)
    # A peak belongs to the group of the nearest source.
    own = distances.argmin(axis=1) < len(centres)
    own &= (distances.min(axis=1) > seeing / 2) & (weight[y, x] > 0.2 * weight.max())
    own &= (distances[:, : len(centres)] < radii[:, 0]).any(axis=1)
    return grid[y, x][own][snr[y, x][own].argmax()] if own.any() else None


def _filtered(stack: Stack, residuals: Array, light: Array, grid: Array) -> Array:
    """(3, ny, nx): the weighted residuals and light, and their weight, filtered by each exposure's
    PSF and summed at the offsets of a `grid` (ny, nx, 2)."""
    sums = np.zeros((3, *grid.shape[:2]))
    for e, (weights, width) in enumerate(zip(stack.weights, stack.psfs.widths, strict=True)):
        level = np.median(residuals[e][weights > 0])
        images = (
            ndimage.gaussian_filter(weights * (residuals[e] - level), width, mode="constant"),
            ndimage.gaussian_filter(weights * light[e], width, mode="constant"),
            # The square of a Gaussian of unit sum is a narrower one.
            ndimage.gaussian_filter(weights, width / np.sqrt(2), mode="constant")
            / (4 * np.pi * width**2),
        )
        pixels = (grid @ stack.to_pixels[e].T + stack.origin[e]).transpose(2, 0, 1)[::-1]
        sums += [ndimage.map_coordinates(image, pixels, order=1) for image in images]
    return sums


def _with_member(cleared: Cleared, offset: Array) -> Cleared:
    """The same pixels, with one more member in the group."""
    cutout, group = cleared.cutout, cleared.cutout.group
    distances = np.linalg.norm([p.offset - offset for p in cutout.placements], axis=1)
    nearest, seeing = int(distances.argmin()), float(np.median(cleared.stack.seeing))
    like = cutout.placements[nearest]
    group = replace(
        group,
        rows=np.append(group.rows, NEW),
        footprints=np.vstack([group.footprints, seeing * np.array([1.5, 2.5, 1.5])]),
        separation=np.append(np.minimum(group.separation, distances), distances.min()),
    )
    placements = (
        *cutout.placements,
        Placement(offset, like.rotation, like.position.copy(), like.epoch),
    )
    shares = np.concatenate([cutout.shares, cutout.shares[:, nearest, None]], axis=1)
    return replace(
        cleared, cutout=replace(cutout, group=group, placements=placements, shares=shares)
    )
