"""Cuts each group's stack from the exposures, reading many groups' pixels at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.psf import FWHM_PER_SIGMA, PsfStack
from epochfit.interfaces.stack import Stack
from epochfit.likelihood.member import Placement
from epochfit.likelihood.window import Window
from epochfit.limits import MAX_STAMP_RADIUS
from epochfit.render.pixels import choose_pixels
from epochfit.scene.confusion import confusion_of
from epochfit.scene.job import Job
from epochfit.scene.plan import Group
from epochfit.scene.sightings import Sightings
from epochfit.sky import local_axes, to_plane

# Pixels that are held at once: about 50 MB.
BUDGET = 3_000_000
# A stamp shows a source if it has this share of its core, or of its disc (around a masked core).
MIN_CORE, MIN_DISC = 0.02, 0.5
# A source is measured, and a band trusted, if one stamp has this share of the core.
GOOD_CORE = 0.3
# The likelihood's images are float32, whose rounding swamps it once a pixel's S/N nears 1e5.
MAX_PIXEL_SNR = 2e4


@dataclass(frozen=True, eq=False)
class Cutout:
    """One group's pixels."""

    group: Group
    placements: tuple[Placement, ...]
    neighbours: tuple[Placement, ...]
    stack: Stack | None
    """None if no exposure shows any member."""
    shares: Array
    """(exposure, member, [core usable, disc usable, disc off the image])."""
    dropped: dict[int, str]
    """Why each other exposure that covers the group is not in the stack."""
    artefacts: dict[int, str] = field(default_factory=dict)
    """What was found on each of those that are `spoilt`."""

    @cached_property
    def covers(self) -> Array:
        """(exposure, member): whether the stamp has enough of the member to measure it."""
        return (self.shares[..., 0] > MIN_CORE) | (self.shares[..., 1] > MIN_DISC)

    @property
    def has_core(self) -> Array:
        """(exposure, member): whether the stamp could give the member's flux by itself."""
        return self.shares[..., 0] > GOOD_CORE

    @cached_property
    def absent(self) -> Array:
        """(exposure, member): whether the stamp is outside the member's lifetime."""
        mjd = np.zeros(0) if self.stack is None else self.stack.mjd
        return np.column_stack([placement.absent(mjd) for placement in self.placements])

    @property
    def epochs(self) -> Array:
        """(exposure, member): whether the stamp gives a point of the member's light curve."""
        return self.has_core & ~self.absent

    @cached_property
    def measurable(self) -> Array:
        """(member,): whether any stamp has its core. A saturated star's wings say little."""
        return np.asarray(self.has_core.any(axis=0))

    def around(self, members: Sequence[int]) -> Stack:
        """The stamps of some members alone, with no weight beyond their discs."""
        stack, placements = self.stack, [self.placements[member] for member in members]
        assert stack is not None
        if len(members) == len(self.placements):
            return stack
        radii = np.ascontiguousarray(self.group.footprints[members, 1])
        centres = np.array([placement.view(stack).origin for placement in placements])
        cut = Window.around(stack, centres, radii).stack(stack)
        where = cut.origin, cut.jacobian, _offsets(placements, stack.mjd)
        region, _ = choose_pixels(
            cut.pixels, cut.weights, *where, radii, np.ones((len(cut), len(radii)))
        )
        return replace(cut, region=region, sources=stack.sources[members])

    def masked(self, intruder: Placement, reach: float) -> "Cutout":
        """Less the pixels within `reach` of an intruder that are nearer to it than to a member."""
        stack, others = self.stack, [own for own in self.placements if own is not intruder]
        assert stack is not None
        offsets = (
            stack.offsets()[:, None] - _offsets([intruder, *others], stack.mjd)[..., None, None]
        )
        distances = np.square(offsets).sum(axis=2)
        hidden = distances[:, 0] < distances[:, 1:].min(axis=1, initial=reach**2)
        return replace(self, stack=replace(stack, weights=stack.weights * ~hidden))

    def without(self, unwanted: Array, reason: str) -> "Cutout":
        """This cutout less the `unwanted` (exposure,) stamps."""
        if self.stack is None or not unwanted.any():
            return self
        dropped = self.dropped | dict.fromkeys(self.stack.exposures[unwanted].tolist(), reason)
        stack = None if unwanted.all() else self.stack[~unwanted]
        return replace(self, stack=stack, shares=self.shares[~unwanted], dropped=dropped)


