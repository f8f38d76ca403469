"""Where a fit cut off the normal prior of a position, and where it would cut off another."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from epochfit.arrays import Array
from epochfit.interfaces.format import Description
from epochfit.interfaces.parameter import POSITION, Parameter
from epochfit.results.analysis.draws import SourceDraws
from epochfit.scene.positions import TOWARDS_NEIGHBOUR, position_limit
from epochfit.sky import ARCSEC, local_axes
from epochfit.store.reading import Store


def log_kept(limit: float) -> float:
    """ln of the share of a two-dimensional normal within `limit` deviations."""
    return float(np.log(-np.expm1(-0.5 * limit**2)))


def position_sigma(description: Description) -> float | None:
    """The deviation of the position's prior; None if that is uniform, and so is never cut off."""
    dx, dy = description.parameters[:2]
    return None if dx.bounds or dy.bounds else dx.sigma


@dataclass(frozen=True, eq=False)
class PositionLimits:
    """The limits of one run's sources. The listed positions are read only when needed."""

    store: Store

    def completed(self, source: SourceDraws, description: Description) -> SourceDraws:
        """A blend's member with its limit, which release 0.1.0 neither stored nor allowed for."""
        sigma = position_sigma(description)
        if not (len(source) and sigma) or source.fit["position_limit"] is not None:
            return source
        if not self._blended[self._place(source)]:
            return source
        limit = position_limit(sigma, self._separation(source), np.inf, 1.0)
        # Draws beyond it show that the neighbour was fitted in this group without overlapping.
        if np.hypot(*source.values[:, :2].T).max() > 1.001 * limit * sigma:
            return source
        renormalised = replace(source, log_prior=source.log_prior - log_kept(limit))
        return renormalised.noting(position_limit=limit)

    def changed(
        self, source: SourceDraws, old: Description, new: Description, default: Parameter
    ) -> float | None:
        """The limit that a fit would have had under the priors of `new`.

        `default` is the run's default prior on `dx`.
        """
        before, after = position_sigma(old), position_sigma(new)
        limit = source.fit["position_limit"]
        if after is None or (before is not None and (limit is None or after == before)):
            return limit if after else None
        stamp = source.fit["stamp_radius"] or np.inf
        scale, separation = default.sigma / POSITION[0].sigma, self._separation(source)
        if before is not None:
            # The nearest source may not overlap this one, or a saved selection may lack it.
            implied = limit * before / TOWARDS_NEIGHBOUR
            separation = min(
                (separation, np.inf, implied),
                key=lambda own: round(abs(position_limit(before, own, stamp, scale) - limit), 2),
            )
        return position_limit(after, separation, stamp, scale)

    def _place(self, source: SourceDraws) -> int:
        return int(np.searchsorted(self._rows, source.fit["row"]))

    def _separation(self, source: SourceDraws) -> float:
        """Arcsec to the nearest other listed source."""
        return float(self._tree.query(self._tree.data[self._place(source)], k=2)[0][1])

    @cached_property
    def _rows(self) -> Array:
        return self.store.index["row"].to_numpy()

    @cached_property
    def _blended(self) -> Array:
        groups = self.store.index["group"].to_numpy()
        _, which, counts = np.unique(groups, return_inverse=True, return_counts=True)
        return counts[which] > 1

    @cached_property
    def _tree(self) -> KDTree:
        label, description = next(iter(self.store.descriptions.items()))
        fits = self.store.scalars(label)
        listed = np.column_stack([fits[n] for n in fits.column_names if n.startswith("listed_")])
        scale = description.pixel_scale
        return KDTree(local_axes(listed)[:, 2] / ARCSEC if scale is None else listed * scale)
