"""Time and peak memory on a field in which most sources touch: python -m benchmarks.crowded"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import galsim
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.spatial import KDTree

import epochfit
from benchmarks.speed import on_disk
from fields import rms
from galsim_survey import basis_profile, column, listed, observe, pulls, random_visits

# Square arcsec for each source: three in four then have a neighbour within 4.5″.
AREA = 45.0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=2000)
    count, rng = parser.parse_args().sources, np.random.default_rng(0)
    places = rng.uniform(-0.5, 0.5, (int(1.1 * count), 2)) * np.sqrt(AREA * count)
    # No detection list separates sources that are closer than this.
    places = np.delete(places, KDTree(places).query_pairs(1.0, output_type="ndarray")[:, 1], 0)[
        :count
    ]
    stars, flux = rng.random(count) < 0.3, np.exp(rng.uniform(np.log(80), np.log(800), count))
    shapes = zip(rng.uniform(0.3, 0.7, count), *rng.normal(0, 0.3, (2, count)), strict=True)
    discs = [basis_profile("exp").dilate(r).shear(eta1=a, eta2=b) for r, a, b in shapes]
    profiles = [
        (galsim.DeltaFunction() if s else d) * f for s, d, f in zip(stars, discs, flux, strict=True)
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        exposures = on_disk(observe(profiles, places, random_visits(rng, 3), rng, stamp=64), folder)
        pq.write_table(pa.Table.from_pylist(exposures), folder / "exposures.parquet")
        pq.write_table(pa.table(listed(places)), folder / "sources.parquet")
        (folder / "config.toml").write_text(
            'exposures = "exposures.parquet"\nsources = "sources.parquet"\n'
            '[models.star]\nplugin = "point"\n[models.galaxy]\nplugin = "shapelet"\nbasis = "exp"\n'
        )
        start, command = (
            time.perf_counter(),
            ["run", folder / "config.toml", "--out", folder / "out"],
        )
        subprocess.run([sys.executable, "-m", "epochfit.cli", *command], check=True)
        usage, catalog = (
            resource.getrusage(resource.RUSAGE_CHILDREN),
            epochfit.open_run(folder / "out").catalog,
        )
    touching = KDTree(places).query(places, 2)[0][:, 1] < 4.5
    joint = np.bincount(catalog["group"].to_numpy())[catalog["group"].to_numpy()] > 1
    print(f"{touching.mean():.0%} have a neighbour within 4.5″; {joint.mean():.0%} in blends")
    print(f"{time.perf_counter() - start:.0f} s, {usage.ru_utime / count:.2f} CPU s a source")
    print(f"peak memory {usage.ru_maxrss / 1e3:.0f} MB")
    for label, chosen in (("star", stars), ("galaxy", ~stars)):
        found, flagged = (
            pulls(catalog, f"{label}_flux_r", flux)[chosen],
            column(catalog, f"{label}_flag"),
        )
        print(
            f"{label} flux pulls: mean {found.mean():+.2f}, rms {rms(found):.2f};",
            f"{flagged[chosen].mean():.1%} flagged",
        )


if __name__ == "__main__":
    main()