@dataclass(frozen=True, eq=False)
class _Request:
    """Where a group lies on the exposures that see it."""

    group: Group
    placements: tuple[Placement, ...]
    neighbours: tuple[Placement, ...]
    exposures: Array
    sources: Array
    """(exposure,): a member that the exposure sees, as a place among the sightings."""
    corners: Array
    shape: tuple[int, int]
    origin: Array
    jacobian: Array


def place(job: Job, anchor: int, rows: Sequence[int]) -> tuple[Placement, ...]:
    """Where the sources of `rows` lie in the tangent plane of the source `anchor`."""
    sources, every = job.survey.sources, np.array([anchor, *rows])
    places, motions = job.positions(every, job.mean_time), job.drifts(every)
    centre, places, listed = places[0], places[1:], sources.positions[every[1:]]
    offsets, rotations = np.zeros((len(rows), 2)), np.tile(np.eye(2), (len(rows), 1, 1))
    if sources.pixel_scale is not None:
        offsets, listed = (places - centre) * sources.pixel_scale, listed * np.nan
    elif list(rows) != [anchor]:
        others = np.not_equal(rows, anchor)
        offsets[others] = to_plane(centre, places[others])
        rotations[others] = local_axes(centre)[:2] @ local_axes(places[others])[:, :2].mT
    placements = tuple(
        Placement(offset, rotation, position, job.epoch(row), lifetime=job.lifetime(row))
        for offset, rotation, position, row in zip(offsets, rotations, listed, rows, strict=True)
    )
    if not motions.any() or np.isnan(job.mean_time):
        return placements
    return tuple(
        replace(p, motion=_if_any(own), drift=_if_any(own - motions[0]), mjd=job.mean_time)
        for p, own in zip(placements, motions[1:], strict=True)
    )


def _if_any(vector: Array) -> Array | None:
    return vector if vector.any() else None


def _offsets(placements: Sequence[Placement], mjd: Array) -> Array:
    """(exposure, member, 2): where the members lie at these times."""
    offsets = np.empty((len(mjd), len(placements), 2))
    for i, placement in enumerate(placements):
        offsets[:, i] = placement.offsets(mjd)
    return offsets


