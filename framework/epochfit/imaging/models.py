"""Adds every source's stored best fit to an image of each exposure."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from tempfile import TemporaryFile
from typing import IO, Self

import numpy as np
from tqdm import tqdm

from epochfit.arrays import Array
from epochfit.inference.images import StoredFit, refit_calibrations
from epochfit.interfaces.psf import PsfStack
from epochfit.interfaces.stack import Stack
from epochfit.likelihood.derivatives import IN_BLUR, geometry_derivatives
from epochfit.likelihood.linearization import Linearization, kernel_images
from epochfit.likelihood.member import Member
from epochfit.likelihood.nuisance import ADDITIVE, BLUR, GEOMETRY, Nuisance
from epochfit.limits import MAX_STAMP_RADIUS
from epochfit.pipeline.revisit import Revisit
from epochfit.scene.cutting import Cutter, place
from epochfit.scene.footprints import MARGIN
from epochfit.scene.job import Job
from epochfit.scene.plan import Group
from epochfit.scene.sightings import Sightings

# A source is drawn out to this many times its stamp's radius, and as far as its PSF's image.
WINGS = 2.0
PIXEL = np.dtype(np.float32)


@dataclass(frozen=True, eq=False)
class Canvas:
    """The model of a part of one exposure, in nJy a pixel."""

    corner: Array
    """The exposure's pixel (x, y) at which it starts."""
    shape: tuple[int, int]
    """(ny, nx)."""
    file: IO[bytes]
    offset: int
    """Where its pixels start in the `file`, in bytes. They are read and written, and not mapped
    to memory: on a full disk, writing to a map kills the process."""

    def read(self) -> Array:
        """(ny, nx): all of it."""
        return self._run(0, self.shape[0] * self.shape[1]).reshape(self.shape)

    def add(self, corner: Array, light: Array) -> None:
        """Add whatever overlaps it of an image that starts at the exposure's pixel `corner`."""
        start = (corner - self.corner)[::-1]
        low, high = np.maximum(start, 0), np.minimum(start + light.shape, self.shape)
        if (low < high).all():
            part = light[tuple(map(slice, low - start, high - start))]
            for y, row in enumerate(part, low[0]):
                first = int(y * self.shape[1] + low[1])
                total = (self._run(first, len(row)) + row).astype(PIXEL)
                self.file.seek(self.offset + first * PIXEL.itemsize)
                self.file.write(total.tobytes())

    def _run(self, first: int, count: int) -> Array:
        self.file.seek(self.offset + first * PIXEL.itemsize)
        return np.frombuffer(self.file.read(count * PIXEL.itemsize), PIXEL)


@dataclass(frozen=True, eq=False)
class _Offsets:
    """The calibrations that suit one group."""

    exposures: Array
    effect: Array
    """(exposure, image), as from `Nuisance.effect`."""
    nuisance: Nuisance

    @classmethod
    def of(cls, job: Job, linearization: Linearization) -> Self:
        stack, nuisance = linearization.stack, linearization.nuisance
        if nuisance.kernels and any(info.whitening for info in stack.infos):
            # The fit saw the PSF's modes through the noise's filter, and these images have none.
            infos = np.array([replace(info, whitening=None) for info in stack.infos])
            nuisance = Nuisance.of(job.config.calibrations, replace(stack, infos=infos))
        return cls(stack.exposures, linearization.nuisance.effect(linearization.offsets), nuisance)


@contextmanager
def blank_canvases(boxes: Mapping[int, Array], folder: str | None) -> Iterator[dict[int, Canvas]]:
    """One for each exposure's box (x0, y0, nx, ny). They live in a temporary file in `folder`,
    as together they are as large as the survey."""
    with TemporaryFile(dir=folder) as file:
        canvases, size = {}, 0
        for row, box in boxes.items():
            nx, ny = box[2:].tolist()
            canvases[row] = Canvas(box[:2], (ny, nx), file, size)
            size += nx * ny * PIXEL.itemsize
        file.truncate(size)
        yield canvases


def paint(
    revisit: Revisit, canvases: Mapping[int, Canvas], wanted: Array, *, progress: bool = False
) -> None:
    """Draw the groups that hold any of the `wanted` (source,) sources."""
    batches = [[g for g in batch.groups if wanted[g.rows].any()] for batch in revisit.batches]
    total = sum(len(group.rows) for groups in batches for group in groups)
    with tqdm(
        total=total, desc="drawing", unit=" sources", disable=None if progress else True
    ) as bar:
        for groups in filter(None, batches):
            _paint_batch(revisit, groups, canvases)
            bar.update(sum(len(group.rows) for group in groups))


