"""How well each source's exposures agree on its flux.

`Flag.FLUX_VARIES` is each model's verdict on the same question. This is one number a source, for
ranking, and has a floor for errors of the PSF.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from epochfit.interfaces.operator import Column
from epochfit.store.measuring import to_table
from epochfit.store.reading import Store
from epochfit.store.zeropoints import MAG, SOURCE_SCATTER, usable_stamps


def flux_scatter(store: Store) -> pa.Table:
    """One column for the catalogue: the flux ratios' χ², as the σ of a normal distribution."""
    exposures = store.manifest["exposures"]
    floor = np.hypot([exposure["zeropoint_err"] for exposure in exposures], SOURCE_SCATTER) / MAG
    bands = np.unique([exposure["band"] for exposure in exposures], return_inverse=True)[1]
    ids, values = [], []
    for stamps in usable_stamps(store):
        which, ratio, error = (column.to_numpy() for column in stamps.columns[1:])
        own = pc.unique(stamps["id"])
        source = pc.index_in(stamps["id"], own).to_numpy().astype(np.int64)
        # Each band has its own mean, which costs a degree of freedom.
        _, first, curve = np.unique(source * len(bands) + bands[which], True, True)
        weight = 1 / (error.astype(float) ** 2 + floor[which] ** 2)
        mean = np.bincount(curve, weight * ratio) / np.bincount(curve, weight)
        chi2 = np.bincount(source, weight * (ratio - mean[curve]) ** 2, len(own))
        freedom = np.bincount(source, None, len(own)) - np.bincount(source[first], None, len(own))
        freedom = np.where(freedom > 0, freedom, np.nan)
        # Wilson and Hilferty's cube root.
        values.append((np.cbrt(chi2 / freedom) - 1 + 2 / (9 * freedom)) * np.sqrt(4.5 * freedom))
        ids.append(own)
    words = "how far the exposures disagree on the source's flux, in σ; high if it varies"
    table = to_table(
        [Column("flux_scatter", np.concatenate(values), "", words)], sum(map(len, ids))
    )
    return table.take(pc.index_in(store.index["id"], pa.concat_arrays(ids)))
