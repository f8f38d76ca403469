"""How many supernovae are found in bare frames of the ordinary patch, and how many false ones.

From tests/: `python -m studies.discovery [--half PIXELS] [--count N] [--seed N] [--keep FOLDER]`.
Nothing is fitted.
"""

import argparse
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import changing_sky
import epochfit
from bare_frames import patch
from epochfit.pipeline.discovery import search_for_transients
from epochfit.pipeline.pools import Workforce
from epochfit.scene.job import prepare
from ordinary_sky import SCALE


def study(folder, half, count, seed):
    sky, shots, rng = patch(seed, half)
    radius = half * SCALE - 3
    # Three in four are in a galaxy brighter than magnitude 24.5, and the rest anywhere.
    hosts = ~sky.is_star & (sky.magnitude < 24.5) & (np.hypot(*sky.offsets.T) < radius)
    hosts = rng.permutation(sky.offsets[hosts])[: 3 * count // 4]
    anywhere = radius * np.sqrt(rng.random(2 * count)) * np.exp(2j * np.pi * rng.random(2 * count))
    anywhere = np.column_stack([anywhere.real, anywhere.imag])
    offsets = np.vstack([hosts + rng.normal(0, 0.4, hosts.shape), anywhere])[:count]
    snr = np.exp(rng.uniform(np.log(10), np.log(50), count))
    supernovae = changing_sky.supernovae(rng, offsets, snr, shots)
    stars = changing_sky.variable_stars(rng, anywhere[-count // 4 :], shots)
    frames = folder / "frames"
    if not frames.exists():
        changing_sky.write_changing_frames(
            frames, sky, [supernovae, stars], shots, half, rng, 30, 30
        )
    config = {"exposures": frames, "prepare": {"transients": True}}
    path = epochfit.prepare(config, folder / "prepared", progress=False)
    start = time.process_time()
    search_for_transients(prepare(path), path.parent, Workforce(1, None), False)
    print(f"the search took {time.process_time() - start:.0f} s")
    print((path.parent / "preparation.txt").read_text().splitlines()[-1])
    found = changing_sky.found_transients(path.parent)
    near = changing_sky.distances(found, offsets) < 0.5
    print(f"found {near.any(axis=0).sum()} of {count}; missed S/N {snr[~near.any(axis=0)].round()}")
    varies = (changing_sky.distances(found, stars.offsets) < 0.5).any(axis=1)
    area = (2 * half * SCALE / 60) ** 2
    print(f"false: {np.sum(~near.any(axis=1))} in {area:.1f} square arcminutes, of which")
    print(f"{np.sum(varies & ~near.any(axis=1))} are among the {len(stars.flux)} variable stars")
    return supernovae, stars, found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", type=int, default=300)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    with TemporaryDirectory() as temporary:
        study(options.keep or Path(temporary), options.half, options.count, options.seed)