def _paint_batch(revisit: Revisit, groups: Sequence[Group], canvases: Mapping[int, Canvas]) -> None:
    job, rows = revisit.job, np.concatenate([group.rows for group in groups])
    fits = revisit.stored_fits(np.concatenate([rows, *(group.neighbours for group in groups)]))
    groups = [group for group in groups if fits.keys() & group.rows.tolist()]
    if not groups:
        return
    rejected, sightings = revisit.rejected(rows), Sightings(job, rows)
    for cutout in Cutter(job, groups).cut(groups):
        group = cutout.group
        if cutout.stack is not None:
            # The calibrations would chase an artefact.
            unused = np.isin(cutout.stack.exposures, rejected.get(int(group.rows[0]), []))
            cutout = cutout.without(unused, "spoilt")
        refitted = refit_calibrations(job, cutout, fits)
        offsets = _Offsets.of(job, refitted[1]) if refitted else None
        radii = np.maximum(MARGIN * group.footprints[:, 0], group.footprints[:, 1])
        for row, radius in zip(group.rows.tolist(), radii, strict=True):
            if row in fits and (wide := _wide_stack(job, sightings, row, WINGS * radius)):
                stack, corners = wide
                member = Member(fits[row].model, place(job, row, [row])[0])
                lights = _draw(member, fits[row], stack, offsets)
                for e, corner, light in zip(stack.exposures.tolist(), corners, lights, strict=True):
                    if e in canvases:
                        canvases[e].add(corner, light)


def _wide_stack(
    job: Job, sightings: Sightings, row: int, radius: float
) -> tuple[Stack, Array] | None:
    """Empty stamps about one source, and their corners, on every exposure that has a PSF there."""
    source, psfs = np.flatnonzero(sightings.rows == row), {}
    for e in np.flatnonzero(sightings.seen[:, source]).tolist():
        if psf := sightings.psfs(e, source, sightings.pixels[e, source])[0]:
            psfs[e] = psf
    if not psfs:
        return None
    seen = np.array([*psfs])
    centres, jacobians = sightings.pixels[seen, source], sightings.jacobians[seen, source]
    half = radius * np.linalg.norm(np.linalg.inv(jacobians), axis=2).max()
    half = max(half, *(psf.psf_residual.half_width for psf in psfs.values()))
    half = min(int(np.ceil(half)), MAX_STAMP_RADIUS)
    corners, shape = np.rint(centres).astype(int) - half, (len(seen), 2 * half + 1, 2 * half + 1)
    (placement,) = place(job, row, [row])
    stack = Stack(
        np.zeros(shape),
        np.ones(shape),
        np.ones(shape, bool),
        centres - corners,
        jacobians,
        PsfStack.of([*psfs.values()], job.config.fit.psf_orders),
        sightings.numbers[seen],
        sightings.infos[seen],
        placement.position,
        placement.epoch,
    )
    return stack, corners


def _draw(member: Member, fit: StoredFit, stack: Stack, offsets: _Offsets | None) -> Array:
    """(exposure, ny, nx): one source, with the offsets of zero point, position and PSF that
    suit its group on the exposures that were fitted."""
    if offsets is None:
        return member.image(stack, fit.pose(stack)).reshape(stack.pixels.shape)
    _, here, there = np.intersect1d(stack.exposures, offsets.exposures, return_indices=True)
    effect = offsets.effect[there]
    geometry = stack.psfs.geometry.copy()
    geometry[here] = effect[:, GEOMETRY]
    stack = stack.with_geometry(geometry)
    light = member.image(stack, fit.pose(stack))
    if len(here) and effect[:, BLUR].any():
        second = geometry_derivatives(stack[here], member, fit.pose(stack[here]))[:, IN_BLUR]
        light[here] += (effect[:, None, BLUR] @ second)[:, 0]
    if len(here) and (kernels := offsets.nuisance.kernels):
        part = stack[here]
        nuisance = replace(offsets.nuisance, kernels={i: k[there] for i, k in kernels.items()})
        for i, image in kernel_images(part, nuisance, [(member, fit.pose(part))]).items():
            light[here] += effect[:, ADDITIVE + i, None] * image
    return light.reshape(stack.pixels.shape)
