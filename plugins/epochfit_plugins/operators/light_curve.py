"""Light curves."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np
import pyarrow as pa

from epochfit.plugin import Column, Operator, Samples


class LightCurve(Operator):
    """`light_curves.parquet`: the flux of each variable on each of its exposures."""

    name: ClassVar[str] = "light_curve"

    def tabulate(self, samples: Samples) -> Mapping[str, pa.Table]:
        return {"light_curves": samples.light_curves} if samples.description.per_exposure else {}

    def measure(self, samples: Samples) -> Iterator[Column]:
        if not samples.description.per_exposure:
            return
        curves = samples.light_curves
        lengths = samples.sources["exposures"].combine_chunks().value_lengths().to_numpy()
        source = np.repeat(np.arange(len(samples)), lengths)
        flux, error, bands = (curves[name].to_numpy() for name in ("flux", "flux_err", "band"))
        chi2, freedom = np.zeros((2, len(samples)))
        for band in samples.description.bands:
            used = (bands == band) & (error > 0)
            which, weight = source[used], error[used] ** -2.0
            count, total, moment = (
                np.bincount(which, w, len(samples)) for w in (None, weight, weight * flux[used])
            )
            residual = flux[used] - moment[which] / total[which]
            chi2 += np.bincount(which, weight * residual**2, len(samples))
            freedom += (count - 1).clip(0)
        words = "χ² a degree of freedom of the light curve about a constant in each band"
        yield Column("variability", chi2 / np.where(freedom > 0, freedom, np.nan), "", words)