class Cutter:
    """Cuts the stacks of the groups that it was made for, as often as they are wanted."""

    def __init__(self, job: Job, groups: Sequence[Group]) -> None:
        rows = np.concatenate([group.rows for group in groups])
        self._job, self._sightings = job, Sightings(job, rows, whitened=True)
        self._index = {row: i for i, row in enumerate(rows.tolist())}

    def cut(self, groups: Sequence[Group]) -> Iterator[Cutout]:
        """Each group's cutout, in order."""
        requests: list[_Request] = []
        held = 0
        for group in groups:
            requests.append(request := self._request(group))
            held += len(request.exposures) * request.shape[0] * request.shape[1]
            if held > BUDGET:
                yield from self._read(requests)
                requests, held = [], 0
        yield from self._read(requests)

    def _request(self, group: Group) -> _Request:
        sightings, rows = self._sightings, group.rows.tolist()
        placed = place(self._job, rows[0], rows + group.neighbours.tolist())
        placements, neighbours = placed[: len(rows)], placed[len(rows) :]
        members = np.array([self._index[row] for row in rows])
        exposures = np.flatnonzero(sightings.seen[:, members].any(axis=1))
        first = sightings.seen[exposures][:, members].argmax(axis=1)
        offsets = _offsets(placements, sightings.mjd[exposures])
        rotations = np.array([p.rotation for p in placements])
        jacobian = rotations[first] @ sightings.jacobians[exposures, members[first]]
        inverse = np.linalg.inv(jacobian)
        relative = offsets @ inverse.mT
        origin = sightings.pixels[exposures, members[first]] - relative[range(len(first)), first]
        half = group.footprints[:, 1:2] * np.linalg.norm(inverse, axis=2)[:, None]
        low, high = (relative - half).min(axis=1), (relative + half).max(axis=1)
        size = np.ceil((high - low).max(axis=0, initial=1.0)).astype(int)
        size = size.clip(max=2 * MAX_STAMP_RADIUS + 1)
        corners = np.round(origin + (low + high - size + 1) / 2).astype(int)
        box = corners, (int(size[1]), int(size[0])), origin - corners
        return _Request(group, placements, neighbours, exposures, members[first], *box, jacobian)

    def _read(self, requests: Sequence[_Request]) -> Iterator[Cutout]:
        if not requests:
            return
        sightings = self._sightings
        arrays = [np.empty((2, len(r.exposures), *r.shape)) for r in requests]
        psfs = [np.empty(len(r.exposures), object) for r in requests]
        exposures = np.concatenate([r.exposures for r in requests])
        sources = np.concatenate([r.sources for r in requests])
        corners = np.concatenate([r.corners for r in requests])
        owner = np.repeat(np.arange(len(requests)), [len(r.exposures) for r in requests])
        layer = np.concatenate([np.arange(len(r.exposures)) for r in requests])
        boxes = np.hstack([corners, np.array([r.shape[::-1] for r in requests])[owner]])
        for e in np.unique(exposures).tolist():
            at = np.flatnonzero(exposures == e)
            cuts = sightings.cut(e, sources[at], boxes[at])
            fitted = sightings.psfs(e, sources[at], sightings.pixels[e, sources[at]])
            for i, j, cut, psf in zip(
                owner[at].tolist(), layer[at].tolist(), cuts, fitted, strict=True
            ):
                arrays[i][0, j], arrays[i][1, j], psfs[i][j] = *cut, psf
        for request, (pixels, weights), own in zip(requests, arrays, psfs, strict=True):
            yield self._assemble(request, pixels, weights, own)

    def _assemble(self, request: _Request, pixels: Array, weights: Array, psfs: Array) -> Cutout:
        group, placements, sightings = request.group, request.placements, self._sightings
        numbers = sightings.numbers[request.exposures]
        good = np.array([psf is not None for psf in psfs], bool)
        dropped = dict.fromkeys(numbers[~good].tolist(), "bad_psf")
        if not good.any():
            return Cutout(
                group,
                placements,
                request.neighbours,
                None,
                np.zeros((0, len(placements), 3)),
                dropped,
            )
        which = good if dropped else slice(None)
        stack = Stack(
            pixels[which],
            weights[which],
            np.empty(0),
            request.origin[which],
            request.jacobian[which],
            PsfStack.of(psfs[which].tolist(), self._job.config.fit.psf_orders),
            numbers[which],
            sightings.infos[request.exposures[which]],
            placements[0].position,
            placements[0].epoch,
            np.column_stack([[p.offset for p in placements], group.footprints[:, 0]]),
            confusion=confusion_of(self._job),
        )
        reach, radius, _ = group.footprints.T
        region, shares = choose_pixels(
            stack.pixels,
            stack.weights,
            stack.origin,
            stack.jacobian,
            _offsets(placements, stack.mjd),
            np.ascontiguousarray(radius),
            np.maximum(stack.seeing[:, None] / FWHM_PER_SIGMA, reach / 24),
        )
        stack = _within_precision(replace(stack, region=region))
        if shares[..., 2].min() > 0 and stack.weights.any():
            stack = _cropped(stack)
        cutout = Cutout(group, placements, request.neighbours, stack, shares, dropped)
        return cutout.without(cutout.covers.sum(axis=1) == 0, "masked")


def _within_precision(stack: Stack) -> Stack:
    """With the errors widened on any stamp that has a pixel above `MAX_PIXEL_SNR`."""
    if max(stack.pixels.max(), -stack.pixels.min()) ** 2 * stack.weights.max() < MAX_PIXEL_SNR**2:
        return stack
    weights = stack.with_photon_noise(stack.pixels).weights
    excess = (stack.pixels**2 * weights).max(axis=(1, 2), keepdims=True) / MAX_PIXEL_SNR**2
    return replace(stack, weights=stack.weights / excess.clip(1))


def _cropped(stack: Stack) -> Stack:
    """Without the rows and columns that no exposure has: cut-outs often all end together."""
    used = stack.weights.max(axis=0)
    x, y = np.flatnonzero(used.any(axis=0)), np.flatnonzero(used.any(axis=1))
    box = np.s_[:, y[0] : y[-1] + 1, x[0] : x[-1] + 1]
    images = {name: getattr(stack, name)[box].copy() for name in ("pixels", "weights", "region")}
    return replace(stack, origin=stack.origin - [x[0], y[0]], **images)
