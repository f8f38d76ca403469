"""Whether each calibrated frame shows the same sky as the frames that it overlaps.

Two frames agree if their sources coincide more often than chance allows, at about the same fluxes.
They conflict if most of what one should show is missing, or is far too faint or too bright.
Otherwise neither can vouch for the other, as where they barely overlap.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import bdtrc

from epochfit.arrays import Array
from epochfit.calibrate.detection import Calibrated
from epochfit.calibrate.extraction import Extraction
from epochfit.calibrate.matching import FALSE_MATCH
from epochfit.calibrate.pixels import frame_title
from epochfit.calibrate.placement import nearby
from epochfit.calibrate.registration import SAME_SOURCE, Registration
from epochfit.calibrate.selection import WITNESS_SNR
from epochfit.estimation.polynomials import lattice
from epochfit.interfaces.reader import Frame

WITNESSES = 6  # the frames with which each is compared
BRIGHTEST = 30  # the sources of each frame that are sought on the other
RING = 5.0  # times the radius of a match, out to which the density of sources is counted
FEWEST_FAULTS = 2  # One source alone may have varied or moved.
# Gaussian fluxes are rough. In like seeing they agree to this factor, and otherwise less well.
FLUX_RATIO = 1.5
MUCH_SHALLOWER, MUCH_COARSER = 10.0, 3.0  # ratios of limiting fluxes, and of FWHMs


@dataclass(frozen=True)
class Comparison:
    """Of two frames that overlap."""

    agree: bool = False
    conflict: str = ""
    """What they disagree in, if anything."""


@dataclass(frozen=True)
class Agreement:
    """By each frame's number."""

    conflicts: dict[int, str]
    """For each frame that better attested ones contradict, how they do."""
    unconfirmed: list[int]
    """The frames that overlap others, none of which agrees or conflicts with them."""
    overlaps: dict[int, list[int]]
    """The frames with which each was compared."""


@dataclass(frozen=True, eq=False)
class _View:
    """A frame's sources, in nJy and arcsec."""

    frame: Frame
    extraction: Extraction
    known: Calibrated

    @property
    def band(self) -> str:
        return self.frame.exposure.info.band

    @property
    def sigma(self) -> float:
        """The PSF's."""
        return self.known.width * self.known.placement.scale

    @cached_property
    def sought(self) -> tuple[Array, Array, Array]:
        """The positions, fluxes and intrinsic variances of the sources that are surely real."""
        detections, placement = self.extraction.detections, self.known.placement
        detections = detections[
            detections.whole & ~detections.sharp & (detections.snr > WITNESS_SNR)
        ]
        sizes = np.exp(2 * detections.shapes[:, 0]) * placement.scale**2 - self.sigma**2
        return (
            placement.to_sky(detections.pixels),
            detections.fluxes * self.known.flux_scale,
            sizes.clip(0),
        )

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.extraction.detections.pixels)

    @cached_property
    def stated_limit(self) -> float:
        """The flux of a star of S/N 1, by the frame's own zero point."""
        limits = self.extraction.limits.nodes
        return float(np.quantile(limits, 0.1, method="lower")) * self.frame.exposure.info.flux_scale

    def is_outclassed_by(self, other: "_View") -> bool:
        """Whether it has its own calibration, and is too shallow or coarse to be compared."""
        needed = {"wcs", "zeropoint", *["psf"] * (self.band == other.band)}
        shallow = self.stated_limit > MUCH_SHALLOWER * other.stated_limit
        return not self.frame.gaps & needed and (
            self.sigma > MUCH_COARSER * other.sigma
            or (shallow and "zeropoint" not in other.frame.gaps)
        )


def check_agreement(
    frames: Mapping[int, Frame],
    extractions: Mapping[int, Extraction],
    calibrated: Mapping[int, Calibrated],
    registration: Registration,
) -> Agreement:
    """Frames are accepted from the best attested down, unless those accepted are against them."""
    views = {n: _View(frames[n], extractions[n], known) for n, known in calibrated.items()}
    seen = np.bincount(np.concatenate([registration.objects[n] for n in views]))
    # How many other frames show its sources; and then how clear it is.
    support = {
        n: (
            np.sum(seen[registration.objects[n][:BRIGHTEST]] - 1),
            view.extraction.detections.snr.sum(),
        )
        for n, view in views.items()
    }
    results: dict[int, dict[int, Comparison]] = {n: {} for n in views}
    for n, others in _witnesses(
        views, sorted(views, key=support.__getitem__, reverse=True)
    ).items():
        for m in others:
            if m not in results[n]:
                results[n][m] = results[m][n] = _compare(views[n], views[m])
    votes = {n: sum(result.agree for result in own.values()) for n, own in results.items()}
    accepted, conflicts = set[int](), {}
    for n in sorted(views, key=lambda n: (votes[n], support[n]), reverse=True):
        judges = {m: r for m, r in results[n].items() if m in accepted and (r.agree or r.conflict)}
        # Only frames of its own band can judge its fluxes, so they come first.
        judges = {m: r for m, r in judges.items() if views[m].band == views[n].band} or judges
        against = [m for m, result in judges.items() if result.conflict]
        if 2 * len(against) > len(judges):
            title = frame_title(frames[against[0]])
            conflicts[n] = f"it disagrees with {title} in {judges[against[0]].conflict}"
        else:
            accepted.add(n)
    overlaps = {n: [m for m in results[n] if m in accepted] for n in sorted(accepted)}
    unconfirmed = [
        n for n, ms in overlaps.items() if ms and not any(results[n][m].agree for m in ms)
    ]
    return Agreement(dict(sorted(conflicts.items())), unconfirmed, overlaps)


