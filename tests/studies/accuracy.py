"""Bias and pulls of GalSim galaxies at S/N 50: python -m studies.accuracy [--pairs]

Fields lie across RA 0, at high declination and on the pole, on rotated and mirrored exposures.
"""

import argparse

import numpy as np

from fields import galaxy_field, rms, scores

CENTRES = [(0.002, 10.0), (359.999, -75.0), (200.0, 85.0), (40.0, 89.99)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--galaxies", type=int, default=600)
    parser.add_argument("--pairs", action="store_true", help="in pairs 1.2″ to 2.5″ apart")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    separation, count = (1.2, 2.5) if options.pairs else None, options.galaxies // 8 * 2
    fields = [galaxy_field(rng, count, centre, separation=separation) for centre in CENTRES]
    found, ratios = zip(*(scores(*field) for field in fields), strict=True)
    for name in ratios[0]:
        ratio = np.concatenate([part[name] for part in ratios])
        print(f"{name}: bias {ratio.mean() - 1:+.4f} ± {ratio.std() / np.sqrt(len(ratio)):.4f}")
    print("rms pulls:", {n: round(float(rms([part[n] for part in found])), 3) for n in found[0]})
    print(f"flagged: {np.mean([catalog['galaxy_flag'].to_numpy() for _, catalog in fields]):.1%}")


if __name__ == "__main__":
    main()