def _witnesses(views: Mapping[int, _View], order: list[int]) -> dict[int, list[int]]:
    """For each frame, some that overlap it: of its band, well centred, and early in the `order`."""
    placements, found = [views[n].known.placement for n in order], {}
    bands = np.array([views[n].band for n in order])
    points = [placement.to_sky(lattice(placement.shape, 9)) for placement in placements]
    for i, (near, distances) in enumerate(nearby(placements)):
        found[order[i]] = chosen = list[int]()
        for j in near[np.lexsort([near, (4 * distances).astype(int), bands[near] != bands[i]])]:
            if placements[j].covers(points[i]).any() or placements[i].covers(points[j]).any():
                chosen.append(order[j])
            if len(chosen) == WITNESSES:
                break
    return found


def _compare(first: _View, second: _View) -> Comparison:
    (shown, chance, ratios), (back, chance_back, _) = _seek(first, second), _seek(second, first)
    coincide = _beyond_chance(shown, chance) or _beyond_chance(back, chance_back)
    if first.is_outclassed_by(second) or second.is_outclassed_by(first):
        return Comparison(coincide)
    same_band = first.band == second.band and "band" not in first.frame.gaps | second.frame.gaps
    # A source of an extreme colour is missing from one band, so both frames must then lack some.
    lacking = [np.sum(~found) >= max(FEWEST_FAULTS, found.sum() + 1) for found in (shown, back)]
    if not coincide and (any if same_band else all)(lacking):
        missing = np.sum(~shown) + np.sum(~back)
        return Comparison(
            conflict=f"its sources: of {len(shown) + len(back)} that both should show, {missing} "
            "are on only one. Cloud, or a wrong WCS, would do that"
        )
    if same_band and len(ratios) >= FEWEST_FAULTS:
        low, middle, high = np.quantile(ratios, [0.25, 0.5, 0.75], method="nearest")
        narrow, wide = sorted([first.sigma, second.sigma])
        if max(low, 1 / high) > FLUX_RATIO * np.sqrt(wide / narrow):
            return Comparison(conflict=f"its fluxes, by a factor of {max(middle, 1 / middle):.2g}")
    return Comparison(coincide)


def _beyond_chance(shown: Array, chance: float) -> bool:
    """Whether one sky explains how many sources are `shown` far better than `chance` does.

    On one sky most are, but some may be cosmic rays: the share has the prior Beta(2, 1).
    """
    found, sought = int(shown.sum()), len(shown)
    same_sky = 2 * (found + 1) / ((sought + 1) * (sought + 2))
    if not found > chance * sought:
        return False
    by_chance = bdtrc(found - 1, sought, chance) - bdtrc(found, sought, chance)
    return bool(by_chance < FALSE_MATCH * same_sky)


def _seek(giver: _View, seeker: _View) -> tuple[Array, float, Array]:
    """Of the `giver`'s sources that the `seeker` should show: whether it does; the chance of that
    for unrelated frames; and the ratio of the fluxes of those that both measure."""
    (sky, fluxes, sizes), placement = giver.sought, seeker.known.placement
    on = np.flatnonzero(placement.covers(sky, -2 * seeker.known.width))
    pixels = placement.to_pixels(sky[on])
    limits = seeker.extraction.limits.at(pixels) * seeker.known.flux_scale
    snr = fluxes[on] / limits / (1 + sizes[on] / (2 * seeker.sigma**2))
    due = np.flatnonzero(snr > WITNESS_SNR)[:BRIGHTEST]
    detections = seeker.extraction.detections
    radius = max(SAME_SOURCE * max(giver.known.seeing, seeker.known.seeing) / placement.scale, 1.5)
    distances, nearest = seeker.tree.query(pixels[due], distance_upper_bound=radius)
    shown = np.isfinite(distances)
    area = np.isfinite(seeker.extraction.limits.nodes).mean() * np.prod(placement.shape)
    # Sources may cluster, so the density is the frame's or that around these places, if higher.
    around = seeker.tree.query_ball_point(pixels[due], RING * radius, return_length=True) - shown
    local = around.sum() / max(len(due), 1) / (RING**2 - 1)
    chance = -np.expm1(-max(np.pi * radius**2 * len(detections) / max(area, 1), local))
    ratios = detections.fluxes[nearest[shown]] * seeker.known.flux_scale / fluxes[on][due][shown]
    return shown, float(chance), ratios[detections.whole[nearest[shown]] & (ratios > 0)]
